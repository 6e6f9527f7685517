"""Likelihoods of hazards that the user supplies, row by row."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jaxtyping import Array, ArrayLike, Float

from jaxsurv.components.laws import Gamma
from jaxsurv.core.design import UNKNOWN_CAUSE, Grouping
from jaxsurv.core.errors import DataError, check_choice, check_count
from jaxsurv.families.cure.likelihood import CERTAIN, surviving, with_outcome
from jaxsurv.families.frailty.conditional import Rows
from jaxsurv.families.frailty.effects.lognormal import LognormalFrailties
from jaxsurv.families.frailty.effects.lognormal_integral import log_integrals
from jaxsurv.families.frailty.totals import cluster_totals
from jaxsurv.families.missing_cause.full_likelihood import unknown_cause_loglik
from jaxsurv.likelihoods.normal_effects import MOST_NODES, check_grid
from jaxsurv.loglik.arguments import Arguments, transformable
from jaxsurv.loglik.quadrature import log_marginals

# The integrals take the log of a cluster's hazard. This stands for zero, and keeps the slope there.
_NO_HAZARD = 1e-13


@transformable
def frailty(
    log_hazard: ArrayLike,
    cumulative_hazard: ArrayLike,
    event: ArrayLike,
    groups: Any,
    variances: Any,
    *,
    nodes: int = 10,
    weights: ArrayLike | None = None,
    distribution: str = "lognormal",
    total: bool = True,
) -> Float[Array, "*clusters"]:
    """The marginal log-likelihood with nested frailties, as `jaxsurv.frailty` maximises it.

        sum over clusters of  log E prod_i (h_i exp(u_i))^d_i exp(-H_i exp(u_i))

    Here u_i is the sum of row i's normal effects, one from each level (Tang 2012).

    Args:
        log_hazard: log h at each row's time, with no frailty: (rows,), or (rows, causes) for causes
            that share their frailties. Only an event's own is read.
        cumulative_hazard: H over the time at risk, in the same shape. After a late start it is
            H(stop) - H(start).
        event: 0 for a censored row and 1 for an event, or else its cause, from 1.
        groups: A list with each level's integer codes, outermost first. A code counts within the
            level before it.
        variances: One for each level.
        nodes: Of the adaptive Gauss-Hermite rule, for each level. One is Laplace's approximation;
            with three levels or more it takes at least three.
        weights: Frequency weights: a row counts that many times within its cluster.
        distribution: "lognormal", or "gamma" for one level of frailties exp(u) of mean one.
        total: False gives each outermost cluster's term, in the order of their codes.
    """
    check_choice("distribution", distribution, ("lognormal", "gamma"))
    nodes, read = check_count("nodes", nodes, 1, MOST_NODES), Arguments()
    log_hazard, cumulative, cause, _ = _hazards(read, log_hazard, cumulative_hazard, event)
    levels = read.levels(groups)
    sd = read.factors("variances", variances, len(levels))
    if any(entry.ndim for entry in sd):
        raise DataError("variances must be numbers. For a covariance matrix, use js.integrate.")
    if distribution == "gamma" and len(levels) > 1:
        raise DataError("A gamma frailty has one level. To nest, use distribution='lognormal'.")
    if len(levels) > 2:
        check_grid(levels[-1].size, len(levels), nodes)
    rows = log_hazard.sum(axis=1), cumulative.sum(axis=1), cause > 0, read.weights(weights)
    return read.result(_frailty(*rows, levels, sd, nodes, distribution == "gamma"), total)


@transformable
def cure(
    log_odds: ArrayLike,
    log_hazard: ArrayLike,
    cumulative_hazard: ArrayLike,
    event: ArrayLike,
    *,
    entry_hazard: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    total: bool = True,
) -> Float[Array, "*rows"]:
    """The log-likelihood of a mixture cure model, as `jaxsurv.cure` maximises it (Tan 2010).

        S = p_cured + sum_j p_j exp(-H_j) if censored,    p_j h_j exp(-H_j) for a failure from j

    Args:
        log_odds: log(p_j / p_cured), so that a positive value means *less* likely to be cured:
            (rows,), or (rows, causes). One number stands for every row and cause.
        log_hazard: log h_j at each row's time, of those bound to fail from j, in the same shape.
            Only an event's own is read.
        cumulative_hazard: Their H_j, from time zero. Infinity means that none of them is left.
        event: 0 for a censored row and 1 for an event, or else its cause, from 1.
        entry_hazard: H_j at a delayed entry. The row's likelihood is divided by S there.
        weights: Each multiplies its row's term.
        total: False gives each row's term.
    """
    read = Arguments()
    log_hazard, cumulative, cause, _ = _hazards(read, log_hazard, cumulative_hazard, event)
    if jnp.isscalar(log_odds) and not isinstance(log_odds, str):
        log_odds = log_odds * np.ones(cumulative.shape)
    log_odds = read.finite("log_odds", read.columns("log_odds", log_odds, cumulative))
    before = np.zeros(cumulative.shape)
    if entry_hazard is not None:
        before = read.columns("entry_hazard", entry_hazard, cumulative)
        is_within = (before >= 0) & (before <= cumulative)
        read.require(is_within, "entry_hazard must be from 0 to cumulative_hazard")
    fates = jnp.pad(log_odds.T, ((0, 1), (0, 0)))
    entered, left = (
        surviving(fates, jnp.minimum(h.T, np.exp(CERTAIN))) for h in (before, cumulative)
    )
    values = logsumexp(with_outcome(left, log_hazard.T, cause), axis=0) - logsumexp(entered, axis=0)
    return read.result(read.weights(weights) * values, total)


@transformable
def unknown_cause(
    log_hazard: ArrayLike,
    cumulative_hazard: ArrayLike,
    event: ArrayLike,
    *,
    unknown: int = UNKNOWN_CAUSE,
    weights: ArrayLike | None = None,
    total: bool = True,
) -> Float[Array, "*rows"]:
    """The log-likelihood of competing risks with some causes missing at random (Tang 2012).

        log h_j for a failure from j, or log sum_j h_j for one of unknown cause;  less sum_j H_j

    `jaxsurv.missing_cause` maximises it with method="ml" and a smooth baseline.

    Args:
        log_hazard: Each cause's log h_j at each row's time, (rows, causes).
        cumulative_hazard: Each H_j over the time at risk, in the same shape.
        event: 0 for a censored row, its cause from 1, or `unknown`.
        unknown: The code of a failure whose cause is not known.
        weights: Each multiplies its row's term.
        total: False gives each row's term.
    """
    unknown, read = check_count("unknown", unknown, -(2**30), 2**30), Arguments()
    log_hazard, cumulative, _, possible = _hazards(
        read, log_hazard, cumulative_hazard, event, unknown
    )
    values = unknown_cause_loglik(log_hazard, cumulative, possible)
    return read.result(read.weights(weights) * values, total)


def _hazards(
    read: Arguments, log_hazard: Any, cumulative_hazard: Any, event: Any, unknown: int | None = None
) -> tuple[Array, Array, Array, Array]:
    """Both by row and cause, each row's code, and its possible causes; log h is zero for others."""
    log_hazard = read.columns("log_hazard", log_hazard)
    cumulative = read.columns("cumulative_hazard", cumulative_hazard, log_hazard)
    count = log_hazard.shape[1]
    if unknown is not None and 0 <= unknown <= count:
        raise DataError(f"unknown={unknown} is the code of censoring or of one of {count} causes.")
    cause = read.causes(event, count, unknown)
    possible = cause[:, None] == np.arange(1, count + 1)
    if unknown is not None:
        possible |= cause[:, None] == unknown
    read.require(cumulative >= 0, "cumulative_hazard must not be negative or missing")
    read.require((log_hazard < np.inf) | ~possible, "log_hazard must be a number for each event")
    return jnp.where(possible, log_hazard, 0.0), cumulative, cause, possible


