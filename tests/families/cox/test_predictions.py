"""Step curves: their sums, their delta-method variances, and their coverage."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.estimation.increments import Increments
from jaxsurv.prediction.hazards import KINDS
from jaxsurv.prediction.paths import Path
from tests.families.cox.data import competing

FORMULA = "Surv(time, cause) ~ x + z"


@pytest.fixture(scope="module")
def fit():
    return js.cox(FORMULA, competing())


@pytest.mark.parametrize("product_limit", [False, True])
@pytest.mark.filterwarnings("ignore:Follow-up ends at")
def test_states_sum_to_one_even_for_extreme_covariates(fit, product_limit):
    asked = {"x": [0, 12, -12, 5000], "z": [0, 1, 1, 0]}, [0, 1, 5, 99]
    incidence = fit.predict(*asked, kind="incidence", product_limit=product_limit)
    survival = fit.predict(*asked, product_limit=product_limit)
    assert_allclose(incidence.groupby(["row", "time"]).estimate.sum(), 1 - survival.estimate)
    for table in (incidence, survival):
        assert table.eval("0 <= conf_low <= estimate <= conf_high <= 1 + 1e-12").all()


def test_restricted_mean_is_the_area_under_survival(fit):
    survival = fit.predict(times=np.arange(8)).estimate
    found = fit.predict(times=[0, 7.5], kind="restricted_mean").estimate
    assert_allclose(found, [0, survival[:7].sum() + survival[7] / 2])


def test_stacked_plot_has_a_band_for_each_cause(fit, pyplot):
    assert len(fit.plot("stacked", data={"x": [0], "z": [1]}).collections) == 2


@pytest.mark.parametrize("product_limit", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_variances_match_numerical_derivatives(kind, product_limit):
    rng = np.random.default_rng(0)
    hazard, variance = rng.uniform(0, 0.1, (2, 2, 5))
    drift, coef, root = rng.normal(size=(2, 5, 2)), rng.normal(size=(2, 2)), rng.normal(size=(4, 4))
    x, times = rng.normal(size=(3, 2)), np.array([0.5, 3, 4.5, 9])

    def moments(move):
        shift = move[10:].reshape(2, 2)
        moved = hazard + move[:10].reshape(2, 5) - (drift * shift[:, None]).sum(axis=2)
        noise = variance.T[..., None] * np.eye(2)
        steps = Increments(np.arange(1.0, 6), np.zeros(5), moved.T, -drift.swapaxes(0, 1), noise)
        centred = x[:, None, None] - coef**2
        path = Path(steps, np.exp((centred * (coef + shift)).sum(axis=3)), centred)
        return path.moments(root @ root.T, times, kind, product_limit)

    slopes = np.stack([moments(h)[0] - moments(-h)[0] for h in 1e-6 * np.eye(14)], axis=-1) / 2e-6
    expected = slopes[..., :10] ** 2 @ variance.ravel() + ((slopes[..., 10:] @ root) ** 2).sum(-1)
    assert_allclose(moments(np.zeros(14))[1], expected, rtol=1e-6, atol=1e-12)


def assert_rate(hits, rate):
    assert np.abs(np.mean(hits, axis=0) - rate).max() < 3.5 * np.sqrt(rate * (1 - rate) / len(hits))


def covers(table, truth):
    return np.ravel((table.conf_low <= truth) & (truth <= table.conf_high))


@pytest.mark.slow
def test_intervals_cover_constant_hazards():
    rates, new, hits = np.array([1, np.exp(-1)]) / 10, {"x": [0], "z": [0]}, []
    mean = -np.expm1(-6 * rates.sum()) / rates.sum()
    for seed in range(400):
        fit = js.cox(FORMULA, competing(250, seed, tied=False))
        incidence = covers(fit.predict(new, 6, kind="incidence"), rates * mean)
        hits.append([*incidence, *covers(fit.predict(new, 6, kind="restricted_mean"), mean)])
    assert_rate(hits, 0.95)


@pytest.mark.slow
@pytest.mark.usefixtures("default_effort")
def test_fine_gray_intervals_cover_and_its_trend_test_keeps_its_level():
    rng, hits = np.random.default_rng(5), []
    for _ in range(400):
        x, z, u = rng.normal(size=250), rng.integers(2, size=250), rng.random(250)
        risk = np.exp(0.5 * x - 0.5 * z)
        first = u < 1 - 0.5**risk
        own = -np.log1p(-(1 - (1 - u * first) ** (1 / risk)) / 0.5)
        time, end = np.where(first, own, rng.exponential(size=250)), rng.uniform(0, 3, 250)
        data = pd.DataFrame({"time": np.minimum(time, end), "cause": (2 - first) * (time < end)})
        fit = js.fine_gray(FORMULA, data.assign(x=x, z=z), cause=1)
        incidence = fit.predict({"x": [0], "z": [0]}, 1, kind="incidence")
        intervals = [*covers(fit.confint(), [0.5, -0.5]), *covers(incidence, -np.expm1(-1) / 2)]
        hits.append([*intervals, fit.ph_test().p_value["GLOBAL"] > 0.05])
    assert_rate(hits, 0.95)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cluster", "multiplier", "parametric"])
def test_bootstrap_errors_agree_with_their_first_order_form(method):
    """Resampling rows estimates the sandwich, and simulating from the model the information."""
    data = competing(250, tied=False)
    fit = js.cox(f"{FORMULA} + strata(count)", data, robust=method != "parametric")
    assert_allclose(fit.bootstrap(300, method=method).se, fit.se, rtol=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [(js.cox, {"cluster": "site"}), (js.cox, {"firth": True}), (js.fine_gray, {"cause": 1})],
)
def test_no_covariates_and_a_stratum_without_events(model, options):
    data = competing().assign(cause=lambda d: d.cause * d.z)
    fit = model("Surv(time, cause) ~ strata(z)", data, **options)
    assert "converged" in str(fit)
    for kind, unharmed in zip(KINDS, (1, 0, 0, 4), strict=True):
        found = fit.predict({"z": [0, 1]}, 4, kind=kind).set_index("row")
        assert_allclose(found.loc[0, ["estimate", "conf_low", "conf_high"]], unharmed)
        assert found.loc[[1]].eval("conf_low < estimate < conf_high").all()
    assert_allclose(fit.residuals().sum(), 0, atol=1e-10)
