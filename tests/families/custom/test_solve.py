"""js.solve, against hand calculations and the built-in fits."""

import re
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.contract.cases import clustered_table

DATA = clustered_table()
COX, ZEROS = "Surv(time, status) ~ x + z", np.zeros(2)
EXAMPLE = Path(__file__).parents[3] / "examples" / "weighted_complete_case.py"


def moments(params, data):
    gap = data["x"] - params["mean"]
    return {"first": gap, "second": gap**2 - params["variance"]}


def solve_moments(data=DATA, **options):
    return js.solve(moments, {"mean": 0.0, "variance": 1.0}, data, **options)


def risk_sets(beta, data, weights):
    x = jnp.column_stack([data["x"], data["z"]])
    risk = (data["time"] >= data["time"][:, None]) * weights * jnp.exp(x @ beta)
    share = risk / risk.sum(axis=1, keepdims=True)
    return x, share, share @ x


def cox_score(beta, data, weights):
    x, _, mean = risk_sets(beta, data, weights)
    return (weights * data["status"]) @ (x - mean)


def schoenfeld(beta, data):
    x, _, mean = risk_sets(beta, data, 1.0)
    return data["status"][:, None] * (x - mean)


def score_residuals(beta, data):
    """Lin and Wei's: each row's own term, less its share in those of the others."""
    x, share, mean = risk_sets(beta, data, 1.0)
    return schoenfeld(beta, data) - jnp.einsum(
        "i,ij,ijk->jk", data["status"], share, x - mean[:, None]
    )


def assert_same(fit, other):
    assert_allclose(fit.coef, other.coef, rtol=1e-6)
    assert_allclose(fit.vcov, other.vcov, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"cluster": "doctor", "weights": "time"}])
def test_moments_by_hand(options):
    fit, weight = solve_moments(**options), DATA.time if options else np.ones(len(DATA))
    gap = DATA.x - np.average(DATA.x, weights=weight)
    variance = np.average(gap**2, weights=weight)
    terms = DATA.assign(a=gap * weight, b=(gap**2 - variance) * weight)
    units = terms.groupby(options.get("cluster", terms.index))[["a", "b"]].sum() / weight.sum()
    assert_allclose(fit.params["variance"], variance)
    assert_allclose(fit.vcov, units.T @ units)


def test_stacked_steps_in_any_order_and_units_from_a_singular_start():
    def equations(params, data):
        ratio = params["top"] - params["ratio"] * params["bottom"]
        return (
            1e-9 * (data.status - params["top"]),
            0 * data.x + ratio,
            data.time - params["bottom"],
        )

    data = DATA.assign(time=1e8 * DATA.time)
    fit = js.solve(equations, {"ratio": 0.0, "top": 0.0, "bottom": 0.0}, data)
    ratio = data.status.sum() / data.time.sum()
    assert_allclose(fit.coef["ratio"], ratio)
    error = np.linalg.norm(data.status - ratio * data.time) / data.time.sum()
    assert_allclose(fit.se["ratio"], error)
    by_delta = fit.delta(lambda p: p["top"] / p["bottom"])
    assert_allclose(by_delta[["estimate", "std_error"]].iloc[0], [ratio, error])


def test_a_score_gives_the_robust_fit_of_its_likelihood_with_constraints_and_fixed_values():
    def loglik(params, data):
        rate = params["rate"] * jnp.exp(params["x"] * data["x"] + params["z"] * data["z"])
        return data["status"] * jnp.log(rate) - rate * data["time"]

    def score(params, data):
        rows = jax.jacfwd(loglik)(params, data)
        return rows["x"], rows["rate"]

    start = {"rate": 50.0, "x": -2.0, "z": 0.3}
    options = {"constraints": {"rate": "positive"}, "fixed": "z", "cluster": "doctor"}
    fit, other = (
        js.solve(score, start, DATA, **options),
        js.maximize(loglik, start, DATA, **options),
    )
    assert_same(fit, other)
    assert_allclose(fit.confint(), other.confint(), rtol=1e-6)
    assert_allclose(fit.test("x = 0.3").p_value, other.test("x = 0.3").p_value, rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"cluster": "doctor", "weights": 1 + DATA.x**2}])
