"""Hand-derived fits, the optimisers, and doubtful fits."""

from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxsurv as js
from jaxsurv.core.estimate import Status
from jaxsurv.inference.diagnostics import coarse_quadrature
from jaxsurv.numerics.covariance import error_growth
from tests.contract.cases import clustered_table

NESTED = "Surv(time, status) ~ x + z + (1 | centre/doctor)"
ONE_LEVEL = "Surv(time, status) ~ x + z + (1 | doctor)"


def test_exponential_rates_are_events_over_exposure():
    data = {"t": [1, 2, 3, 4, 5, 7], "d": [1, 1, 0, 1, 0, 0], "x": [0, 0, 0, 1, 1, 1]}
    fit = js.frailty("Surv(t, d) ~ x", data, baseline="exponential")
    assert_allclose(fit.coef["x"], np.log((1 / 16) / (2 / 6)))
    assert_allclose(fit.se["x"], np.sqrt(1 / 2 + 1))
    assert_allclose(fit.loglik, 2 * np.log(2 / 6) + np.log(1 / 16) - 3)


def test_piecewise_rates_are_events_over_exposure():
    data = {"t": [1, 2, 3, 6], "d": [1, 1, 1, 0]}
    fit = js.frailty("Surv(t, d) ~ 1", data, baseline="piecewise", knots=[2])
    assert_allclose(np.exp(fit.tidy().estimate), [2 / 7, 1 / 5])
    assert_allclose(fit.predict(times=[0, 4]).estimate, [1, np.exp(-4 / 7 - 2 / 5)])


def test_separation_names_the_diverging_coefficient():
    data = {"t": [1, 2, 3, 4], "d": [1, 1, 0, 0], "x": [0, 0, 1, 1]}
    with pytest.warns(js.FitWarning, match="'x'.* diverging"):
        fit = js.frailty("Surv(t, d) ~ x", data, baseline="exponential")
    assert (fit.status, fit.converged) == ("diverging", False)


def test_linear_spline_in_log_time_is_the_weibull_model_beyond_its_knots_too():
    formula, data = "Surv(time, status) ~ x + z", clustered_table()
    spline = js.frailty(formula, data, order=2, knots=0)
    weibull = js.frailty(formula, data, baseline="weibull")
    assert_allclose([spline.loglik, *spline.se], [weibull.loglik, *weibull.se], rtol=1e-8)
    times = [1e-4, 5, 100]
    pd.testing.assert_frame_equal(spline.predict(times=times), weibull.predict(times=times))


def test_weibull_fit_to_two_close_failures_solves_the_profile_score():
    time = np.array([5.0, 5.0001, 0.5, 2, 9, 30, 100])
    fit = js.frailty("Surv(t, d) ~ 1", {"t": time, "d": np.arange(7) < 2}, baseline="weibull")

    def score(shape):
        return 1 / shape + np.log(time[:2]).mean() - np.average(np.log(time), weights=time**shape)

    assert_allclose(fit.tidy().estimate[1], brentq(score, 0.01, 10), rtol=1e-6)


@pytest.mark.parametrize("baseline", ["spline", "weibull"])
def test_newton_needs_few_passes_whatever_the_variances(baseline):
    formula = "Surv(time, status) ~ z1 + z2 + z3 + (1 | hospital/physician)"
    config = {
        "generator": "tang2012.nested",
        "replicates": 10,
        "parameters": {"censoring_rate": 1.0},
        "grid": {"theta1": [0.0, 0.3, 2.0]},
        "estimands": {"passes": {"term": "iterations", "truth": 0}},
        "methods": {"fit": {"model": "frailty", "formula": formula, "baseline": baseline}},
    }
    fits = js.study(config).replicates
    assert fits.converged.all()
    assert fits.estimate.mean() < 9


def gapped_table():
    """Nobody fails over a long stretch, so that the best spline is flat there."""
    data = clustered_table()
    return data.assign(time=data.time * np.where(data.time > 3, 1000, 1))


