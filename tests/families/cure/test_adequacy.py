"""The tests of follow-up and of fit, by hand and by their rates of rejection."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.core.runtime import compiled
from jaxsurv.families.cure import checks, goodness
from jaxsurv.families.cure.follow_up import plateau_test

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")

BMT = js.datasets.load("bmt_tan2010")


@pytest.fixture(scope="module")
def fit():
    return js.cure("Surv(time, cause) ~ x", BMT, incidence="~ x", latency="exponential")


def test_the_plateau_by_hand():
    entry, time = np.array([[0, 0, 0, 0, 0, 7.0], [2, 3, 5, 6, 8, 10.0]])
    fails, weight = np.array([1, 1, 1, 1, 0, 0], bool), np.array([1, 1, 2, 1, 1, 3.0])
    # In (2, 6] there are 4 failures and 1 + 2 * 3 + 4 + 4 at risk; after it, 2 + 3 * 3 at risk.
    assert_allclose(plateau_test(entry, time, fails, weight), [6, 4, 4, (15 / 26) ** 3])
    assert plateau_test(entry, time, time > 0, weight) == (10, 0, 0, 1)
    assert np.isnan(plateau_test(entry, time, time < 0, weight)[3])


def test_follow_up_by_cause_and_group(fit):
    found = fit.test_follow_up("x")
    assert fit.test_follow_up().index.tolist() == [1, 2, "any"]
    for x, rows in BMT.groupby("x"):
        for cause, codes in {1: [1], 2: [2], "any": [1, 2]}.items():
            failures = rows.time[rows.cause.isin(codes)]
            count = (failures > 2 * failures.max() - rows.time.max()).sum()
            assert found.statistic[f"x = {x}", cause] == count


CENSORING = {
    "one closing date": lambda u: 1 + 0 * u,
    "even entry": lambda u: u,
    "rising entry": lambda u: 1 - np.sqrt(u),
}


def follow_up_rejections(censoring, rate, rows=500, samples=2000):
    """By our p-value and by Maller and Zhou's. A share exp(-rate) of the uncured outlast time 1."""
    rng, found = np.random.default_rng(0), []
    for _ in range(samples):
        failure = np.where(rng.random(rows) < 0.3, np.inf, rng.exponential(1 / rate, rows))
        end = CENSORING[censoring](rng.random(rows))
        *_, count, p = plateau_test(0 * end, np.minimum(failure, end), failure <= end, end**0)
        found.append((p, (1 - count / rows) ** rows))
    return (np.array(found) < 0.05).mean(axis=0)


@pytest.mark.parametrize("censoring", CENSORING)
def test_the_size_and_power_of_the_test_of_follow_up(censoring):
    size, theirs = follow_up_rejections(censoring, 0.5)
    assert size < 0.05 + 4 * np.sqrt(0.05 * 0.95 / 2000)
    assert theirs > 0.2
    assert follow_up_rejections(censoring, 10, samples=200)[0] > 0.6


@pytest.mark.parametrize("latency", ["exponential", pytest.param("cox", marks=pytest.mark.slow)])
def test_replicates_are_measured_as_the_fit_is(latency):
    data = BMT.assign(time=np.ceil(BMT.time / 50))
    record = js.cure("Surv(time, cause) ~ x", data, incidence="~ x", latency=latency)._record
    groups, design = checks.groups(record, "x"), record.data.design
    members = np.array([np.isin(np.arange(design.mask.size), group.rows) for group in groups])
    subjects = goodness._distinct(record, groups)
    found = compiled(goodness.distances)(record.details.solution, *subjects, design, members)
    assert_allclose(found, checks.distances(record, "x"), rtol=1e-9)


def two_arms(rng, rows=200, shapes=(1.0, 1.0)):
    """Weibull latencies. With equal shapes the hazards of the whole arms are proportional too."""
    x = np.arange(rows) % 2
    latency = 1 - (1 - rng.random(rows) ** np.exp(-0.5 * x)) / 0.6
    with np.errstate(divide="ignore"):
        failure = (-np.log(latency.clip(0))) ** (1 / np.take(shapes, x))
    end = rng.uniform(1, 8, rows)
    return pd.DataFrame({"time": np.minimum(failure, end), "status": 1 * (failure <= end), "x": x})


def fit_rejections(latency, samples, shapes=(1.0, 1.0)):
    """At the level 0.05, which 19 replicates give exactly. The mixtures' arms do not differ."""
    rng, found = np.random.default_rng(0), []
    for seed in range(samples):
        data = two_arms(rng, shapes=shapes)
        if latency != "bounded":
            data = two_arms(rng, 400, shapes).query("x == 0").assign(x=data.x.to_numpy())
        fit = js.cure("Surv(time, status) ~ x", data, latency=latency)
        if fit.converged:
            found.append(fit.test_fit("x", 19, seed=seed).p_value["GLOBAL"])
    return np.array(found)


@pytest.mark.slow
@pytest.mark.parametrize(("latency", "wrong"), [("exponential", (2, 2)), ("bounded", (0.5, 2))])
@pytest.mark.usefixtures("default_effort")
def test_the_test_of_fit_is_calibrated_and_has_power(latency, wrong):
    p_values = fit_rejections(latency, 50)
    assert abs(p_values.mean() - 0.525) < 4 * np.sqrt(1 / 12 / len(p_values))
    assert (p_values <= 0.05).mean() < 0.05 + 4 * np.sqrt(0.05 * 0.95 / len(p_values))
    assert (fit_rejections(latency, 10, wrong) <= 0.05).mean() > 0.5


def test_an_unspecified_baseline_fits_as_well_without_cure():
    """Cox's model allows everyone to fail after the follow-up, and has the same likelihood."""
    formula = "Surv(time, cause > 0) ~ x"
    fit = js.cure(formula, BMT, latency="bounded")
    assert_allclose(fit.loglik, js.cox(formula, BMT, ties="breslow").loglik)
    with pytest.raises(js.DataError, match="cannot be told from those who fail after"):
        fit.test_cure(bootstrap=99)
    with pytest.raises(js.DataError, match="nothing to test"):
        fit.test_fit()
