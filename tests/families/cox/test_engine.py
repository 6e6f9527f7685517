"""The partial likelihood against its dense definition, and its closed forms against autodiff."""

import jax
import numpy as np
import pytest

from jaxsurv.core.design import Design, Grouping
from jaxsurv.core.runtime import compiled
from jaxsurv.likelihoods.partial import Partial, risk_sets
from jaxsurv.likelihoods.subdistribution import Censoring, subdistribution_sets
from jaxsurv.numerics import platform
from jaxsurv.numerics.risk_sets import RiskSets
from jaxsurv.numerics.running import precise_running_sum, running_sum


def sorted_design(rows=192, *, entry=False, times=9):
    """Two strata with many ties, then padding that holds junk."""
    rng = np.random.default_rng(0)
    stratum, time = np.sort(rng.integers(2, size=rows)), 1.0 + rng.integers(times, size=rows)
    time, mask = time[np.lexsort((time, stratum))], np.arange(rows) < rows - 5
    return Design(
        time=np.where(mask, time, 3.0),
        cause=rng.integers(3, size=rows),
        mask=mask,
        x=rng.normal(size=(rows, 2)),
        entry=np.maximum(time - rng.integers(1, 6, rows), 0) if entry else None,
        weight=rng.uniform(0.5, 2, rows),
        strata=Grouping(stratum * mask, 2),
        is_sorted=True,
    )


def dense_loglik(design, event_weight, eta, ties, lingering):
    """One risk set at a time, straight from the definitions."""
    time, cause, weight = design.time, design.cause, design.weight
    entry = -1 if design.entry is None else design.entry
    total = event_weight @ eta
    for stratum in range(2):
        own = design.mask & (design.strata.code == stratum)

        def uncensored(t, own=own):
            earlier = np.unique(time[own & (time < t)])
            lost = [weight[own & (time == u) & (cause == 0)].sum() for u in earlier]
            return np.prod(1 - np.divide(lost, [weight[own & (time >= u)].sum() for u in earlier]))

        curve = np.array([uncensored(t) for t in time]) if lingering else None
        for t in np.unique(time[own & (event_weight != 0)]):
            share = 1.0 * (own & (entry < t) & (t <= time))
            if lingering:
                share += own * (cause == 2) * (time < t) * uncensored(t) / curve
            risk, tied = share * weight * np.exp(eta), own & (time == t) & (event_weight != 0)
            fractions = np.arange(tied.sum()) / tied.sum() * (ties == "efron")
            sums = risk.sum() - fractions * risk[tied].sum()
            total -= event_weight[tied].mean() * np.log(sums).sum()
    return total


@compiled
def both_ways(design, event_weight, beta, ties, lingering):
    sets, x = risk_sets(design), design.x
    sets = subdistribution_sets(design, sets, 1) if lingering else sets
    partial = Partial.of(sets, event_weight, design.row_weight, ties)
    at = partial.at(x @ beta)

    def slopes(beta):
        jumps = sets.leads * sets.tied(partial.at(x @ beta).steps)
        return jax.grad(partial.loglik)(x @ beta), jumps

    score, (bend, drift) = slopes(beta)[0], jax.jacfwd(slopes)(beta)
    closed = (at.score, at.information_times(x), at.information(x), at.drift(x))
    automatic = (score, -bend, -x.T @ bend, -drift)
    return at.loglik, (*closed, at.score_residuals(x).sum(axis=0)), (*automatic, score @ x)


@pytest.mark.parametrize(
    ("ties", "entry", "lingering"),
    [
        ("efron", False, False),
        ("breslow", False, False),
        ("efron", True, False),
        ("breslow", False, True),
    ],
)
def test_value_and_derivatives_with_event_weights_of_both_signs(ties, entry, lingering):
    design, beta = sorted_design(entry=entry), np.array([0.7, -0.4])
    signed = np.random.default_rng(1).uniform(-0.5, 2, 192) * design.mask * (design.cause == 1)
    loglik, closed, automatic = both_ways(design, signed, beta, ties, lingering)
    expected = dense_loglik(design, signed, design.x @ beta, ties, lingering)
    assert loglik == pytest.approx(expected, rel=1e-12)
    for found, truth in zip(closed, automatic, strict=True):
        np.testing.assert_allclose(found, truth, atol=1e-11)


@pytest.mark.slow
def test_censoring_term_is_the_derivative_of_the_score_in_each_weight():
    """Untied, so the two differ only as a Kaplan-Meier curve does from exp(-Nelson-Aalen)."""

    @compiled
    def terms(design):
        sets, x, weight = risk_sets(design), design.x, design.row_weight
        member = jax.nn.one_hot(1 * (x[:, 0] > 0), 2)

        def evaluated(curve_weight):
            changed = Design(design.time, design.cause, design.mask, x, weight=curve_weight)
            censoring = Censoring.of(changed, sets, member)
            lingering = censoring.risk_sets(sets, design.cause == 2)
            at = Partial.of(lingering, weight * (design.cause == 1), weight).at(x[:, 1])
            return at.score @ x, censoring.score_residuals(at, x, weight)

        slopes, closed = jax.jacrev(evaluated, has_aux=True)(weight)
        return closed, weight[:, None] * slopes.T

    closed, exact = terms(sorted_design(4096, times=10**9))
    assert np.linalg.norm(closed - exact) < 0.05 * np.linalg.norm(exact)


def test_huge_risks_do_not_swamp_other_strata_or_earlier_times():
    @compiled
    def sums(time, stratum, entry, values):
        sets = RiskSets.of(time, time > 0, stratum, entry)
        return sets.sum(values), sets.exposure(1 / values[::-1])

    time, values = np.array([1.0, 2, 3, 4]), np.array([0.1, 0.2, 1e17, 3e17])
    in_strata, _ = sums(time, np.array([0, 0, 1, 1]), None, values)
    entering, exposure = sums(time, None, np.array([0.0, 0, 2, 2]), values)
    np.testing.assert_allclose([in_strata, entering], [[0.3, 0.2, 4e17, 3e17]] * 2, rtol=1e-14)
    np.testing.assert_allclose(exposure, [1 / 3e17, 4 / 3e17, 5, 15], rtol=1e-14)


def test_running_sums_are_the_same_on_other_devices():
    def sums(values, restart):
        return running_sum(values, restart, reverse=True), sum(precise_running_sum(values, restart))

    values, restart = np.arange(14.0).reshape(7, 2), np.arange(7) % 3 == 0
    on_cpu = compiled(sums)(values, restart)
    with platform.targeting("gpu"):
        np.testing.assert_array_equal(compiled(sums)(values, restart), on_cpu)
    np.testing.assert_array_equal(on_cpu[1][:, 0], [0, 2, 6, 6, 14, 24, 12])
