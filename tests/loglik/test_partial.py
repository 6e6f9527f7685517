"""The partial likelihood and Fine and Gray's, against the fits and against explicit risk sets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from tests.loglik.conftest import assert_maximum


def test_a_hand_calculation():
    # Rows of risk 2 and 1 fail together among a total of 7, then one of risk 1 fails alone.
    eta, time, event = np.log([1.0, 2, 3, 1]), [5, 1, 2, 1], [1, 1, 0, 1]
    assert js.loglik.partial(eta, time, event) == pytest.approx(np.log(2 / 7 / 5.5))
    assert js.loglik.partial(eta, time, event, ties="breslow") == pytest.approx(np.log(2 / 49))


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_it_is_what_cox_maximises(data, ties):
    formula = "Surv(start, time, status) ~ x + z + strata(site)"
    fit = js.cox(formula, data, weights="w", ties=ties, robust=False)
    x = data[["x", "z"]].to_numpy()
    options = {"entry": data.start, "strata": data.site, "weights": data.w, "ties": ties}

    def loglik(coef):
        return js.loglik.partial(x @ coef, data.time, data.status, **options)

    assert_maximum(loglik, fit.coef, fit, fit.se)


def test_a_column_for_each_cause_and_times_that_differ_by_rounding(data):
    data = data.assign(time=(data.time / 10 + data.w * 7) - data.w * 7)
    fit, x = js.cox("Surv(time, cause) ~ x + z", data), data[["x", "z"]].to_numpy()

    def loglik(coef, time=data.time, **options):
        return js.loglik.partial(x @ coef.reshape(2, 2).T, time, data.cause, **options)

    coef = fit.coef.to_numpy()
    assert_maximum(loglik, coef, fit)
    assert jax.jit(loglik)(coef, data.time.to_numpy()) == pytest.approx(fit.loglik, abs=1e-9)
    assert abs(loglik(coef, tie_tolerance=0) - fit.loglik) > 1e-3


def explicit(eta, weights, event_weights, data):
    time, start, site = (data[name].to_numpy() for name in ("time", "start", "site"))
    at_risk = (start < time[:, None]) & (time[:, None] <= time) & (site == site[:, None])
    terms = event_weights * (eta - jnp.log(at_risk @ (weights * jnp.exp(eta))))
    return data.status.to_numpy() @ terms


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_derivatives_in_both_weights_even_at_zero(data, ties):
    rng = np.random.default_rng(0)
    data = data.assign(time=data.time + rng.random(240) * (ties == "efron"))
    # The last rows keep their weight, so that no risk set is empty.
    kept = (rng.random(240) > 0.2) | (data.time > 15).to_numpy()
    point = data.x.to_numpy(), kept * data.w.to_numpy(), kept * rng.normal(size=240)

    def loglik(eta, weights, event_weights):
        given = {"entry": data.start, "strata": data.site, "ties": ties, "weights": weights}
        return js.loglik.partial(eta, data.time, data.status, event_weights=event_weights, **given)

    def derivatives(function):
        return jax.jvp(jax.value_and_grad(function, (0, 1, 2)), point, ways)

    ways = tuple(rng.normal(size=(3, 240)))
    found = jax.jit(lambda: derivatives(loglik))()
    expected = jax.jit(lambda: derivatives(lambda *a: explicit(*a, data)))()
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)


def test_every_array_may_be_traced_and_batched(data):
    def loglik(eta, time, event, entry, strata):
        return js.loglik.partial(eta, time, event, entry=entry, strata=strata)

    columns = [
        data[name].to_numpy().reshape(3, 80) for name in ("x", "time", "status", "start", "z")
    ]
    expected = [loglik(*(column[k].tolist() for column in columns)) for k in range(3)]
    np.testing.assert_allclose(jax.vmap(loglik)(*columns), expected, rtol=1e-13)


@pytest.mark.parametrize("function", [js.loglik.partial, js.loglik.subdistribution])
def test_with_no_events_or_no_weight_it_is_zero(data, function):
    def loglik(eta, weights, event):
        return function(eta, data.time, event, weights=weights)

    x, status = data.x.to_numpy(), data.status.to_numpy()
    for weights, event in ((np.ones(240), 0 * status), (np.zeros(240), status)):
        value, slopes = jax.jit(jax.value_and_grad(loglik, (0, 1)))(x, weights, event)
        assert value == 0
        assert not slopes[0].any()
        assert np.isfinite(slopes[1]).all()


def test_an_event_with_nobody_at_risk_is_left_out():
    weights = {"weights": [1, 1, 0], "event_weights": [1, 0, 1]}
    assert js.loglik.partial([0, 0, 3], [1, 2, 3], [1, 1, 1], **weights) == pytest.approx(
        -np.log(2)
    )


@pytest.mark.parametrize("stratified", [False, True])
def test_subdistribution_is_what_fine_gray_maximises(data, stratified):
    formula = "Surv(time, cause) ~ x + z" + " + strata(site)" * stratified
    options = {"cause": 2, "events_first": stratified}
    by = None if stratified else "z"
    fit = js.fine_gray(formula, data, weights="w", censoring_by=by, **options)
    options |= {"strata": data.site} if stratified else {"censoring_by": data.z}
    x = data[["x", "z"]].to_numpy()

    def loglik(coef, weights=data.w):
        return js.loglik.subdistribution(
            x @ coef, data.time, data.cause, weights=weights, **options
        )

    coef, way = fit.coef.to_numpy(), np.random.default_rng(0).normal(size=240)
    assert_maximum(loglik, coef, fit)
    up, down = (loglik(coef, data.w + step * way) for step in (1e-5, -1e-5))
    slope = jax.grad(loglik, 1)(coef, data.w.to_numpy())
    assert slope @ way == pytest.approx(float(up - down) / 2e-5, rel=1e-6)
