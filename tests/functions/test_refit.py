"""`fit.refit()` and `fit.likelihood()` with awkward tables, and under each family's options."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.data.ordering import merged_times
from jaxsurv.data.outcome import Response
from tests.contract.cases import clustered_table
from tests.contract.cases.cure import simulated
from tests.functions.checks import check_derivatives, check_likelihood, check_refit, quickly

DATA = clustered_table()
DATA = DATA.assign(
    start=DATA.time * (DATA.doctor % 3) / 4,
    arm=np.array(["b", "a", "c"])[DATA.doctor % 3],
    half=np.where(DATA.centre % 2, "north", "south"),
    w=1 + DATA.doctor % 2,
)
CURED = simulated().assign(g=lambda table: table.index % 25)
ONES, COUNTS = np.ones(len(DATA)), np.arange(len(DATA)) ** 2 % 7 % 3
ONE, TWO, MASKED = (f"Surv(time, {s}) ~ x + z" for s in ("status", "cause", "masked, unknown=9"))

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture(scope="module")
def gappy():
    """A fit that dropped rows 3 and 100, of a table whose index is not its rows' places."""
    data = DATA.assign(x=DATA.x.where(~DATA.index.isin([3, 100]))).set_axis(DATA.index[::-1])
    formula = "Surv(start, time, status) ~ ns(x, 2) * z + arm + strata(half) + offset(w / 9)"
    with pytest.warns(js.DataWarning):
        return js.cox(formula, data, weights="w"), formula, data


def test_the_derivative_in_the_weights_is_dfbeta(gappy):
    fit = gappy[0]
    influence = quickly(jax.jacrev(lambda w: fit.refit(weights=w).coef))(ONES)
    assert_allclose(influence.T, fit.residuals("dfbeta").fillna(0), atol=1e-8)


@pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")
@pytest.mark.parametrize("column", ["time", "status", "x", "w", "arm", "half"])
def test_any_column_may_be_replaced(gappy, column):
    fit, formula, data = gappy
    values = np.roll(DATA[column].to_numpy(), 7)
    values = data.time.to_numpy() + values / 9 if column == "time" else values
    values = np.where(data.x.isna(), np.nan, values) if column == "x" else values
    refit = fit.refit if values.dtype == object else quickly(fit.refit)
    check_refit(
        refit({column: values}), js.cox(formula, data.assign(**{column: values}), weights="w")
    )


def test_times_that_differ_by_rounding_are_tied_as_in_a_fit():
    formula, rounded = "Surv(start, time, status) ~ x", DATA.assign(time=np.ceil(DATA.time))
    noisy = rounded.time.to_numpy() * (1 + 1e-13 * np.sin(DATA.index.to_numpy()))
    check_refit(quickly(js.cox(formula, DATA).refit)({"time": noisy}), js.cox(formula, rounded))


def test_labels_dates_and_factors_that_are_not_replaced_stay_as_they_were():
    day = pd.Timestamp("2020-01-01")
    data = DATA.assign(
        first=day,
        last=day + pd.to_timedelta(np.ceil(30 * DATA.time), "D"),
        state=np.array(["alive", "relapse", "death"])[DATA.cause],
        name="Dr " + DATA.doctor.astype(str),
        arm=pd.Categorical(DATA.arm, ["c", "a", "b"]),
    )
    formula = "Surv(last - first, state, censored='alive') ~ x:arm + I(x * (half == 'north'))"
    found = quickly(js.cox(formula, data, cluster="name").refit)({"x": data.x.to_numpy() ** 2})
    check_refit(found, js.cox(formula, data.assign(x=data.x**2), cluster="name"))


@pytest.mark.slow
def test_second_derivatives_are_right():
    fit, wave = js.cox(ONE, DATA), np.sin(np.arange(len(DATA)))

    def coef(step):
        return fit.refit({"x": DATA.x.to_numpy() + step * wave}, weights=1 + step * wave).coef[0]

    assert_allclose(jax.hessian(coef)(0.0), (coef(1e-3) - 2 * coef(0.0) + coef(-1e-3)) / 1e-6, 1e-4)
    assert np.isnan(jax.grad(lambda w: fit.refit(weights=w).se[0])(ONES)).all()


