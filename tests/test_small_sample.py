"""The jackknife with Student's t for few clusters, and the notes that point to it."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv as js
from tests.contract.cases import clustered_table

DATA = clustered_table().query("centre < 8").assign(time=lambda d: np.ceil(2 * d.time))
FEW = {"cluster": "centre", "small_sample": True}
COX = "Surv(time, status) ~ x + z"


def exponential(params, data):
    log_rate = params[0] + params[1] * data["x"]
    return data["status"] * log_rate - jnp.exp(log_rate) * data["time"]


MODELS = {
    "cox": partial(js.cox, "Surv(time, cause) ~ x + strata(z)", weights="w"),
    "fine_gray": partial(js.fine_gray, "Surv(time, cause) ~ x + z", cause=1),
    "frailty": partial(
        js.frailty, f"{COX} + (1 | doctor)", baseline="weibull", distribution="gamma"
    ),
    "maximize": partial(js.maximize, exponential, np.zeros(2)),
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_the_errors_are_those_of_separate_fits_without_each_cluster(model):
    data = DATA.assign(w=1 + DATA.doctor / 7)
    tidy = model(data, **FEW).tidy()
    without = [model(data[data.centre != k]).tidy().estimate for k in range(8)]
    assert_allclose(tidy.estimate, model(data).tidy().estimate, rtol=1e-8)
    assert_allclose(tidy.std_error, np.sqrt(7 * np.var(without, axis=0)), rtol=1e-5)


def test_means_of_equal_clusters_get_student_s_and_hotelling_s_exact_tests():
    fit = js.solve(lambda mean, d: (d.x - mean[0], d.z - mean[1]), np.zeros(2), DATA, **FEW)
    means = DATA.groupby("centre")[["x", "z"]].mean()
    student = stats.ttest_1samp(means, 0.0)
    assert_allclose(fit.tidy().p_value, student.pvalue)
    assert_allclose(fit.confint(0.9).T, student.confidence_interval(0.9))
    gap = means.mean() - [0, 0.5]
    ratio = 8 * gap @ np.linalg.solve(means.cov(), gap) * 6 / 14
    test = fit.test(np.eye(2), [0, 0.5])
    assert_allclose([test.statistic, test.p_value], [ratio, stats.f.sf(ratio, 2, 6)])
    assert test.null == "F(2, 6)"


def test_every_table_of_a_saved_fit_uses_t(tmp_path):
    js.cox(COX, DATA, **FEW).save(tmp_path / "fit")
    fit, ends = js.load(tmp_path / "fit"), ["conf_low", "conf_high"]
    expected = fit.coef["z"] + fit.se["z"] * stats.t.ppf([0.025, 0.975], 7)
    assert_allclose(fit.tidy()[ends].iloc[1], expected)
    assert_allclose(fit.confint().loc["z"], expected)
    assert_allclose(fit.delta(lambda p: p["z"])[ends].iloc[0], expected)
    ratio = fit.hazard_ratio({"x": [0], "z": [1]}, {"x": [0], "z": [0]})
    assert_allclose(ratio[ends].iloc[0], np.exp(expected))
    assert_allclose(fit.test("z").p_value, fit.tidy().p_value[1])
    assert_allclose(fit.overall_tests().loc["Wald", "p_value"], fit.test("x, z").p_value)
    assert "jackknife, from 8 clusters; t on 7 df" in fit.summary()
    assert "t" in fit.summary().tables["Coefficients"]


def test_a_term_that_rests_on_one_cluster_gets_no_error():
    with pytest.warns(js.FitWarning, match="do not determine 'z', so the jackknife"):
        fit = js.cox(COX, DATA.assign(z=1 * (DATA.centre == 0)), **FEW)
    assert fit.status == "singular"
    assert fit.se.isna().tolist() == [False, True]


def test_few_clusters_are_noted():
    with pytest.warns(js.FitWarning, match="only 8 clusters.*small_sample=True"):
        js.cox(COX, DATA, cluster="centre")
    assert "small_sample=True" in js.cox(COX, DATA, cluster=DATA.doctor // 2).summary()
    assert "small_sample" not in js.cox(COX, DATA, cluster="doctor").summary()
    with pytest.raises(js.DataError, match="needs cluster="):
        js.cox(COX, DATA, small_sample=True)


def trial(key, clusters=10, size=30, sd=0.5):
    """Half the clusters are treated, to no effect."""
    keys, centre = jax.random.split(key, 3), jnp.repeat(jnp.arange(clusters), size)
    rate = jnp.exp(sd * jax.random.normal(keys[0], (clusters,)))[centre]
    failure, end = (
        jax.random.exponential(keys[1], rate.shape) / rate,
        4 * jax.random.uniform(keys[2], rate.shape),
    )
    outcome = {"time": jnp.minimum(failure, end), "status": 1 * (failure <= end)}
    return outcome | {"arm": 1.0 * (centre % 2), "centre": centre}


ROBUST = {"model": "cox", "formula": "Surv(time, status) ~ arm", "cluster": "centre"}
TRIAL = {"generator": trial, "estimands": {"arm": 0.0}, "seed": 1}


def test_a_study_s_intervals_and_tests_are_those_of_single_fits():
    estimands = {"arm": 0.0, "wald": {"test": "arm = 0"}}
    study = js.study(
        TRIAL | {"methods": {"few": ROBUST | FEW}, "estimands": estimands}, replicates=3
    )
    fit = js.cox(ROBUST["formula"], study.data(2), **FEW)
    found, columns = study.replicates.tail(2), ["estimate", "std_error", "conf_low", "conf_high"]
    assert_allclose(found[columns].iloc[0], fit.tidy()[columns].iloc[0])
    assert_allclose(found.estimate.iloc[1], fit.tidy().p_value[0])


@pytest.mark.slow
@pytest.mark.usefixtures("default_effort")
def test_the_size_with_ten_clusters():
    methods = {"sandwich": ROBUST, "jackknife": ROBUST | FEW}
    summary = js.study(TRIAL | {"methods": methods}, replicates=4000).summary
    size = summary.query("statistic == 'rejection_rate'").set_index("method")
    assert size.value["sandwich"] > 0.05 + 10 * size.mcse["sandwich"]
    # The jackknife is known to err a little on the safe side.
    assert 0.03 < size.value["jackknife"] < 0.05 + 2 * size.mcse["jackknife"]