@eqx.filter_jit
def _frailty(
    log_hazard: Array,
    cumulative: Array,
    event: Array,
    weight: Array,
    levels: list[Grouping],
    sd: list[Array],
    nodes: int,
    gamma: bool,
) -> Float[Array, " clusters"]:
    everyone, leaves = jnp.ones(event.size, bool), levels[-1]
    rows = Rows(
        None, event, everyone, jnp.zeros((event.size, 0)), groups=tuple(levels), weight=weight
    )
    rows = LognormalFrailties(len(levels)).grouped(rows, everyone)
    cumulative *= weight
    cumulative += jnp.where(leaves.sum(cumulative) == 0, _NO_HAZARD, 0.0)[leaves.code]
    totals = cluster_totals(cumulative, rows)
    count, log_rate, filled, _ = totals
    if gamma:
        integrals = jnp.where(filled, Gamma(sd[0]).log_derivative(count, jnp.exp(log_rate)), 0.0)
    elif len(levels) <= 2:
        integrals = log_integrals(totals, jnp.stack(sd), "adaptive", nodes)
    else:  # The innermost clusters' totals stand in for the rows.

        def given(*effects: Array) -> Array:
            return count * sum(effects) - jnp.exp(log_rate + sum(effects))

        above = [leaves.parents(level, everyone) for level in levels]
        integrals = log_marginals(given, above, sd, nodes, filled)
    return levels[0].sum(weight * log_hazard) + integrals