def test_equations_over_risk_sets_give_the_robust_cox_fit(options):
    fit = js.solve(cox_score, ZEROS, DATA, **options)
    assert_same(fit, js.cox(COX, DATA, robust=True, **options))


def test_efron_s_rule_with_many_ties():
    def score(beta, data, weights):
        x, outcome = jnp.column_stack([data.x, data.z]), (data.time, data.status)
        return jax.grad(lambda b: js.loglik.partial(x @ b, *outcome, weights=weights))(beta)

    data, options = DATA.assign(time=np.ceil(DATA.time / 4)), {"cluster": "centre"}
    options["small_sample"] = True
    for table in (data, DATA[:30]):
        assert_same(js.solve(score, ZEROS, table), js.cox(COX, table, robust=True))
    assert_same(js.solve(score, ZEROS, data, **options), js.cox(COX, data, **options))


def test_the_example_equals_the_built_in_weighted_complete_case_fit():
    found = runpy.run_path(str(EXAMPLE))
    ours, built_in = (found[name].tidy()[["estimate", "std_error"]] for name in ("fit", "built_in"))
    assert_allclose(ours, built_in, rtol=1e-6)
    assert len(EXAMPLE.read_text().splitlines()) <= 30


@pytest.mark.parametrize("rows", [30, 240])
def test_terms_over_risk_sets_are_taken_only_if_they_are_whole_influences(rows):
    data = DATA[:rows]
    assert_same(js.solve(score_residuals, ZEROS, data), js.cox(COX, data, robust=True))
    with pytest.raises(js.DataError, match=r"other rows.*equations\(params, data, weights\)"):
        js.solve(schoenfeld, ZEROS, data)


def test_dependence_is_seen_across_clusters_through_a_mean_and_outside_the_data():
    with pytest.raises(js.DataError, match="other clusters"):
        js.solve(schoenfeld, ZEROS, DATA, cluster="doctor")
    with pytest.raises(js.DataError, match="other rows"):
        js.solve(lambda gap, data: data["time"] - 9 * data["x"].mean() - gap, 0.0, DATA)
    at_risk, x = DATA.time.to_numpy() >= DATA.time.to_numpy()[:, None], DATA.x.to_numpy()

    def outside(beta):
        risk = at_risk * jnp.exp(beta * x)
        return DATA.status.to_numpy() * (x - risk @ x / risk.sum(axis=1))

    with pytest.raises(js.DataError, match="other rows"):
        js.solve(lambda beta, _: outside(beta), 0.0)


def test_dependence_within_clusters_needs_those_clusters():
    def within(slope, data):
        x = data["x"] - jax.ops.segment_sum(data["x"], data["doctor"], 48)[data["doctor"]] / 5
        return x * (data["time"] - slope * x)

    fit = js.solve(within, 0.0, DATA, cluster="doctor")
    centred = DATA.assign(x=DATA.x - DATA.groupby("doctor").x.transform("mean"))
    assert_same(
        fit, js.solve(lambda b, d: d.x * (d.time - b * d.x), 0.0, centred, cluster="doctor")
    )
    with pytest.raises(js.DataError, match="cluster="):
        js.solve(within, 0.0, DATA)


def test_weights_that_miss_the_risk_sets_or_count_twice():
    with pytest.warns(js.FitWarning, match="copies of the row"):
        js.solve(lambda beta, data, weights: weights @ schoenfeld(beta, data), ZEROS, DATA)
    with pytest.warns(js.FitWarning, match="copies of the row"):
        js.solve(lambda mean, data, weights: weights**2 @ (data.x - mean), 0.0, DATA)
    with pytest.raises(js.DataError, match="do not use it"):
        js.solve(lambda beta, data, weights: schoenfeld(beta, data), ZEROS, DATA)


def test_the_bootstrap_reweights_the_risk_sets():
    fit, cox = (
        js.solve(cox_score, ZEROS, DATA, cluster="doctor"),
        js.cox(COX, DATA, cluster="doctor", ties="breslow"),
    )
    for method in ("cluster", "multiplier"):
        ours, built_in = (f.bootstrap(6, method=method, seed=2).coef for f in (fit, cox))
        assert_allclose(ours, built_in, rtol=1e-6)


