"""Fits in which the hazard before entry dwarfs the hazard while at risk."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxsurv as js

FORMULA = "Surv(start, stop, status) ~ x"


class OwnWeibull(js.Model):
    log_rate: jax.Array = 0.0
    log_shape: jax.Array = 0.0

    def log_cumulative_hazard(self, time):
        return self.log_rate + jnp.exp(self.log_shape) * jnp.log(time)


def steeply_falling(seed, rows=240):
    """The hazard is t ** -1.3, and no Weibull hazard falls as fast as 1 / t."""
    rng = np.random.default_rng(seed)
    x, start = rng.normal(size=rows), rng.uniform(0.5, 2, rows)
    left = start**-0.3 - 0.3 * rng.exponential(size=rows) / np.exp(0.5 * x)
    time, end = np.maximum(left, 1e-9) ** (-1 / 0.3), start + rng.uniform(2, 30, rows)
    columns = {"start": start, "stop": np.minimum(time, end), "status": (time < end) * 1}
    return pd.DataFrame(columns | {"x": x, "g": np.arange(rows) // 4})


def at_shape_zero(d):
    """The coefficient and log-likelihood for a hazard of exp(a + b x) / t."""

    def loss(point):
        eta = point[0] + point[1] * d.x
        return np.exp(eta) @ np.log(d.stop / d.start) - d.status @ (eta - np.log(d.stop))

    best = minimize(loss, [0.0, 0.0])
    return best.x[1], -best.fun


FITS = {
    "parametric": lambda d: js.frailty(FORMULA, d, baseline="weibull"),
    "own model": lambda d: js.fit(OwnWeibull(), FORMULA, d),
    "truncated gamma": lambda d: js.frailty(
        f"{FORMULA} + (1 | g)", d, baseline="weibull", distribution="gamma", entry="truncated"
    ),
    "truncated lognormal": lambda d: js.frailty(
        f"{FORMULA} + (1 | g)", d, baseline="weibull", entry="truncated"
    ),
}


@pytest.mark.parametrize("name", FITS)
def test_a_shape_that_heads_for_zero_diverges_to_the_limiting_model(name):
    for seed in (2, 4, 5):  # In these tables the truncated fits find no frailty.
        data = steeply_falling(seed)
        with pytest.warns(js.FitWarning):
            fit = FITS[name](data)
        assert fit.status == "diverging"
        assert_allclose([fit.coef.iloc[0], fit.loglik], at_shape_zero(data), atol=1e-4)


def test_a_recurrent_frailty_tends_to_the_same_limit_as_on_the_log_time_scale():
    data = steeply_falling(2)
    on_logs = data.assign(stop=np.log(data.stop / data.start))
    limit = js.frailty("Surv(stop, status) ~ x + (1 | g)", on_logs, baseline="exponential")
    with pytest.warns(js.FitWarning, match="diverging.*another baseline"):
        fit = js.frailty(f"{FORMULA} + (1 | g)", data, baseline="weibull", entry="recurrent")
    assert_allclose(fit.tidy().estimate[:2], limit.tidy().estimate[:2], atol=1e-4)
    assert_allclose(fit.loglik, limit.loglik - data.status @ np.log(data.stop), atol=1e-4)


def test_each_cause_of_a_full_likelihood_tends_to_its_own_limit():
    data = steeply_falling(0)
    data["status"] *= 1 + np.arange(len(data)) % 2
    with pytest.warns(js.FitWarning):
        fit = js.missing_cause(
            "Surv(start, stop, status, unknown=9) ~ x", data, method="ml", baseline="weibull"
        )
    limits = np.array([at_shape_zero(data.assign(status=(data.status == k) * 1)) for k in (1, 2)])
    assert fit.status == "diverging"
    assert_allclose([*fit.coef, fit.loglik], [*limits[:, 0], limits[:, 1].sum()], atol=1e-4)


def test_a_well_determined_fit_converges_although_the_hazard_before_entry_is_huge():
    """Moving the origin of time changes only a Gompertz hazard's level: here by 20,000 times."""
    data = steeply_falling(0)
    later = data.assign(start=data.start + 33, stop=data.stop + 33)
    near, far = (js.frailty(FORMULA, d, baseline="gompertz") for d in (data, later))
    assert far.status == "converged"
    assert_allclose([*far.coef, far.loglik], [*near.coef, near.loglik], atol=1e-6)


def test_huge_hazards_that_small_frailties_offset_are_no_sign_of_divergence():
    rng, g = np.random.default_rng(1), np.arange(24) // 3
    frailty = np.exp(6 * rng.normal(size=8))[g]
    stop = (rng.exponential(size=24) / frailty) ** 0.25
    data = pd.DataFrame({"stop": stop, "start": stop / 3, "status": 1, "x": rng.normal(size=24)})
    options = {"baseline": "weibull", "distribution": "positive-stable", "entry": "truncated"}
    assert js.frailty(f"{FORMULA} + (1 | g)", data.assign(g=g), **options).status == "converged"
