"""Likelihoods of Weibull hazards written out by hand, against the fits that maximise them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from tests.loglik.conftest import assert_maximum


def weibull(data, coef, log_rate, shape):
    """log h at each row's time, H there, and H at its start; with a column for each cause."""
    x, time, start = (data[[name]].to_numpy() for name in ("x", "time", "start"))
    eta = log_rate + x * coef
    before = (start > 0) * jnp.exp(eta) * np.maximum(start, 1) ** shape
    return eta + jnp.log(shape * time ** (shape - 1)), jnp.exp(eta) * time**shape, before


@pytest.mark.parametrize(
    ("levels", "options"),
    [
        (["centre", "doctor"], {}),
        (["doctor"], {"distribution": "gamma"}),
        pytest.param(["doctor"], {"nodes": 1}, marks=pytest.mark.slow),
        pytest.param(["centre", "doctor", "z"], {"nodes": 7}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore:The quadrature is too coarse")
def test_frailty_is_what_the_fit_maximises(data, levels, options):
    formula = f"Surv(start, time, status) ~ x + (1 | {'/'.join(levels)})"
    fit = js.frailty(formula, data, baseline="weibull", weights="w", entry="recurrent", **options)
    groups = [data[name] % 4 if k else data[name] for k, name in enumerate(levels)]

    def loglik(point):
        log_hazard, stop, start = weibull(data, point[0], *point[-2:])
        model = data.status, groups, point[1:-2]
        return js.loglik.frailty(log_hazard, stop - start, *model, weights=data.w, **options)

    assert_maximum(loglik, fit.tidy().estimate, fit, fit.se)


@pytest.mark.parametrize("levels", [1, 2, 3])
def test_frailty_has_the_right_slopes_at_no_variance_and_no_weight(data, levels):
    groups, event = [data.centre, data.doctor, data.z][:levels], data.status.to_numpy()
    hazard, weights = data.time.to_numpy() / 20, np.where(data.centre == 3, 0.0, data.w)
    log_hazard = np.where(event, data.x, -np.inf)

    @jax.jit
    @jax.value_and_grad
    def loglik(point):
        variances, weights = point
        return js.loglik.frailty(log_hazard, hazard, event, groups, variances, weights=weights)

    value, (by_variance, by_weight) = loglik((np.zeros(levels), weights))
    rows = event * data.x - hazard
    assert value == pytest.approx(weights @ rows, abs=1e-9)
    np.testing.assert_allclose(by_weight, rows, atol=1e-9)
    # The score test of homogeneity: half the squared residuals, less the expected events.
    residuals = [
        (weights * (data.status - hazard)).groupby(groups[: k + 1]).sum() for k in range(levels)
    ]
    expected = [(r @ r - weights @ hazard) / 2 for r in residuals]
    np.testing.assert_allclose(by_variance, expected, rtol=1e-5)


def test_frailty_with_traced_groups_and_causes_that_share_it(data):
    columns = np.array([[0.2, -0.4]]) + data[["x"]].to_numpy(), np.outer(data.time, [0.02, 0.03])
    groups = np.array([10 * data.centre, data.doctor])

    def terms(groups, variances):
        return js.loglik.frailty(*columns, data.cause, groups, variances, total=False)

    own = columns[0][np.arange(240), data.cause - 1]
    by_centre = js.loglik.frailty(own, data.time / 20, data.status, groups, [0.5, 0.2], total=False)
    found = jax.jit(jax.vmap(terms))(
        np.stack([groups, groups]), np.array([[0.5, 0.2], [-0.1, 0.2]])
    )
    np.testing.assert_allclose(found[0], np.pad(by_centre, (0, 228)), atol=1e-9)
    assert np.isnan(found[1]).all()


def test_cure_by_hand():
    # A quarter are cured. A failure, a censoring, and a censoring after all the uncured are gone.
    def terms(log_odds):
        hazards = [np.log(2), np.nan, 0], [1, 4, np.inf]
        return js.loglik.cure(log_odds, *hazards, [1, 0, 0], total=False)

    by_hand = [0.75 * 2 * np.exp(-1), 0.25 + 0.75 * np.exp(-4), 0.25]
    np.testing.assert_allclose(terms(np.log(3)), np.log(by_hand))
    np.testing.assert_allclose(jax.jacrev(terms)(np.log(3))[::2], [0.25, -0.75])


def test_cure_is_what_the_fit_maximises(data):
    cured = (data.doctor % 3 == 0).to_numpy()
    data = data.assign(cause=data.cause * ~cured, time=data.time + 40 * cured, w=2 * data.w)
    fit = js.cure("Surv(start, time, cause) ~ x", data, incidence="~ z", weights="w")

    def loglik(point):
        log_odds = point[:4:2] + data[["z"]].to_numpy() * point[1:4:2]
        log_hazard, stop, start = weibull(data, point[4:6], point[6::2], point[7::2])
        given = {"entry_hazard": start, "weights": data.w}
        return js.loglik.cure(log_odds, log_hazard, stop, data.cause, **given)

    assert_maximum(loglik, fit.tidy().estimate, fit, fit.tidy().std_error[:6])


def test_unknown_cause_is_what_the_fit_maximises(data):
    formula = "Surv(start, time, masked, unknown=9) ~ x"
    fit = js.missing_cause(formula, data, method="ml", baseline="weibull")

    def loglik(point, event=data.masked):
        log_hazard, stop, start = weibull(data, point[:2], point[2::2], point[3::2])
        return js.loglik.unknown_cause(log_hazard, stop - start, event, unknown=9)

    point = fit.tidy().estimate.to_numpy()
    assert_maximum(loglik, point, fit, fit.se)
    found = jax.vmap(loglik, (None, 0))(point, np.array([data.masked, data.masked + 1]))
    np.testing.assert_allclose(found, [fit.loglik, np.nan])


def test_unknown_cause_by_hand():
    hazards = np.log([[1.0, 2]] * 3), [[0.1, 0.2]] * 3
    terms = js.loglik.unknown_cause(*hazards, [2, -1, 0], weights=[1, 2, 1], total=False)
    np.testing.assert_allclose(terms, [np.log(2) - 0.3, 2 * (np.log(3) - 0.3), -0.3])
