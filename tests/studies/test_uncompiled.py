"""Generators and methods in ordinary Python."""

import os
import random
import threading
import time
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.core import batch
from jaxsurv.studies.single import ModelFitter
from tests.studies.designs import (
    ARM,
    COX,
    mean_config,
    numpy_normal,
    pandas_mean,
    sample_mean,
    trial,
    trial_config,
)

FIELDS = ["estimate", "std_error", "conf_low", "conf_high"]
SETTINGS = {"shift": 0.0}


def same(first, second):
    pd.testing.assert_frame_equal(first.replicates, second.replicates, check_exact=True)


def by_hand(study, fit, term=ARM):
    fits = map(fit, map(study.data, range(study.replicates.replicate.max() + 1)))
    return [each.tidy().set_index("term").loc[term, FIELDS].astype(float) for each in fits]


@pytest.fixture
def single_fits(monkeypatch):
    """The tables that built-in models were fitted to outside a batch."""
    tables, fit = [], ModelFitter.__call__
    monkeypatch.setattr(ModelFitter, "__call__", lambda *a: tables.append(a[2]) or fit(*a))
    monkeypatch.setattr(batch, "cores", lambda: 1)
    return tables


@pytest.mark.parametrize("generator", [numpy_normal, mean_config()["generator"]])
def test_every_kind_of_method_sees_the_same_data_whatever_the_chunks(generator):
    @js.uncompiled
    def spoiler(data):
        data.loc[:, "y"] = 0.0
        return {"mean": 0.0}

    methods = {"spoiler": spoiler, "pandas": pandas_mean, "jax": sample_mean}
    config = mean_config(generator=generator, methods=methods, replicates=100)
    study = js.study(config)
    estimates = study.replicates.groupby("method").estimate
    assert_allclose(estimates.get_group("pandas"), estimates.get_group("jax"), rtol=1e-12)
    assert estimates.nunique()["pandas"] == 200
    assert estimates.get_group("pandas").iloc[107] == study.data(7, 1).y.mean()
    bias = study.summary.query("method == 'pandas' and statistic == 'bias'")
    assert (bias.value.abs() < 4 * bias.mcse).all()
    same(js.study(config, chunk_size=7), study)
    assert not js.study(config | {"seed": 6}).data(0).equals(study.data(0))


@pytest.mark.parametrize(
    ("formula", "options"),
    [(COX, {}), (f"{COX} + strata(site)", {}), (COX, {"cluster": "site"})],
    ids=["plain", "strata", "robust"],
)
@pytest.mark.filterwarnings("ignore:.*clusters:jaxsurv.FitWarning")
def test_a_batch_of_labelled_tables_of_any_length_equals_single_fits(formula, options, single_fits):
    study = js.study(trial_config(methods={"cox": {"model": "cox", "formula": formula, **options}}))
    assert not single_fits
    assert len({len(study.data(k)) for k in range(5)}) > 1
    expected = by_hand(study, lambda data: js.cox(formula, data, **options))
    assert_allclose(study.replicates[FIELDS], expected, rtol=1e-7)