@pytest.mark.filterwarnings("ignore:.*flat stretch:jaxsurv.FitWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"optimizer": "gauss-seidel"},
        {"optimizer": "bfgs"},
        {"optimizer": "lbfgs"},
        {"monotone": "pava"},
        {"monotone": "barrier"},
        pytest.param({"optimizer": "bfgs", "monotone": "barrier"}, marks=pytest.mark.slow),
        pytest.param({"optimizer": "gauss-seidel", "monotone": "pava"}, marks=pytest.mark.slow),
    ],
    ids=lambda options: "-".join(options.values()),
)
@pytest.mark.parametrize("formula", [ONE_LEVEL, pytest.param(NESTED, marks=pytest.mark.slow)])
def test_every_optimiser_reaches_the_same_optimum(formula, options):
    for data in (clustered_table(), gapped_table()):
        newton, other = (
            js.frailty(formula, data, knots=3),
            js.frailty(formula, data, knots=3, **options),
        )
        assert other.status == newton.status
        assert other.converged
        assert_allclose(other.loglik, newton.loglik, atol=1e-6, rtol=0)
        assert_allclose(
            [*other.coef, *other.variances], [*newton.coef, *newton.variances], atol=1e-5
        )
        assert_allclose(other.se, newton.se, atol=1e-5)


def test_flat_stretch_is_a_boundary_that_leaves_other_errors_finite():
    with pytest.warns(js.FitWarning, match="flat stretch"):
        fit = js.frailty(ONE_LEVEL, gapped_table(), knots=[1, 2.9, 10, 30, 100, 300, 3100])
    assert fit.status == "boundary"
    assert (fit.se < 1).all()


def test_variance_at_zero_is_a_boundary_and_gives_the_smaller_model():
    # Copies of one cluster cannot differ, so the likelihood is greatest with no frailty.
    data = pd.concat([clustered_table().head(60).assign(centre=k) for k in range(4)])
    with pytest.warns(js.FitWarning, match="'centre' is zero"):
        nested = js.frailty(NESTED, data)
    smaller = js.frailty("Surv(time, status) ~ x + z + (1 | centre:doctor)", data)
    assert (nested.status, nested.variances["centre"]) == ("boundary", 0)
    assert_allclose([nested.loglik, *nested.coef], [smaller.loglik, *smaller.coef], rtol=1e-7)
    assert_allclose(nested.se, smaller.se, rtol=1e-6)
    assert js.compare(smaller, nested).p_value[1] == 1


def test_inner_labels_may_repeat_across_parents():
    data = clustered_table()
    repeated = data.assign(doctor=np.array(list("abcd"))[data.doctor % 4])
    assert_allclose(
        js.frailty(NESTED, repeated).loglik, js.frailty(NESTED, data).loglik, rtol=1e-12
    )


def test_a_peak_that_a_finer_rule_lacks_is_called_false(x64):
    peak, saddle, free = np.eye(2), np.diag([1.0, -1.0]), np.ones(2, bool)
    assert error_growth(peak, saddle, np.array([True, False])) == pytest.approx(1)
    converged = SimpleNamespace(status=Status.CONVERGED)
    for finer, is_false in ((peak / 2, False), (peak / 9, True), (saddle, True)):
        (note,) = coarse_quadrature(converged, 60, 0.0, 0.0, error_growth(peak, finer, free))
        assert ("may be false" in note) == is_false
        assert note.endswith("nodes=100.")


def test_coarse_quadrature_is_reported():
    with pytest.warns(js.FitWarning, match="too coarse"):
        js.frailty(
            "Surv(time, status) ~ x + (1 | centre)",
            clustered_table(),
            baseline="exponential",
            quadrature="scaled",
            nodes=3,
        )


def test_similar_tables_share_one_program(caplog):
    data = clustered_table()
    js.frailty(NESTED, data)
    with jax.log_compiles():
        fits = [js.frailty(NESTED, data.head(rows)) for rows in (200, 221)]
    assert [fit.nobs for fit in fits] == [200, 221]
    assert "Compiling" not in caplog.text


def test_fit_is_in_double_precision_whatever_the_global_switch():
    data = clustered_table()
    with jax.enable_x64(True):
        wide = js.frailty(NESTED, data)
    assert js.frailty(NESTED, data).loglik == wide.loglik
    assert not jax.config.jax_enable_x64
