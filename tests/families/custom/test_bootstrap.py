"""The bootstrap against resampling by hand, and against the covariances that it estimates."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.core.batch import as_key, key_data
from jaxsurv.core.runtime import compiled
from jaxsurv.fitting.fit import new_fit, record_of
from jaxsurv.inference.schemes import choose_scheme
from tests.families.custom.models import NESTED, PLAIN, Weibull

REPLICATES = 400
# Three standard errors of a standard deviation.
TOLERANCE = 3 / np.sqrt(2 * REPLICATES)


@compiled
def replicate(scheme, design, seed):
    return scheme.units.draw(as_key(seed)), *scheme.design(design, as_key(seed))


def cluster_scheme(job):
    """Choosing a scheme needs no estimate, so the model is not fitted."""
    data = job.data
    fit = new_fit(job.fit, job.estimator, None, data.coding, data.sample, data)
    return choose_scheme(record_of(fit), "cluster", None)[0]


def by_hand(data, copies, unit):
    """Each row as often as `copies` says, with a new label for each copy of its unit."""
    rows = data.loc[data.index.repeat(copies)]
    return rows.assign(**{unit: 1000 * rows[unit] + rows.groupby(level=0).cumcount()})


def test_a_replicate_of_unequal_nested_clusters_is_the_table_resampled_by_hand(table):
    data = table[(table.index % 20 < 3 + table.centre) | (table.centre == 0)].reset_index(drop=True)
    job = js.fit.plan(Weibull(), NESTED, data)
    copies, design, fits = replicate(cluster_scheme(job), job.data.design, key_data(1))
    manual = by_hand(data, copies[: len(data)], "centre")
    assert fits
    assert manual.centre.nunique() == 12 > manual.centre.floordiv(1000).nunique()
    for grouping, by in zip(design.groups, (["centre"], ["centre", "doctor"]), strict=True):
        codes = pd.factorize(grouping.code[design.mask])[0]
        np.testing.assert_array_equal(codes, manual.groupby(by, sort=False).ngroup())
    np.testing.assert_array_equal(design.x[design.mask], manual[["x", "z"]])


def test_matched_strata_are_renumbered_and_sorted_again(table):
    formula = f"{PLAIN} + strata(doctor)"
    job = js.cox.plan(formula, table, cluster="doctor")
    copies, design, _ = replicate(cluster_scheme(job), job.data.design, key_data(0))
    manual = by_hand(table, job.data.aligned(copies).astype(int), "doctor")
    expected = js.cox.plan(formula, manual, cluster="doctor").data.design
    np.testing.assert_array_equal(design.time, expected.time)
    np.testing.assert_array_equal(design.strata.code, expected.strata.code)


@pytest.fixture(scope="module")
def robust(table):
    return js.fit(Weibull(), PLAIN, table, cluster="doctor")


@pytest.mark.parametrize("method", ["cluster", "multiplier"])
def test_resampled_clusters_give_the_sandwich(robust, method):
    result = robust.bootstrap(REPLICATES, method=method)
    np.testing.assert_allclose(result.se, robust.se, rtol=TOLERANCE)
    assert "48 clusters of doctor" in repr(result)
    assert (result.confint().conf_low < robust.coef).all()


def test_the_parametric_bootstrap_gives_the_models_errors(plain):
    tidy = plain.bootstrap(REPLICATES, method="parametric").tidy(method="normal")
    np.testing.assert_allclose(tidy.std_error, plain.tidy().std_error, rtol=TOLERANCE)
    assert (tidy.bias.abs() < 0.3 * tidy.std_error).all()


def test_simulation_keeps_each_censored_rows_time_of_censoring(plain, table):
    tables = [plain.simulate(seed) for seed in range(40)]
    censored = table.status == 0
    assert (tables[0].time[censored] <= table.time[censored]).all()
    assert set(tables[0].time[tables[0].status == 0]) <= {*table.time[censored], table.time.max()}
    assert pd.concat(tables).status.mean() == pytest.approx(table.status.mean(), abs=0.03)


def test_a_seed_gives_the_same_replicates_however_many_are_asked_for(robust):
    few, many, other = (
        robust.bootstrap(n, seed=seed).draws for n, seed in [(5, 0), (70, 0), (5, 1)]
    )
    pd.testing.assert_frame_equal(few, many[:5])
    assert not np.isin(other, few).any()


def test_replicates_that_diverge_are_counted_and_left_out(table):
    rare = table.assign(z=1 * (table.index == table.status.idxmax()))
    fit = js.fit(Weibull(), PLAIN, rare, cluster="doctor")
    with pytest.warns(js.FitWarning, match="left out"):
        result = fit.bootstrap(40)
    assert len(result.coef) == (result.status == "converged").sum() < 40


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cluster", "multiplier", "parametric"])
def test_with_a_random_effect_each_method_gives_the_models_errors(method):
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(200), rng.integers(2, 8, 200))
    x = rng.normal(size=len(group))
    time = rng.exponential(size=len(x)) / np.exp(0.5 * x + 0.8 * rng.normal(size=200)[group])
    data = {"time": np.minimum(time, 3), "status": time < 3, "x": x, "g": group}
    fit = js.fit(Weibull(), "Surv(time, status) ~ x + (1 | g)", data)
    tidy = fit.bootstrap(100, method=method).tidy()
    np.testing.assert_allclose(tidy.std_error, fit.tidy().std_error, rtol=3 / np.sqrt(200))


def test_units_that_are_not_independent_or_not_known_are_refused(nested, robust, table):
    with pytest.raises(js.DataError, match="not independent"):
        nested.bootstrap(cluster="doctor")
    with pytest.raises(js.DataError, match=r"cluster=data\['site'\]"):
        nested.bootstrap(cluster="site")
    with pytest.raises(js.DataError, match="missing in row 3"):
        robust.bootstrap(cluster=table.centre.mask(table.index == 3))
    with pytest.raises(js.DataError, match="does not model"):
        robust.bootstrap(method="parametric")
