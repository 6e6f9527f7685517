"""A hazard for each transition: against R, other families, and the definitions."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import jaxsurv as js
from tests import reference
from tests.families.cox_frailty.test_resampling import multiplied
from tests.families.multistate import tables
from tests.families.multistate.tables import HISTORY

R = reference.cases("multistate")
BACK, NEW = tables.reversible(), {"x": [0.5]}
LINKS = {"id": "id", "initial": "now"}
BANDS = ["estimate", "conf_low", "conf_high"]
SLOW = pytest.mark.slow


@cache
def fitted(right="x", **options):
    return js.multistate(HISTORY + right, BACK, **LINKS, **options)


def in_rs_order(values, expected):
    return np.hstack([values[name.replace("(s0)", "entry")] for name in expected["transitions"]])


def check_against_r(fit, expected, new, **options):
    assert_allclose(in_rs_order(fit.coef, expected), expected["coef"], atol=1e-7)
    assert_allclose(in_rs_order(fit.se, expected), expected["se"], rtol=1e-6)
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-7)
    found = fit.predict(new, expected["times"], **options)
    found = found.pivot(index="time", columns="state", values="estimate")
    states = [state.replace("(s0)", "entry") for state in expected["states"]]
    assert_allclose(found[states], expected["estimate"], atol=1e-7)


def test_cox_on_myeloid_is_coxph():
    data = tables.myeloid()
    fit = js.multistate(HISTORY + "trt + sex", data, id="id", initial="entry", ties="breslow")
    check_against_r(fit, R["cox_myeloid"]["results"], {"trt": ["B"], "sex": ["f"]})


@SLOW
def test_cox_on_mgus2_is_coxph():
    data, expected = tables.mgus2(), R["cox_mgus2"]["results"]
    fit = js.multistate(HISTORY + "age + sex", data, id="id")
    check_against_r(fit, expected, {"age": [70], "sex": ["M"]})
    plain = js.multistate(HISTORY + "age + sex", data, id="id", robust=False)
    assert_allclose(in_rs_order(plain.se, expected), expected["model_se"], rtol=1e-6)


@SLOW
def test_weighted_reversible_cox_is_coxph():
    fit = fitted(weights="w", ties="breslow")
    check_against_r(fit, R["cox_reversible"]["results"], NEW, from_state="ill")


def test_a_reset_clock_is_coxph_on_the_stays():
    fit, expected = fitted(clock="reset"), R["cox_reset"]["results"]
    assert_allclose(in_rs_order(fit.coef, expected), expected["coef"], atol=1e-7)
    assert_allclose(in_rs_order(fit.se, expected), expected["se"], rtol=1e-6)


@SLOW
def test_a_gamma_frailty_is_coxphs():
    fit, expected = fitted("x + (1 | id)", distribution="gamma"), R["cox_gamma"]["results"]
    assert_allclose(in_rs_order(fit.coef, expected), expected["coef"], atol=1e-5)
    assert fit.variances["id"] == pytest.approx(expected["variance"], rel=1e-4)
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-6)
    test = js.compare(fitted(ties="breslow", robust=False), fit).iloc[1]
    assert test["null"] == "0.5 chi2(0) + 0.5 chi2(1)"


@SLOW
def test_with_a_frailty_whole_multipliers_are_copies_of_the_subjects():
    formula, options = HISTORY + "x + (1 | id)", LINKS | {"distribution": "gamma"}
    job, copies = js.multistate.plan(formula, BACK, **options), BACK.id.to_numpy() % 3
    counts = np.zeros(len(job.data.design.mask))
    counts[: len(BACK)] = copies[job.data.table.rows]
    values, covariance, loglik = multiplied(job.estimator, job.data.design, counts)

    rows = BACK.loc[BACK.index.repeat(copies)]
    rows = rows.assign(id=rows.id + 10_000 * rows.groupby(level=0).cumcount())
    expected = js.multistate(formula, rows, **options)
    assert_allclose(values, expected.tidy().estimate, atol=1e-6)
    assert_allclose(np.diag(covariance) ** 0.5, expected.tidy().std_error, rtol=1e-4)
    assert loglik == pytest.approx(expected.loglik, abs=1e-6)


@pytest.mark.parametrize("robust", [False, pytest.param(True, marks=SLOW)])
def test_competing_risks_are_a_special_case(robust):
    data, formula = js.datasets.load("mgus2")[:250], "Surv(etime, event) ~ age"
    options = {"cluster": "id"} if robust else {"robust": False}
    theirs, asked = js.cox(formula, data, **options), ({"age": [60, 80]}, [24, 200])
    for clock in ("forward", "reset")[: 1 + robust]:
        ours = js.multistate(formula, data, clock=clock, **options)
        assert ours.coef.index.tolist() == [("entry -> 1", "age"), ("entry -> 2", "age")]
        assert_allclose(ours.vcov, theirs.vcov, rtol=1e-9, atol=1e-15)
        assert_allclose(ours.coef, theirs.coef, rtol=1e-9)
        assert_allclose(ours.residuals(), theirs.residuals(), atol=1e-9)
        found = ours.predict(*asked)
        alive = found.state == "entry"
        assert_allclose(found[alive][BANDS], theirs.predict(*asked)[BANDS], rtol=1e-7)
        assert_allclose(found[~alive][BANDS], theirs.predict(*asked, kind="incidence")[BANDS], 1e-7)
        for kind in ("restricted_mean", "cumulative_hazard"):
            found = ours.predict(*asked, kind=kind)
            found = found[found.state == "entry"] if "state" in found else found
            assert_allclose(found[BANDS], theirs.predict(*asked, kind=kind)[BANDS], rtol=1e-7)


@SLOW
@pytest.mark.parametrize("distribution", ["gamma", "lognormal"])
def test_smooth_competing_risks_with_a_frailty_are_those_of_frailty(distribution):
    data = BACK[BACK.now == "well"].assign(time=lambda d: d.stop - d.start)
    formula = "Surv(time, state, censored='censor') ~ x + offset(w / 3) + strata(arm) + (1 | id)"
    options = {"baseline": "weibull", "distribution": distribution, "nodes": 30}
    ours, theirs = js.multistate(formula, data, **options), js.frailty(formula, data, **options)
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-6)
    columns = ["estimate", "std_error"]
    assert_allclose(ours.tidy()[columns], theirs.tidy()[columns], rtol=1e-4, atol=1e-6)
    asked = {"x": [0.5], "w": [1.0], "arm": [1]}, [0.05, 2.0, 8.0]
    found, expected = ours.predict(*asked), theirs.predict(*asked, kind="incidence")
    assert_allclose(found[found.state != "entry"].estimate, expected.estimate, atol=2e-5)
    alive, expected = found[found.state == "entry"], theirs.predict(*asked)
    width = np.diff(np.log(-np.log(expected[["conf_high", "conf_low"]]))).ravel() / 2 / 1.959964
    assert_allclose(alive.std_error, -width * alive.estimate * np.log(alive.estimate), rtol=1e-3)


@SLOW
def test_without_covariates_the_product_limit_is_aalen_johansen():
    data, times = tables.reversible(ill=0), [1.0, 4.0, 9.0]
    curves = js.state_probabilities(HISTORY + "arm", data, **LINKS)
    fit = js.multistate(HISTORY + "strata(arm)", data, **LINKS, ties="breslow")
    for kind in ("state", "restricted_mean"):
        found = fit.predict({"arm": [0, 1]}, times, kind=kind, product_limit=True)
        expected = curves.predict(times=times, kind=kind)
        assert_allclose(found[BANDS], expected[BANDS], atol=1e-9)


def generator(params, x=0.5):
    """Of the exponential model, on the states death, ill and well."""
    rates, places = np.zeros((3, 3)), {"death": 0, "ill": 1, "well": 2}
    for a, b in (("ill", "death"), ("ill", "well"), ("well", "death"), ("well", "ill")):
        name = f"{a} -> {b}"
        rates[places[a], places[b]] = np.exp(params[f"log_rate[{name}]"] + x * params[name])
    return rates - np.diag(rates.sum(axis=1))


def with_errors(fit, function):
    """A function of the estimates, by name, and its delta-method errors by central differences."""
    tidy, covariance = fit.tidy(), fit._record.estimate.covariance
    names = np.where(tidy.term == "x", tidy.part, tidy.term)

    def at(values):
        return np.ravel(function(dict(zip(names, values, strict=True))))

    steps = 1e-5 * np.eye(len(tidy))
    slopes = np.transpose([at(tidy.estimate + h) - at(tidy.estimate - h) for h in steps]) / 2e-5
    return at(tidy.estimate), np.sqrt(np.einsum("ci,ij,cj->c", slopes, covariance, slopes))


@pytest.mark.parametrize("clock", ["forward", pytest.param("reset", marks=SLOW)])
def test_constant_hazards_give_the_matrix_exponential_on_either_clock(clock):
    fit, times = fitted(baseline="exponential", clock=clock), np.array([2.0, 2.01, 3.5, 11.0])
    options = {"from_state": "ill", "from_time": 2.0} | (
        {"entered": 0.7} if clock == "reset" else {}
    )

    def both(params):
        joined = np.block([[generator(params), np.eye(3)], [np.zeros((3, 6))]])
        return np.array([expm(joined * (time - 2))[1] for time in times])

    for k, kind in enumerate(("state", "restricted_mean")):
        value, error = with_errors(fit, lambda params, k=k: both(params)[:, 3 * k : 3 * k + 3])
        found = fit.predict(NEW, times, kind=kind, **options)
        assert_allclose(found.estimate, value, rtol=1e-5, atol=1e-5)
        assert_allclose(found.std_error, error, rtol=1e-4, atol=1e-6)


@SLOW
@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_a_known_state_tells_of_the_frailty(clock):
    from scipy.stats import gamma

    fit = fitted("x + (1 | id)", baseline="exponential", distribution="gamma", clock=clock)
    z = np.exp(np.linspace(-14, 4, 150))

    def exact(params):
        rates = generator(params) * z[:, None, None]
        weight = z * gamma.pdf(z, 1 / params["id"], scale=params["id"])
        if clock == "forward":
            weight = weight * expm(6 * rates)[:, 2, 1]
        else:  # It fell ill at time 5, and has stayed so.
            weight = weight * expm(5 * rates)[:, 2, 2] * rates[:, 2, 1] * np.exp(rates[:, 1, 1])
        return weight @ expm(3 * rates)[:, 1] / weight.sum()

    options = {"from_state": "ill", "from_time": 6} | ({"entered": 5} if clock == "reset" else {})
    found = fit.predict({"x": [0.5], "now": ["well"]}, 9, **options)
    value, error = with_errors(fit, exact)
    assert_allclose(found.estimate, value, atol=1e-4)
    assert_allclose(found.std_error, error, rtol=2e-3)
    at_zero = fit.predict(NEW, 9, frailty="zero", **options).estimate
    assert_allclose(at_zero, with_errors(fit, lambda p: expm(3 * generator(p))[1])[0], atol=1e-5)


@pytest.mark.parametrize("baseline", ["cox", pytest.param("weibull", marks=SLOW)])
def test_a_reset_clock_predicts_the_paths_that_its_hazards_generate(baseline):
    fit = fitted(clock="reset")
    if baseline == "weibull":
        data = tables.reversible(shape=0.6, unit=0)
        fit = js.multistate(HISTORY + "x", data, **LINKS, clock="reset", baseline=baseline)
    grid = np.arange(0, 8.1, 1 / 16) if baseline == "cox" else np.linspace(0, 3, 3000) ** 2
    hazards = fit.predict(NEW, grid, kind="cumulative_hazard").estimate.to_numpy().reshape(-1, 4)
    rng, count, end = np.random.default_rng(0), 200_000, 7.0
    # All have been ill since time 1, and are still so at time 1.5.
    state, entered, least = np.ones(count, int), np.ones(count), np.full(count, 0.5)
    spent, is_open = np.zeros((count, 3)), np.ones(count, bool)
    while (who := np.flatnonzero(is_open & (state > 0))).size:
        for now, rows in [(k, who[state[who] == k]) for k in (1, 2)]:
            own = hazards[:, 2 * now - 2 : 2 * now]
            total = own.sum(axis=1)
            used = np.interp(least[rows], grid, total)
            step = total.searchsorted(used + rng.exponential(size=rows.size)).clip(1, grid.size - 1)
            leaves, jump = entered[rows] + grid[step], own[step] - own[step - 1]
            spent[rows, now] += np.minimum(leaves, end) - entered[rows] - least[rows]
            dies = rng.random(rows.size) * jump.sum(axis=1) < jump[:, 0]
            is_open[rows] = leaves <= end
            state[rows] = np.where(leaves > end, now, np.where(dies, 0, 3 - now))
            entered[rows], least[rows] = leaves, 0.0
    spent[:, 0] = end - 1.5 - spent.sum(axis=1)
    for kind, paths in {"state": np.eye(3)[state], "restricted_mean": spent}.items():
        found = fit.predict(NEW, end, kind=kind, from_state="ill", from_time=1.5, entered=1)
        assert (abs(found.estimate - paths.mean(axis=0)) < 4 * paths.std(axis=0) / count**0.5).all()


@SLOW
@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_robust_errors_of_predictions_are_the_slopes_in_each_clusters_weight(clock):
    def predicted(weights):
        options = {"weights": weights, "cluster": "centre", "ties": "breslow", "clock": clock}
        fit = js.multistate(HISTORY + "x", BACK, **LINKS, **options)
        return fit.predict(NEW, [2.5, 8.0], from_state="ill", from_time=1.0)

    slopes = [
        (predicted(BACK.w * (1 + step)).estimate - predicted(BACK.w * (1 - step)).estimate) / 2e-4
        for step in (1e-4 * (BACK.centre == label) for label in range(15))
    ]
    assert_allclose(predicted(BACK.w).std_error, np.linalg.norm(slopes, axis=0), rtol=1e-5)


@SLOW
def test_errors_under_a_frailty_invert_the_whole_information(x64):
    """Of the coefficients, the variance and every jump, by autodiff of the closed form."""
    import jax.numpy as jnp
    from jax.scipy.special import gammaln

    fit = fitted("x + (1 | id)", distribution="gamma")
    names, times = fit.coef.index.get_level_values("part"), np.unique(BACK.stop)
    moves = np.stack([BACK.now + " -> " + BACK.state == name for name in names], axis=1)
    source = np.stack([BACK.now == name.split()[0] for name in names], axis=1)
    within = (BACK.start.to_numpy()[:, None] < times) & (times <= BACK.stop.to_numpy()[:, None])
    counts, own = (BACK.stop.to_numpy() == times[:, None]) @ (1.0 * moves), np.eye(150)[BACK.id].T
    table = fit.predict(
        {"x": [0.0]}, times, kind="cumulative_hazard", frailty="zero", from_state="ill"
    )
    jumps = np.diff(table.estimate.to_numpy().reshape(-1, 4), axis=0, prepend=0)[counts > 0]

    def steps(point):
        return jnp.zeros(counts.shape).at[counts > 0].set(jnp.exp(point[5:]))

    def loglik(point):
        eta, shape, events = (
            BACK.x.to_numpy()[:, None] * point[:4],
            1 / point[4],
            own @ moves.sum(1),
        )
        rate = own @ (source * jnp.exp(eta) * (within @ steps(point))).sum(axis=1)
        frail = gammaln(shape + events) - gammaln(shape) + shape * jnp.log(shape)
        frail -= (shape + events) * jnp.log(shape + rate)
        return counts[counts > 0] @ point[5:] + jnp.sum(moves * eta) + frail.sum()

    point = np.hstack([fit.coef, fit.variances, np.log(jumps)])
    assert_allclose(jax.jit(jax.grad(loglik))(point), 0, atol=1e-5)
    covariance = np.linalg.inv(-jax.jit(jax.hessian(loglik))(point))
    assert_allclose(fit.tidy().std_error, np.sqrt(np.diag(covariance))[:5], rtol=1e-5)
    slopes = jax.jit(jax.jacfwd(lambda at: jnp.cumsum(steps(at), axis=0).ravel()))(point)
    assert_allclose(table.std_error**2, np.sum(slopes @ covariance * slopes, axis=1), rtol=5e-3)


@SLOW
def test_each_transition_may_have_its_own_covariates():
    """The time of falling ill is known only for those who are ill."""
    data = BACK.assign(onset=BACK.since.where(BACK.now == "ill"))
    formulas = {"ill->death": "~ x + onset", "well -> death": "~ 1"}
    fit, ill = (
        js.multistate(HISTORY + "x", data, **LINKS, formulas=formulas),
        data[data.now == "ill"],
    )
    alone = js.cox("Surv(start, stop, state == 'death') ~ x + onset", ill, cluster="id")
    assert_allclose(fit.coef["ill -> death"], alone.coef, rtol=1e-8)
    assert_allclose(fit.se["ill -> death"], alone.se, rtol=1e-8)
    assert fit.coef["well -> ill", "x"] == pytest.approx(
        fitted(clock="forward").coef["well -> ill", "x"]
    )
    assert "well -> death" not in fit.coef
    holed = data.assign(onset=data.onset.mask(data.index == ill.index[0]))
    with pytest.warns(js.DataWarning, match="which that transition leaves out"):
        fewer = js.multistate(HISTORY + "x", holed, **LINKS, formulas=formulas)
    assert_allclose(fewer.coef["ill -> well"], fit.coef["ill -> well"])
    assert fewer.residuals().isna().sum().tolist() == [1, 0, 0, 0]
    with pytest.raises(js.DataError, match="the transitions are 'ill -> death'"):
        js.multistate(HISTORY + "x", data, **LINKS, formulas={"death -> ill": "~ x"})


def test_where_a_prediction_starts():
    fit = fitted(clock="reset")
    both = fit.predict({"x": [0.5, 0.5], "now": ["ill", "well"]}, 3).estimate
    each = [fit.predict(NEW, 3, from_state=state).estimate for state in ("ill", "well")]
    assert_allclose(both, np.hstack(each), atol=1e-12)
    assert fit.predict(NEW, 3, from_state="death").estimate.tolist() == [1, 0, 0]
    for options, message in [
        ({}, "first state is known"),
        ({"from_state": "il"}, "Did you mean 'ill'"),
        ({"from_state": "ill", "from_time": 4}, "before from_time"),
        ({"from_state": "ill", "from_time": 1, "entered": 2}, "from 0 to from_time"),
        ({"from_state": "ill", "frailty": "zero"}, "frailty"),
        ({"from_state": "ill", "product_limit": True}, "reset clock"),
        ({"from_state": "ill", "kind": "survival"}, "'state'"),
    ]:
        with pytest.raises(js.DataError, match=message):
            fit.predict(NEW, 3, **options)


def test_what_needs_one_time_to_failure_is_refused():
    fit = fitted(clock="reset")
    for call in (
        fit.quantiles,
        fit.concordance,
        fit.simulate,
        lambda: fit.standardize({"x": [0, 1]}, 2),
        lambda: js.validate(fit, BACK, [2]),
        lambda: fit.plot("funnel"),
        lambda: fit.refit({"stop": BACK.stop}),
    ):
        with pytest.raises(js.DataError, match="does not allow"):
            call()
    ratios = fit.hazard_ratio({"x": [1]}, {"x": [0]}).set_index("transition").estimate
    pd.testing.assert_series_equal(ratios, np.exp(fit.coef.droplevel("term")), check_names=False)


@SLOW
def test_a_study_recovers_the_truth_with_its_coverage():
    @js.uncompiled
    def generate(rng):
        return tables.reversible(seed=rng.integers(2**32), variance=0, unit=0)

    params = {}
    for a, moves in tables.MOVES.items():
        for b, (rate, slope) in moves.items():
            params |= {f"log_rate[{a} -> {b}]": np.log(rate), f"{a} -> {b}": slope}
    ill = {"predict": "state", "state": "ill", "times": 4, "at": {"x": 0.5, "now": "well"}}
    estimands = {
        "x": {"part": "well -> ill", "truth": 0.5},
        "ill": ill | {"truth": expm(4 * generator(params))[2, 1]},
    }
    method = {"model": "multistate", "formula": HISTORY + "x", "clock": "reset", **LINKS}
    config = {"generator": generate, "methods": {"cox": method}, "estimands": estimands, "seed": 1}
    found = js.study(config, replicates=60).summary
    bias, coverage = (found[found.statistic == name] for name in ("bias", "coverage"))
    assert len(bias) == len(coverage) == 2
    assert (bias.value.abs() < 3 * bias.mcse).all()
    assert (coverage.value > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 60)).all()