@pytest.mark.usefixtures("x64")
def test_a_refit_s_slope_in_the_weights_is_the_influence():
    def equations(params, data):
        return data.time - params[1] * params[0], data.status - params[0]

    fit = js.solve(equations, np.ones(2), DATA)
    slopes = jax.jacrev(lambda w: fit.refit(weights=w).coef)(jnp.ones(len(DATA)))
    assert_allclose(slopes @ slopes.T, fit.vcov)


def test_what_needs_a_likelihood_is_refused():
    fit = solve_moments()
    assert np.isnan(fit.loglik)
    assert "Estimating equations" in fit.summary()
    for ask in (
        fit.profile,
        fit.likelihood,
        lambda: fit.test("mean", method="lr"),
        lambda: js.compare(fit, fit),
    ):
        with pytest.raises(js.DataError, match="no likelihood"):
            ask()


def test_saving(tmp_path):
    fit = solve_moments(cluster="centre", small_sample=True)
    fit.save(tmp_path / "fit", include_data=True)
    assert js.load(tmp_path / "fit").summary() == fit.summary()
    opened = js.load(tmp_path / "fit", definitions=[moments])
    assert_allclose(opened.bootstrap(4).coef, fit.bootstrap(4).coef)


@pytest.mark.parametrize("equations", [cox_score, lambda b, d: (d.x - b[0], d.z - b[1])])
def test_incomplete_rows_are_dropped(equations):
    with pytest.warns(js.DataWarning):
        fit = js.solve(equations, ZEROS, DATA.assign(x=DATA.x.mask(DATA.index >= 30)))
    assert_same(fit, js.solve(equations, ZEROS, DATA[:30]))


def logistic(beta, data):
    x = jnp.column_stack([jnp.ones(len(data["z"])), data["z"]])
    return x * (data["status"] - jax.nn.sigmoid(x @ beta))[:, None]


@pytest.mark.parametrize(
    ("equations", "data", "status", "words"),
    [
        (lambda b, d: (d.x - b[0], d.x**2 + b[1] ** 2), DATA, "iteration limit", "no root"),
        (lambda b, d: (d.x - b[0], (d.x < b[1]) - 0.3), DATA, "iteration limit", "jumps"),
        (lambda b, d: (d.x - b.sum(), 2 * (d.x - b.sum())), DATA, "singular", "repeats"),
        (logistic, DATA.assign(status=DATA.status * DATA.z), "diverging", "infinity"),
        (logistic, DATA.assign(status=DATA.status | DATA.z), "diverging", r"'params\[1\]' is div"),
        (lambda b, d: (d.x - b[0], (d.x < b[0]) - b[1]), DATA, "converged", "not smooth"),
    ],
)
def test_trouble_is_a_status_with_a_note(equations, data, status, words):
    with pytest.warns(js.FitWarning) as caught:
        fit = js.solve(equations, ZEROS + 0.5, data)
    assert fit.status == status
    assert len(caught) == len(fit.notes)
    assert any(re.search(words, note) for note in fit.notes)


@pytest.mark.parametrize(
    ("equations", "words"),
    [
        (lambda b, d: d.x - b[0], "each of the 2 free parameters.* gives 1"),
        (lambda b, d: jnp.stack([d.x - b[0], d.z - b[1]]), "rows first"),
        (lambda b, d: ((d.x - b[0]).sum(), d.z - b[1]), "Leave out the sum"),
        (lambda b, d, weights: weights @ (d.x - b[0]), "gives 1"),
        (lambda b, d: None, "must return arrays"),
        (lambda b, d: np.exp(b) - d.x[:, None], "NumPy"),
        (lambda b, d: (d.x - b[0], jnp.log(d.z) - b[1]), "Equation 1.* not finite in"),
        (lambda b, d: (d.x - b[0], d.z - jnp.sqrt(b[1])), "derivatives are not"),
        ("x ~ z", "is a function"),
    ],
)
def test_mistakes_are_named(equations, words):
    with pytest.raises(js.DataError, match=words):
        js.solve(equations, ZEROS, DATA)
