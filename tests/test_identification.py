"""A model whose maxima form a curve says so, and one that is merely hard to estimate does not."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js

ROWS = 200
PLAIN, MASKED = "Surv(time, status) ~ x", "Surv(time, masked, unknown=9) ~ x"


def table(seed):
    rng = np.random.default_rng(seed)
    x, row = rng.normal(size=ROWS), np.arange(ROWS)
    failure, censoring = rng.exponential(np.exp(-0.5 * x)), rng.uniform(0, 4, ROWS)
    status = (failure <= censoring).astype(int)
    masked = status * rng.choice([1, 2, 9], ROWS)
    return pd.DataFrame(
        {
            "time": np.minimum(failure, censoring),
            "status": status,
            "masked": masked,
            "x": x,
            "twin": x + 1e-4 * rng.normal(size=ROWS),
            "lone": (row == np.argmax(masked == 9)).astype(int),
            "row": row,
        }
    )


def exponential(rate, data):
    return data["status"] * jnp.log(rate) - rate * data["time"]


def summed_rates(params, data):
    return exponential(jnp.exp(params["a"]) + jnp.exp(params["b"]), data)


def multiplied_rates(params, data):
    return exponential(params["a"] * params["b"], data)


class RedundantModel(js.Model):
    a: jax.Array
    b: jax.Array

    def log_cumulative_hazard(self, time):
        return jnp.logaddexp(self.a, self.b) + jnp.log(time)


class RedundantBaseline(js.Baseline):
    a: jax.Array
    b: jax.Array

    def log_cumulative_hazard(self, time):
        return self.a + jnp.exp(self.b) + jnp.log(time)


BASELINE = RedundantBaseline(jnp.array(0.0), jnp.array(-1.0))
UNDETERMINED = {
    "model": lambda data: js.fit(RedundantModel(-0.5, -0.8), "Surv(time, status) ~ 1", data),
    "baseline": lambda data: js.frailty(PLAIN, data, baseline=BASELINE),
    "quasi-newton": lambda data: js.frailty(PLAIN, data, baseline=BASELINE, optimizer="bfgs"),
    "latency": lambda data: js.cure(PLAIN, data, latency=BASELINE, form="no-cure"),
    # A positive stable frailty on single rows turns one Weibull model into another.
    "stable": lambda data: js.frailty(
        f"{PLAIN} + (1 | row)", data, baseline="weibull", distribution="positive-stable"
    ),
    # A failure of unknown cause tells only the sum of its causes' hazards.
    "unknown cause": lambda data: js.missing_cause(f"{MASKED} + lone", data, method="ml"),
    "unknown cause, smooth": lambda data: js.missing_cause(
        f"{MASKED} + lone", data, method="ml", baseline="exponential"
    ),
}


@pytest.mark.parametrize("loglik", [summed_rates, multiplied_rates])
def test_redundant_parameters_are_named_and_the_maximum_is_still_right(loglik):
    for data in map(table, range(5)):
        with pytest.warns(js.FitWarning, match="do not determine 'a', 'b'"):
            fit = js.maximize(loglik, {"a": 0.7, "b": 0.3}, data)
        events = data.status.sum()
        assert fit.status == "singular"
        assert fit.loglik == pytest.approx(events * np.log(events / data.time.sum()) - events)


@pytest.mark.parametrize("offset", [0.0, 1e-11, 1e-8])
def test_a_start_on_the_ridge_does_not_hide_it(offset):
    data = table(0)
    rate = data.status.sum() / data.time.sum()
    start = {"a": np.log(0.6 * rate) + offset, "b": np.log(0.4 * rate)}
    with pytest.warns(js.FitWarning, match="singular"):
        assert js.maximize(summed_rates, start, data).status == "singular"


@pytest.mark.filterwarnings("ignore:Among the failures of known cause:jaxsurv.DataWarning")
@pytest.mark.parametrize("name", UNDETERMINED)
def test_a_curve_of_maxima_is_never_called_converged(name):
    for data in map(table, range(5)):
        with pytest.warns(js.FitWarning):
            assert UNDETERMINED[name](data).status in ("singular", "diverging")


@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
@pytest.mark.parametrize("term", ["lone", "I(1 - lone)", "I(0.1 + 1e-9 * lone)", "I(x + lone)"])
def test_a_term_that_no_known_cause_informs_is_noted_even_where_equations_have_a_root(term):
    for data in map(table, range(5)):
        with pytest.warns(js.DataWarning, match="lone.* do not show which cause"):
            fit = js.missing_cause(f"{MASKED} + {term}", data, method="gr")
        assert "do not show which cause" in fit.notes[0]


def test_a_term_of_one_cause_alone_needs_no_failure_of_known_cause():
    fit = js.missing_cause(f"{MASKED} + lone", table(0), method="ml", formulas={2: "~ x"})
    assert (fit.status, fit.notes) == ("converged", ())


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (js.cox, PLAIN, {}),
        (js.frailty, PLAIN, {"baseline": "weibull"}),
        (js.missing_cause, MASKED, {"method": "ml"}),
    ],
)
def test_nearly_collinear_columns_converge_to_the_fit_of_their_difference(model, formula, options):
    for data in map(table, range(5)):
        fit = model(f"{formula} + twin", data, **options)
        apart = model(f"{formula} + twin", data.assign(twin=data.twin - data.x), **options)
        assert fit.status == "converged"
        np.testing.assert_allclose(fit.coef.iloc[1::2], apart.coef.iloc[1::2], rtol=1e-5)
