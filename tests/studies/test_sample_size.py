"""The search for a wanted power, against Schoenfeld's formula and exact power curves."""

import numpy as np
import pytest
from matplotlib import pyplot
from scipy.optimize import brentq
from scipy.stats import norm

import jaxsurv as js
from jaxsurv.studies.search import Axis, Point, Search
from tests.studies.designs import mean_config, numpy_normal

Z = norm.ppf(0.975) + norm.ppf(0.9)

TRIAL = {
    "generator": {
        "subjects": "n",
        "covariates": {"arm": {"distribution": "arms"}},
        "hazard": {"rate": 0.3, "predictor": "log(ratio) * arm"},
        "accrual": 2,
        "follow_up": "years",
    },
    "parameters": {"n": 300, "ratio": 0.65, "years": 2},
    "estimands": {"arm": "log(ratio)"},
    "methods": {"cox": {"model": "cox", "formula": "Surv(time, status) ~ arm"}},
}


def events(n, years):
    rates = 0.3 * np.array([1, 0.65])
    return n * np.mean(1 - (np.exp(-rates * years) - np.exp(-rates * (years + 2))) / (2 * rates))


def within_error(found, exact):
    """Four standard errors are about the width of the 95% interval."""
    width = found.conf_high - found.conf_low
    return abs(found.value - exact) < width < 0.35 * abs(exact)


def test_patients_agree_with_schoenfeld_s_formula():
    found = js.sample_size(TRIAL, vary="n", estimand="arm", power=0.9)
    assert isinstance(found.value, int)
    assert within_error(found, 4 * (Z / np.log(0.65)) ** 2 / events(1, 2))
    assert abs(found.size - 0.05) < 4 * found.size_mcse
    at_answer = found.table.set_index("n").loc[found.value]
    assert abs(at_answer.power - 0.9) < 4 * at_answer.mcse
    assert f"n = {found.value}" in repr(found)
    assert "With ratio = 1, the size" in repr(found)
    assert found.plot().get_title() == f"Power 0.9 at n = {found.value}"
    pyplot.close("all")


@pytest.mark.slow
def test_follow_up_agrees_too():
    found = js.sample_size(TRIAL, "years", power=0.8)
    needed = 4 * ((norm.ppf(0.975) + norm.ppf(0.8)) / np.log(0.65)) ** 2
    assert within_error(found, brentq(lambda years: events(300, years) - needed, 0, 20))


def test_follow_up_cannot_make_up_for_too_few_patients():
    with pytest.warns(js.FitWarning, match="0.99 cannot be reached with years"):
        found = js.sample_size(TRIAL, "years", power=0.99, replicates=400)
    assert np.isnan(found.value)
    assert "cannot be reached" in repr(found)
    assert "not reached" in found.plot().get_title()
    pyplot.close("all")


def test_a_compiled_generator_and_an_effect_that_is_negative():
    config = mean_config(grid={"mean": [-0.5]}, replicates=4000)
    found = js.sample_size(config, "mean", power=0.9)
    assert within_error(found, -Z * 2 / 5)
    assert abs(found.size - 0.05) < 4 * found.size_mcse
    found = js.sample_size(config, "n", power=0.9, step=10, between=(100, 300))
    assert found.value in (170, 180)  # It takes 168.1.


def test_a_range_that_is_all_above_the_target_is_reported():
    with pytest.warns(js.FitWarning, match="above 0.8 at every mean that was tried, from 3 to 9"):
        found = js.sample_size(mean_config(grid={"mean": [4.0]}), "mean", between=(3, 9))
    assert (found.value, np.isnan(found.conf_low)) == (3, True)
    assert found.plot().get_title() == "Power 0.8 at mean = 3"
    pyplot.close("all")


def test_a_test_that_is_too_liberal_and_fits_that_fail_are_reported():
    @js.uncompiled
    def careless(data):
        return {"mean": (np.nan if data["y"][0] > 3.5 else data["y"].mean(), len(data) ** -0.5)}

    config = mean_config(generator=numpy_normal, methods={"z": careless}, grid={}, replicates=300)
    with pytest.warns(js.FitWarning) as caught:
        found = js.sample_size(config, "n", power=0.7)
    assert [str(warning.message) for warning in caught] == list(found.notes)
    assert "count as not rejecting" in found.notes[0]
    assert "some of its power is spurious" in found.notes[1]


CURVES = {
    "patients": (lambda n: 0.2 * n**0.5 - 1.96, Axis(1, 2000, 1), 20),
    "from above": (lambda n: 0.2 * n**0.5 - 1.96, Axis(50, 500_000, 1), 5000),
    "levelling off": (lambda t: 3.6 * (1 - np.exp(-t)) ** 0.5 - 1.96, Axis(0.01, 100, None), 1),
    "falling": (lambda v: 4 / (1 + v) ** 0.5 - 1.96, Axis(0.001, 10, None), 0.1),
    "falling from below": (lambda v: 4 / (1 + v) ** 0.5 - 1.96, Axis(0.03, 300, None), 3),
    "through zero": (lambda b: 10 * b - 1.96, Axis(0, 1, None), 0),
}


@pytest.mark.parametrize(("probit", "axis", "start"), CURVES.values(), ids=CURVES)
@pytest.mark.parametrize("runs", [200, 2000])
def test_the_interval_holds_the_exact_answer_as_often_as_it_says(probit, axis, start, runs):
    rng, count = np.random.default_rng(0), 400
    exact = brentq(lambda x: probit(x) - norm.ppf(0.8), axis.low, axis.high)
    exact = axis.allowed(exact, np.ceil)

    def simulate(value, replicates):
        return Point(rng.binomial(replicates, norm.cdf(probit(value))), replicates, 0)

    found = np.array([Search(simulate, axis, 0.8, 0.05, runs).run(start) for _ in range(count)])
    covered = np.mean((found[:, 1] <= exact) & (exact <= found[:, 2]))
    assert abs(covered - 0.95) < 4 * np.sqrt(0.05 * 0.95 / count)
    assert abs(found[:, 0].mean() - exact) < 0.5 * found[:, 0].std()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vary": None}, "needs 'vary'"),
        ({"vary": "m"}, "no parameter 'm'"),
        ({"estimand": "harm"}, "Did you mean 'arm'"),
        ({"power": 90}, "power must be between"),
        ({"between": (9, 3)}, "a lowest and a highest"),
        ({"step": 0.5}, "positive and whole"),
        ({"null": {"rato": 1}}, "no parameter 'rato'"),
        ({"replicates": 5}, "at least 20 replicates"),
        ({"config": TRIAL | {"grid": {"years": [1, 2]}}}, "needs one scenario"),
        ({"config": TRIAL | {"grid": {"ratio": [1]}}}, "cannot be reached: the truth"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(js.DataError, match=message):
        js.sample_size(**{"config": TRIAL, "vary": "n"} | options)
