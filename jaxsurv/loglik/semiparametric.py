"""Likelihoods over risk sets, which need no baseline hazard."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsurv.components.covariance import Unstructured
from jaxsurv.core.design import Design, Grouping
from jaxsurv.core.errors import DataError, check_choice, check_count
from jaxsurv.data.formula.values import namespace
from jaxsurv.data.ordering import merged_times
from jaxsurv.data.outcome import TIE_TOLERANCE, check_tie_tolerance
from jaxsurv.families.cox_frailty.estimator import CoxFrailtyEstimator
from jaxsurv.families.cox_frailty.options import choose_spans
from jaxsurv.families.cox_frailty.score import METHODS
from jaxsurv.families.cox_frailty.terms import FrailtyTerm
from jaxsurv.likelihoods.partial import TIES, Partial, risk_sets
from jaxsurv.likelihoods.subdistribution import Censoring
from jaxsurv.loglik.arguments import Arguments, transformable
from jaxsurv.numerics.implicit import held

_MOST_CODE = 2**30

_adjusted_loglik = eqx.filter_jit(CoxFrailtyEstimator.adjusted_loglik)


@transformable
def partial(
    eta: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    *,
    entry: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    event_weights: ArrayLike | None = None,
    ties: str = "efron",
    tie_tolerance: float = TIE_TOLERANCE,
) -> Float[Array, ""]:
    """Cox's log partial likelihood, as `jaxsurv.cox` maximises it. Without ties it is

        sum over events i of  e_i (eta_i - log sum over j at risk of w_j exp(eta_j))

    Args:
        eta: The log relative hazard: (rows,), or (rows, causes) for cause-specific hazards.
        time: The end of follow-up.
        event: 0 for a censored row and 1 for an event, or else its cause, from 1.
        entry: A row is at risk when entry < t <= time.
        strata: Labels. Each stratum has its own risk sets.
        weights: The w, which are not negative.
        event_weights: The e, which may be negative; by default `weights`. An event is left out if
            its risk set has no weight.
        ties: "efron" or "breslow". Efron's rule counts the tied events whose e is not zero.
        tie_tolerance: Times that differ by less than this share of the mean time are tied.
    """
    check_choice("ties", ties, TIES)
    read = Arguments()
    design = _design(read, eta, time, event, entry, strata, weights, tie_tolerance)
    if event_weights is not None:
        design = replace(design, extra={"event": read.column("event_weights", event_weights)})
    return read.result(_partial(_sorted(design), ties))


@transformable
def subdistribution(
    eta: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    *,
    cause: int = 1,
    strata: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    censoring_by: ArrayLike | None = None,
    events_first: bool = False,
    tie_tolerance: float = TIE_TOLERANCE,
) -> Float[Array, ""]:
    """The log pseudo-likelihood of Fine and Gray (1999), as `jaxsurv.fine_gray` maximises it.

    It is Breslow's partial likelihood for `cause`, in which a row that failed from another cause at
    s stays at risk at t with the weight G(t-) / G(s-). G is the Kaplan-Meier curve of censoring.

    Args:
        eta: The log relative subdistribution hazard, one for each row.
        event: 0 for a censored row, or its cause, from 1.
        strata: Labels. Each stratum has its own risk sets and its own G.
        weights: Case weights. They enter G too, and derivatives follow them there.
        censoring_by: Labels of groups that each have their own G.
        events_first: Whether a failure leaves G's risk set before a censoring at the same time.
    """
    check_choice("events_first", events_first, (False, True))
    cause, read = check_count("cause", cause, 1, _MOST_CODE), Arguments()
    design = _design(read, eta, time, event, None, strata, weights, tie_tolerance, competing=True)
    if censoring_by is not None:
        design = replace(design, groups=(read.grouping("censoring_by", censoring_by),))
    return read.result(_subdistribution(_sorted(design), cause, events_first))


@transformable
def hierarchical(
    eta: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    groups: Any,
    variances: Any,
    *,
    entry: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    ties: str = "breslow",
    restricted: ArrayLike | None = None,
    slopes: Sequence[ArrayLike | None] | None = None,
    nested: bool = True,
    distribution: str = "lognormal",
    subdistribution: int | None = None,
    solver: str = "dense",
    tie_tolerance: float = TIE_TOLERANCE,
) -> Float[Array, ""]:
    """The adjusted profile h-likelihood of `jaxsurv.cox_frailty` (Ha, Lee and Song 2001).

        p_v = h - log det (H / 2 pi) / 2,    h = partial(eta + z'v) + log density of v

    at the effects v that maximise h, where H is minus its Hessian in them. Derivatives follow that
    mode. The arguments that are not listed are those of `partial`.

    Args:
        eta: The linear predictor without the random effects: (rows,) or (rows, causes).
        groups: A list with each level's integer codes, outermost first.
        variances: For each level, a variance, or the covariance matrix of a cluster's effects: its
            intercept and then its slopes, once if the causes share them or else cause by cause.
        weights: Case weights: a row counts that many times within its cluster.
        restricted: Covariates, (rows, terms), whose coefficients are integrated out together with
            v. That gives p_{beta,v}, in which `eta` is an offset.
        slopes: For each level, None or the covariates that have random slopes.
        nested: Whether a code counts within the level before it. If not, levels may be crossed.
        distribution: "lognormal", or "gamma" for frailties exp(v) of mean one. One level of those
            is integrated exactly, as by method="ML".
        subdistribution: A cause. The hazard is then Fine and Gray's for it, with `event` as in
            `jaxsurv.loglik.subdistribution`.
        solver: "dense", "sparse" or "auto", as in `jaxsurv.cox_frailty`.
    """
    check_choice("ties", ties, TIES)
    check_choice("nested", nested, (False, True))
    check_choice("distribution", distribution, ("lognormal", "gamma"))
    read, competing, gamma = Arguments(), subdistribution is not None, distribution == "gamma"
    if competing and entry is not None:
        raise DataError("A subdistribution hazard cannot have entry times.")
    design = _design(read, eta, time, event, entry, strata, weights, tie_tolerance, competing)
    causes = tuple(range(1, design.n_causes + 1))
    if competing:
        causes = (check_count("subdistribution", subdistribution, 1, _MOST_CODE),)
    if restricted is not None:
        design = replace(
            design, x=read.finite("restricted", read.columns("restricted", restricted))
        )

    levels = _with_slopes(read, read.levels(groups, nested=nested), slopes)
    factors = tuple(map(jnp.atleast_2d, read.factors("variances", variances, len(levels))))
    for level, factor in zip(levels, factors, strict=True):
        _check_size(len(factor), level, len(causes), gamma)
    terms = tuple(FrailtyTerm(Unstructured(len(factor))) for factor in factors)
    design = _sorted(replace(design, groups=levels))
    count = design.strata.size if design.strata else 0
    spans, _ = choose_spans(solver, design, count, terms, len(causes))
    method = METHODS["ML" if gamma and len(terms) == 1 else "PPL"]
    estimator = CoxFrailtyEstimator(terms, causes, method, gamma, ties, competing, spans=spans)
    design = replace(design, offset=design.offset.T)  # type: ignore[union-attr]
    value = _adjusted_loglik(estimator, design, None, factors, restricted=restricted is not None)
    return read.result(value)


@eqx.filter_jit
def _partial(design: Design, ties: str) -> Float[Array, " causes"]:
    sets, weight = risk_sets(design), design.row_weight
    event_weight = weight
    if design.extra:
        event_weight = jnp.where(sets.sum(1.0 * (weight > 0)) > 0, design.extra["event"], 0.0)

    def of_cause(cause: Array, eta: Any) -> Array:
        return Partial.of(sets, event_weight * (design.cause == cause), weight, ties).loglik(eta)

    return jax.vmap(of_cause, (0, 1))(1 + jnp.arange(design.n_causes), design.offset)


@eqx.filter_jit
def _subdistribution(design: Design, cause: int, events_first: bool) -> Float[Array, ""]:
    sets, weight, is_of_cause = risk_sets(design), design.row_weight, design.cause == cause
    member = next((jax.nn.one_hot(by.code, by.size) for by in design.groups), None)
    censoring = Censoring.of(design, sets, member, events_first=events_first)
    sets = censoring.risk_sets(sets, design.event & ~is_of_cause)
    return Partial.of(sets, weight * is_of_cause, weight).loglik(jnp.ravel(design.offset))  # type: ignore[arg-type]


def _design(
    read: Arguments,
    eta: Any,
    time: Any,
    event: Any,
    entry: Any,
    strata: Any,
    weights: Any,
    tolerance: float,
    competing: bool = False,
) -> Design:
    """Still unsorted, with `eta` for its offset: one column for each cause that has a hazard."""
    time = read.column("time", time)
    eta = read.finite("eta", read.columns("eta", eta))
    if not eta.shape[1] or (competing and eta.shape[1] > 1):
        raise DataError(f"eta must have one value for each row, not the shape {eta.shape}.")
    if entry is not None:
        entry = read.column("entry", entry)
        read.require(entry < time, "time must be later than entry")
    time, entry = merged_times(held(time), held(entry), check_tie_tolerance(tolerance))
    return Design(
        time=time,
        cause=read.causes(event, None if competing else eta.shape[1]),
        mask=np.ones(read.rows, bool),  # type: ignore[arg-type]
        x=np.zeros((read.rows, 0)),  # type: ignore[arg-type]
        entry=entry,
        weight=read.weights(weights),
        offset=eta,
        strata=None if strata is None else read.grouping("strata", strata),
        n_causes=eta.shape[1],
    )


def _sorted(design: Design) -> Design:
    keys = (design.time,) if design.strata is None else (design.time, design.strata.code)
    order = namespace(*keys).lexsort(keys)
    moved = jax.tree.map(lambda a: namespace(a, order).asarray(a)[order], design)
    return replace(moved, is_sorted=True)


def _with_slopes(read: Arguments, levels: list[Grouping], slopes: Any) -> tuple[Grouping, ...]:
    slopes = [None] * len(levels) if slopes is None else slopes
    if not isinstance(slopes, list | tuple) or len(slopes) != len(levels):
        raise DataError(f"slopes must be a list with an entry for each level ({len(levels)}).")
    return tuple(
        level
        if columns is None
        else level.with_effects(read.finite("slopes", read.columns("slopes", columns)), True)
        for level, columns in zip(levels, slopes, strict=True)
    )


def _check_size(size: int, level: Grouping, causes: int, gamma: bool) -> None:
    columns = 1 if level.slopes is None else 1 + level.slopes.shape[1]
    if gamma and max(size, columns) > 1:
        raise DataError("A gamma frailty has one variance for each level, and no slopes.")
    if size not in (columns, causes * columns):
        raise DataError(
            f"An entry of variances is for {size} effects, but that level's intercept and slopes "
            f"make {columns}"
            + f", or {causes * columns} if each cause has its own" * (causes > 1)
            + "."
        )