def test_trouble_is_a_status():
    fit, x = js.cox(ONE, DATA), DATA.x.to_numpy()
    columns = np.stack([x, 1.0 - DATA.status, np.where(DATA.index == 5, np.nan, x)])
    found = quickly(jax.vmap(lambda x: fit.refit({"x": x})))(columns)
    np.testing.assert_array_equal(found.status, [0, 2, 5])
    assert np.isnan(found.coef[2]).all()
    assert quickly(lambda w: fit.refit(weights=w).status)(-ONES) == 5


def test_the_likelihood_takes_weights_and_offsets_in_the_tables_order(gappy):
    fit, formula, data = gappy
    likelihood, shift = fit.likelihood(), np.cos(np.arange(len(data)))
    with pytest.warns(js.DataWarning):
        other = js.cox(
            f"{formula} + offset(o)", data.assign(o=shift), weights=data.w * (1 + COUNTS)
        )
    value = jax.jit(lambda f, *more: f(*more))(
        likelihood, {"coef": other.coef.to_numpy()}, 1.0 + COUNTS, shift
    )
    assert_allclose(value, other.loglik)
    slopes = jax.grad(likelihood, 2)(likelihood.params, None, 0 * ONES)
    assert_allclose(slopes, (data.w * fit.residuals()).fillna(0), atol=1e-9)


def test_in_single_precision_it_is_exact_or_says_what_to_do():
    fit = js.cox(ONE, DATA)
    with jax.enable_x64(False):
        likelihood = fit.likelihood()
        assert_allclose(likelihood(likelihood.params), fit.loglik, rtol=1e-13)
        assert_allclose(fit.refit({"x": DATA.x}).coef, fit.coef, rtol=1e-11)
        for call in (
            lambda: jax.grad(likelihood)(likelihood.params),
            lambda: jax.vmap(lambda w: fit.refit(weights=w))(ONES[None]),
        ):
            with pytest.raises(js.DataError, match="jax_enable_x64"):
                call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.refit(weights=ONES[2:]), "each of the 240 rows"),
        (lambda fit: fit.refit(weights=-ONES), "not negative, but row 0 has -1"),
        (lambda fit: fit.refit(weights=DATA.arm), "must be numbers"),
        (lambda fit: fit.refit({"Time": ONES}), "reads no column 'Time'.*'time'"),
        (lambda fit: fit.refit({"x": DATA.arm}), "cannot be text"),
        (lambda fit: fit.refit(ONES), "columns must be like"),
        (lambda fit: jax.jit(fit.refit)({"arm": ONES}), "holds text"),
        (lambda fit: fit.likelihood()(ONES), "params must be a dict"),
        (lambda fit: fit.likelihood()({"coef": ONES}), r"must have shape \(7,\)"),
        (lambda fit: fit.likelihood()({"coef": ONES[:7]}, offset=ONES[1:]), "offset must have"),
        (lambda fit: fit.likelihood("restricted"), "Only cox_frailty"),
    ],
)
def test_refusals(gappy, call, message):
    with pytest.raises(js.DataError, match=message):
        call(gappy[0])


def exponential(params, data):
    rate = params["rate"] * jnp.exp(params["b"] * data.x)
    return data.status * jnp.log(rate) - data.time * rate


class Weibull(js.Model):
    level: float
    log_shape: float

    def log_hazard(self, time):
        return self.level + jnp.expm1(self.log_shape) * jnp.log(time)


def own(function, **options):
    start, ranges = {"rate": 0.1, "b": 0.0}, {"rate": "positive"}
    return lambda data, **more: function(exponential, start, data, constraints=ranges, **more)


def solved(loglik, *rest, **options):
    return js.solve(lambda params, data: jax.jacfwd(loglik)(params, data), *rest, **options)


def on(model, formula, **options):
    return lambda data, **more: model(formula, data, **options, **more)


