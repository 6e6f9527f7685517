"""Correlated frailties on several causes' subdistribution hazards."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.families.cox_frailty.conftest import COMPETING

pytestmark = pytest.mark.xdist_group("cox_frailty")

JOINT = {"hazard": "subdistribution", "covariance": "unstructured"}


def incidences(key, clusters=64, size=8, variance=0.4, covariance=0.2):
    """F_k(t) = 1 - exp(-0.2 t exp(x beta_k + v_k)) up to time 1, with beta = (0.5, -0.5).

    The two rarely total more than one, and cause 2 then gives way.
    """
    keys, cluster = jax.random.split(key, 4), jnp.arange(clusters * size) // size
    sigma = covariance + (variance - covariance) * jnp.eye(2)
    effects = jax.random.multivariate_normal(keys[0], jnp.zeros(2), sigma, (clusters,))
    x, u = (
        1.0 * jax.random.bernoulli(keys[1], 0.5, cluster.shape),
        jax.random.uniform(keys[2], cluster.shape),
    )
    rates = 0.2 * jnp.exp(effects[cluster] + jnp.outer(x, jnp.array([0.5, -0.5])))
    first, second = -jnp.log1p(-u) / rates[:, 0], -jnp.log(u) / rates[:, 1]
    failure = jnp.where(first < 1, first, second)
    end = jnp.minimum(3 * jax.random.uniform(keys[3], cluster.shape), 1.0)
    cause = jnp.where(failure < end, 2 - (first < 1), 0)
    return {"time": jnp.minimum(failure, end), "cause": cause, "x": x, "cluster": cluster}


@pytest.fixture(scope="module")
def independent(data):
    return js.cox_frailty(COMPETING, data, hazard="subdistribution", covariance="independent")


def test_independent_effects_give_the_separate_fits(data, independent):
    total, new = 0.0, data[:2]
    for k, cause in enumerate((1, 2)):
        fit = js.cox_frailty(COMPETING, data, hazard="subdistribution", cause=cause)
        np.testing.assert_allclose(independent.coef[cause], fit.coef, atol=1e-6)
        np.testing.assert_allclose(independent.se[cause], fit.se, atol=1e-6)
        assert independent.variances.iloc[k] == pytest.approx(fit.variances.iloc[0], abs=1e-5)
        for frailty in ("marginal", "cluster"):
            found, expected = (
                one.predict(new, [2, 5], kind="incidence", frailty=frailty)
                for one in (independent, fit)
            )
            np.testing.assert_allclose(found[found.cause == cause], expected, atol=1e-5)
        total += fit.loglik
    assert independent.loglik == pytest.approx(total, abs=1e-6)
    # What raises one incidence lowers the other, in the estimates' errors too.
    assert independent.vcov.loc[(1, "x"), (2, "x")] < 0


def test_what_needs_a_likelihood_or_a_whole_distribution_is_refused(data, independent):
    attempts = {
        "not independent": (independent.profile, independent.likelihood),
        "more than one": (independent.simulate,),
        "no curve for all causes": (independent.predict, independent.quantiles),
        "one cause at a time": (lambda: independent.standardize({"z": [0, 1]}, [5], "incidence"),),
        "single random term": (
            lambda: js.cox_frailty(f"{COMPETING} + (1 | doctor)", data, **JOINT),
        ),
    }
    for message, calls in attempts.items():
        for call in calls:
            with pytest.raises(js.DataError, match=message):
                call()
    with pytest.warns(js.DataWarning, match="incidences total up to"):
        independent.predict(data[:1], [20], kind="incidence", frailty=2.0)


@pytest.mark.slow
def test_without_censoring_the_causes_are_strata_in_which_other_failures_stay(data):
    failed, sigma = data[data.cause > 0], np.array([[0.5, 0.2], [0.2, 0.3]])
    formula = "Surv(time, cause, censored=0) ~ x + (1 | centre)"
    joint = js.cox_frailty(formula, failed, variances={"centre": sigma}, **JOINT)

    rows = pd.concat([failed.assign(of=k, one=1 * (k == 1), two=1 * (k == 2)) for k in (1, 2)])
    rows["time"] = np.where(rows.cause == rows.of, rows.time, 1e3)
    formula = "Surv(time, cause == of) ~ x:one + x:two + strata(of) + (0 + one + two | centre)"
    stacked = js.cox_frailty(formula, rows, variances={"centre": sigma})
    np.testing.assert_allclose(joint.coef, stacked.coef, atol=1e-6)
    effects = (np.sort(fit.random_effects().estimate) for fit in (joint, stacked))
    np.testing.assert_allclose(*effects, atol=1e-6)


@pytest.mark.slow
def test_the_correlation_owes_nothing_to_the_competition_of_causes(x64):
    """Without the correction for that, this correlation of 0.5 is estimated as about zero."""
    data = pd.DataFrame(incidences(jax.random.key(0), clusters=1500))
    fit = js.cox_frailty(
        "Surv(time, cause) ~ x + (1 | cluster)", data, solver="sparse", tolerance=1e-2, **JOINT
    )
    table = fit.tidy()
    assert (abs(table.estimate - [0.5, -0.5, 0.4, 0.4, 0.5]) < 3 * table.std_error).all()
    assert table.std_error.iloc[-1] < 0.1