@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
def test_nested_clusters_that_vary_in_number_equal_single_fits(single_fits):
    @js.uncompiled
    def generate(rng):
        ward = rng.integers(rng.choice([12, 12, 40]), size=rng.integers(150, 300))
        time = rng.exponential(np.exp(rng.normal(size=40))[ward])
        return {"time": time, "site": np.array(list("zyxw"))[ward % 4], "ward": 9 - ward // 4}

    formula, options = "Surv(time) ~ (1 | site/ward)", {"baseline": "exponential"}
    methods = {"frailty": {"model": "frailty", "formula": formula, **options}}
    config = {"generator": generate, "replicates": 6, "seed": 6, "estimands": {"loglik": {}}}
    study = js.study(config | {"methods": methods})
    tables = list(map(study.data, range(6)))
    assert 0 < len(single_fits) < 4  # Those with more wards than the first tables had room for.
    expected = [js.frailty(formula, table, **options).loglik for table in tables]
    assert_allclose(study.replicates.estimate, expected, rtol=1e-9)


def test_tables_that_a_batch_cannot_take_are_fitted_one_by_one(single_fits):
    @js.uncompiled
    def gappy(rng, beta=0.5):
        data = trial(rng)
        data.loc[0, "age"] = np.nan if data.age[1] > 0 else 0.0
        data.loc[2, "time"] = -1.0 if data.age[3] > 1 else 1.0
        return data

    with pytest.warns(js.FitWarning, match="did not converge"):
        study = js.study(trial_config(generator=gappy, replicates=12))
    rows, tables = study.replicates, list(map(study.data, range(12)))
    assert len(single_fits) == sum(t.age[1] > 0 or t.age[3] > 1 for t in tables) < 12
    assert rows.converged.tolist() == [t.age[3] <= 1 for t in tables]
    assert rows.message[~rows.converged].str.contains("negative").all()
    with warnings.catch_warnings(action="ignore"):
        expected = [js.cox(COX, t).coef[ARM] for t in tables if t.age[3] <= 1]
    assert_allclose(rows.estimate[rows.converged], expected, rtol=1e-7)


def test_padding_never_reaches_a_term_that_learns_from_all_rows():
    formula = "Surv(time, status) ~ arm + scale(age)"
    methods = {"cox": {"model": "cox", "formula": formula}}
    study = js.study(trial_config(methods=methods, estimands={"scale(age)": {}}))
    expected = by_hand(study, lambda data: js.cox(formula, data), "scale(age)")
    assert_allclose(study.replicates[FIELDS], expected, rtol=1e-7)


def test_a_method_that_returns_a_fit_equals_the_built_in_one():
    methods = trial_config()["methods"] | {"own": js.uncompiled(lambda data: js.cox(COX, data))}
    estimands = trial_config()["estimands"] | {"aic": {}}
    study = js.study(trial_config(methods=methods, estimands=estimands, curves={"times": [0.5]}))
    rows = study.replicates.set_index("method")[FIELDS]
    assert_allclose(rows.loc["own"], rows.loc["cox"], rtol=1e-7)
    assert_allclose(*study.curves["mean"], rtol=1e-7)


def test_an_exception_fails_its_replicate_and_its_message_is_kept(tmp_path):
    @js.uncompiled
    def generate(rng, mean=0.0):
        data = numpy_normal(rng, mean=mean)
        if data.y[0] > 2.5:
            raise OverflowError("too large")
        return data

    @js.uncompiled
    def fragile(data):
        warnings.warn("slow going", RuntimeWarning, stacklevel=1)
        if data.y[1] > 2:
            raise np.linalg.LinAlgError("no\ninverse")
        return {"mean": {"estimate": data.y.mean(), "largest": data.y.max()}}

    methods = {"fragile": fragile, "jax": sample_mean, "broken": js.uncompiled(lambda d: 1 / 0)}
    config = mean_config(generator=generate, methods=methods, grid={}, replicates=60)
    with pytest.warns(js.FitWarning, match="did not converge"):
        study, reopened = (js.study(config, out=tmp_path, chunk_size=1, plots=False) for _ in "12")
    same(study, reopened)
    rows = study.replicates.set_index("method")
    undrawn = ~rows.loc["jax"].converged.to_numpy()
    assert 0 < undrawn.sum() < 20
    for k, row in enumerate(rows.loc["fragile"].itertuples()):
        if undrawn[k]:
            assert row.message == "In the generator: OverflowError: too large"
            with pytest.raises(js.DataError, match="too large"):
                study.data(k)
        elif study.data(k).y[1] > 2:
            assert (row.status, row.message) == ("failed", "LinAlgError: no inverse")
        else:
            assert (row.largest, row.message) == (
                study.data(k).y.max(),
                "RuntimeWarning: slow going",
            )
    assert not rows.loc["broken"].converged.any()
    assert "commonest message is: ZeroDivisionError" in study.table()
    assert "no inverse" in (tmp_path / "replicates.csv").read_text()


def test_global_random_numbers_are_each_replicate_s_own_and_are_put_back():
    @js.uncompiled
    def generate(rng, mean=0.0):
        return {"y": np.random.normal(size=9), "z": [random.random()] * 9}

    @js.uncompiled
    def resampled(data, rng):
        return {"mean": (data.y.sample(3).mean() + data.z[0], rng.uniform())}

    config = mean_config(generator=generate, methods={"own": resampled}, replicates=30)
    np.random.seed(1)
    study, after = js.study(config), np.random.uniform()
    assert after == np.random.RandomState(1).uniform()
    assert (study.replicates[["estimate", "std_error"]].nunique() == 60).all()
    same(js.study(config, chunk_size=4), study)


def test_censoring_meets_its_target():
    @js.uncompiled
    def generate(rng, censoring_rate=1.0):
        status = rng.exponential(size=500) * censoring_rate < rng.exponential(size=500)
        return pd.DataFrame({"status": status, "y": censoring_rate})

    config = mean_config(generator=generate, grid={"censoring": [0.25]}, estimands={"mean": {}})
    # The share is r / (1 + r). From 100,000 rows its error is 0.0014, and that of r is 0.0024.
    assert js.study(config, replicates=1).data(0).y[0] == pytest.approx(1 / 3, abs=0.01)


OWN = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"generator": js.uncompiled(lambda rng, mean=0: {"y": OWN.normal(size=3)})}, "two diff"),
        (
            {
                "generator": js.uncompiled(
                    lambda rng, mean=0: numpy_normal(np.random.default_rng(1))
                )
            },
            "does not use its Generator",
        ),
        ({"generator": js.uncompiled(lambda rng, mean=0: rng.nromal())}, "no attribute 'nromal'"),
        ({"generator": js.uncompiled(lambda rng, mean=0: rng.normal(size=3))}, "not ndarray"),
        ({"generator": numpy_normal.__wrapped__}, "mark it @js.uncompiled"),
        ({"methods": {"a": pandas_mean.__wrapped__}}, "mark it @js.uncompiled"),
        ({"methods": {"a": js.uncompiled(lambda data: {"men": 1})}}, "no term 'mean'.*'men'"),
        ({"methods": {"a": js.uncompiled(lambda data: None)}}, "must return a dict"),
        ({"methods": {"a": js.uncompiled(lambda data: {"mean": data.y})}}, "one number"),
        ({"methods": {"a": {"estimator": pandas_mean, "trim": 0.1}}}, "no parameter 'trim'"),
    ],
)
def test_a_mistake_is_named_before_any_folder_is_made(changes, message, tmp_path):
    with pytest.raises(js.DataError, match=message):
        js.study(mean_config(**changes), out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def shift():
    return SETTINGS["shift"]


@js.uncompiled
def slow(data, rng):
    time.sleep(0.3)
    return {"mean": {"estimate": data.y.mean() + rng.normal() + shift(), "process": os.getpid()}}


def test_slow_code_goes_to_other_processes_with_the_same_results(monkeypatch):
    monkeypatch.setitem(SETTINGS, "shift", 100.0)
    config = mean_config(methods={"slow": slow}, grid={}, replicates=6)
    found = []
    for cores in (1, 2):
        monkeypatch.setattr(batch, "cores", lambda cores=cores: cores)
        found.append(js.study(config, chunk_size=3).replicates)
    assert [rows.process.nunique() for rows in found] == [1, 2]
    assert found[0].estimate.tolist() == found[1].estimate.tolist()
    with pytest.raises(ProcessLookupError):
        os.kill(int(found[1].process[found[1].process != os.getpid()].iloc[0]), 0)


def test_code_that_cannot_be_pickled_stays_in_this_process(monkeypatch):
    monkeypatch.setattr(batch, "cores", lambda: 2)
    lock = threading.Lock()

    @js.uncompiled
    def locked(data, rng):
        with lock:
            return slow(data, rng)

    config = mean_config(methods={"slow": locked}, grid={}, replicates=6)
    with pytest.warns(UserWarning, match="ran on one core.*pickle"):
        rows = js.study(config, chunk_size=3).replicates
    assert rows.process.tolist() == [os.getpid()] * 6


def test_dask_gives_identical_results():
    from distributed import Client, LocalCluster

    own = js.uncompiled(lambda data, rng: {ARM: (data.age.mean(), rng.uniform())})
    config = trial_config(methods=trial_config()["methods"] | {"own": own})
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        same(js.study(config, scheduler=client), js.study(config))
