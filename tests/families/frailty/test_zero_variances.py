"""A likelihood with one peak at a variance of zero and another further out."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.core.runtime import compiled
from jaxsurv.families.frailty.likelihood import marginal_likelihood
from jaxsurv.numerics.optimize import optimize
from tests.families.frailty.brute_force import simulated

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
PLAIN = "Surv(time, status) ~ x"
GAMMA = {"baseline": "weibull", "distribution": "gamma"}


class OwnGamma(js.FrailtyLaw):
    """With its derivatives in closed form, since the series for 161 events is slow."""

    whole_counts = False
    log_variance: jax.Array = -1.0

    def log_laplace(self, s):
        return -jnp.log1p(jnp.exp(self.log_variance) * s) / jnp.exp(self.log_variance)

    def log_derivative(self, count, rate, most):
        variance = jnp.exp(self.log_variance)
        moment = jnp.sum(
            jnp.log1p(variance * np.arange(161)) * (np.arange(161) < count[:, None]), 1
        )
        return moment + self.log_laplace(rate) - count * jnp.log1p(variance * rate)


def lopsided(seed):
    """One cluster `g` of 161 rows and 39 singletons, which `a` takes in pairs."""
    rng, g = np.random.default_rng(seed), np.maximum(np.arange(200) - 160, 0)
    x, frailty = rng.normal(size=200), rng.gamma(2, 0.5, 40)[g]
    failure = (rng.exponential(size=200) / (frailty * np.exp(0.5 * x))) ** (1 / 1.3)
    time = np.minimum(failure, rng.uniform(0, 4, 200))
    columns = {"time": time, "status": 1 * (time == failure), "x": x}
    return pd.DataFrame(columns | {"g": g, "a": (g + 1) // 2})


@pytest.mark.parametrize(
    ("term", "options"),
    [
        ("(1 | g)", GAMMA),
        ("(1 | a/g)", {"baseline": "weibull"}),
        pytest.param("(1 | g)", {"baseline": "weibull"}, marks=slow),
        pytest.param("(1 | g)", {"baseline": "weibull", "aft": True}, marks=slow),
        pytest.param("(1 | g)", {"distribution": "inverse-gaussian"}, marks=slow),
        pytest.param("(1 | g)", GAMMA | {"distribution": "positive-stable"}, marks=slow),
        pytest.param("(1 | g)", GAMMA | {"distribution": OwnGamma()}, marks=slow),
        pytest.param("(1 | g)", GAMMA | {"optimizer": "bfgs"}, marks=slow),
        pytest.param("(1 | g)", GAMMA | {"reml": True}, marks=slow),
        pytest.param("(1 + x | g)", {"baseline": "weibull"}, marks=slow),
    ],
)
def test_no_fit_with_a_variance_at_zero_is_higher(term, options):
    others = {"(1 | a/g)": ["(1 | a)", "(1 | g)"], "(1 + x | g)": ["(1 | g)"]}.get(term, [])
    plain = {name: value for name, value in options.items() if name != "distribution"}
    # A user's law has no point at which its variance is exactly zero.
    error = 1e-4 if isinstance(options.get("distribution"), OwnGamma) else 1e-7
    # On most of these, one climb from a moderate variance ends on the lower peak.
    for seed in (19, 21, 28, 43, 79, 85, 94, 140, 155, 180, 181, 226):
        data = lopsided(seed)
        fit = js.frailty(f"{PLAIN} + {term}", data, **options)
        assert fit.converged or error > 1e-7, seed
        for smaller in (PLAIN, *(f"{PLAIN} + {other}" for other in others)):
            assert fit.loglik > js.frailty(smaller, data, **plain).loglik - error, (seed, smaller)


@slow
def test_nor_is_a_cure_model_without_its_cluster_effect():
    for seed in (19, 21, 28, 43, 79, 155, 180, 226):
        fit, plain = (
            js.cure(PLAIN + term, lopsided(seed), form="no-cure", incidence="~ 1")
            for term in (" + (1 | g)", "")
        )
        assert fit.loglik > plain.loglik - 1e-7, seed


def test_a_clear_variance_costs_one_more_pass_and_no_more_call_sites():
    job = js.frailty.plan(f"{PLAIN} + z + (1 | g)", simulated(), **GAMMA)
    sites, passes = [], []

    @compiled
    def iterations(estimator, design):
        solution = estimator.start(design)
        problem = marginal_likelihood(solution, solution.rows(design)).problem()

        def counted(point):
            sites.append(1)
            jax.debug.callback(lambda _: passes.append(1), point)
            return problem.expand(point)

        return optimize(problem._replace(expand=counted)).iterations

    reported = iterations(job.estimator, job.data.design)
    jax.effects_barrier()
    assert (len(sites), len(passes)) == (1, reported + 1)