FRAIL, CURE = f"{ONE} + (1 | doctor)", "Surv(time, status) ~ x"
WEIGHTED = {
    "cox-firth": on(js.cox, ONE, firth=True),
    "cox-formulas": on(js.cox, TWO, formulas={2: "~ x"}, ties="breslow"),
    "fine_gray-groups": on(js.fine_gray, TWO, cause=2, censoring_by="half"),
    "frailty-reml": on(js.frailty, FRAIL, baseline="weibull", reml=True, nodes=20),
    "frailty-aft": on(js.frailty, FRAIL, baseline="lognormal", aft=True, nodes=25),
    "frailty-entry": on(js.frailty, "Surv(start, time, status) ~ x + strata(half)"),
    "frailty-varying": on(js.frailty, ONE, baseline="natural-spline", time_varying="x"),
    "cure-cox": on(js.cure, CURE, latency="cox"),
    "cure-effect": on(js.cure, f"{CURE} + (1 | g)", nodes=20),
    "cure-boundary": on(js.cure, "Surv(time, cause) ~ x", form="boundary", by_cause=False),
    "fit-effect": on(partial(js.fit, Weibull(-2.0, 0.0)), FRAIL, nodes=25),
    "maximize": own(js.maximize),
    "solve": own(solved),
}
OTHERS = {
    **{f"cox_frailty-{m}": on(js.cox_frailty, FRAIL, method=m) for m in ("HL(1,2)", "PPL")},
    "cox_frailty-gamma": on(js.cox_frailty, FRAIL, distribution="gamma", ties="efron"),
    "cox_frailty-sparse": on(js.cox_frailty, f"{ONE} + (1 | centre/doctor)", solver="sparse"),
    **{
        f"missing_cause-{m}": on(js.missing_cause, MASKED, method=m)
        for m in ("wcc", "cc", "gr", "ml")
    },
    "missing_cause-smooth": on(js.missing_cause, MASKED, method="ml", baseline="weibull"),
    "aft_rank-logrank": on(js.aft_rank, ONE, rank_weights="logrank", smoothing="range"),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
@pytest.mark.parametrize("name", WEIGHTED | OTHERS)
def test_options(name):
    model, data = (WEIGHTED | OTHERS)[name], CURED if name.startswith("cure") else DATA
    fit = model(data)
    if np.isfinite(fit.loglik):
        check_likelihood(fit, len(data), is_maximum=not name.endswith(("HL(1,2)", "PPL")))
    check_derivatives(fit, data)
    counts = np.arange(len(data)) ** 2 % 7 % 3
    if name in WEIGHTED:
        check_refit(fit.refit(weights=counts), model(data, weights=counts), 1e-5)
    elif not name.endswith(("logrank", "gamma", "gr", "sparse")):  # These depend on the rows too.
        copied = model(data.loc[data.index.repeat(counts)])
        assert_allclose(fit.refit(weights=counts).coef, copied.coef, atol=1e-5)


@pytest.mark.parametrize("name", ["missing_cause-cc", "missing_cause-ml", "missing_cause-smooth"])
def test_an_offset_adds_to_every_causes_predictor(name):
    fit = OTHERS[name](DATA)
    likelihood = fit.likelihood()
    scores = jax.grad(likelihood, 2)(likelihood.params, None, 0 * ONES)
    assert np.abs(scores).max() > 0.5
    assert_allclose(scores @ DATA.x.to_numpy(), 0, atol=1e-5)


@pytest.mark.parametrize("xp", [np, jnp])
def test_traced_times_merge_as_a_tables_do(xp):
    rng = np.random.default_rng(0)
    entry = rng.integers(3, size=60) + 1e-12 * rng.integers(4, size=60)
    time = entry + np.where(rng.random(60) < 0.1, 2e-12, rng.integers(1, 3, size=60))
    expected = Response(time, np.ones(60), (1,), entry=entry).with_near_ties_merged(1e-8)
    found = merged_times(xp.asarray(time), xp.asarray(entry), 1e-8)
    np.testing.assert_array_equal(found, [expected.time, expected.entry])
    assert len(set(expected.time)) < len(set(time))
