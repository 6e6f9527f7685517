"""Cure models with one or more causes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsurv.components.baseline import Baseline
from jaxsurv.core.errors import DataError, check_choice, check_count, listing
from jaxsurv.data.covariates import INTERCEPT, Covariates
from jaxsurv.data.formula.parser import parse
from jaxsurv.data.outcome import TIE_TOLERANCE
from jaxsurv.data.prepare import Part, Prepared, prepare
from jaxsurv.data.supports import Supports
from jaxsurv.families.cure.bounded import BoundedEstimator
from jaxsurv.families.cure.estimator import MixtureEstimator
from jaxsurv.families.cure.hypotheses import cause_number
from jaxsurv.families.cure.parameters import CureParameters, Restrictions
from jaxsurv.families.cure.report import BoundedFit, CureFit, StepCureFit
from jaxsurv.families.cure.semiparametric import CoxCureEstimator
from jaxsurv.families.cure.starts import start_favouring, usual_starts
from jaxsurv.fitting.baselines import choose_baseline
from jaxsurv.fitting.job import Job, model
from jaxsurv.fitting.penalties import with_penalty
from jaxsurv.likelihoods.normal_effects import MOST_NODES, check_grid

MOST_CAUSES, MOST_STARTS, MOST_PARAMETERS = 20, 200, 1_000

# On starts times rows times fates, and for a step latency times parameters too.
MOST_CELLS = 200_000_000

_SMOOTH = ("exponential", "weibull", "gamma", "piecewise", "spline", "tang-spline")


@model
def cure(
    formula: str,
    data: Any,
    *,
    incidence: str | None = None,
    latency: str | Baseline = "weibull",
    form: str = "interior",
    reference: Any = None,
    shape: str | None = None,
    knots: Any = None,
    order: int = 4,
    by_cause: bool | None = None,
    latency_intercept: bool = True,
    effect_on: str = "latency",
    nodes: int = 10,
    method: str = "direct",
    starts: int | None = None,
    long_tail: Any = None,
    weights: Any = None,
    tie_tolerance: float = TIE_TOLERANCE,
    max_iterations: int | None = None,
    penalty: Callable | None = None,
    missing: str = "drop",
) -> Job[CureFit]:
    """A mixture of subjects who are cured and subjects bound to fail from each cause (Tan 2010).

        S(t | x, y) = p_cured(y) + sum_j p_j(y) S_j(t | x),   log(p_j / p_cured) = y'b_j

    Args:
        formula: The outcome and the latency's covariates x, as in "Surv(time, cause) ~ age". It may
            have delayed entry, an `offset()`, and one random intercept `(1 | g)`.
        incidence: The covariates y, as in "~ age + sex"; by default those of the latency.
        latency: "exponential", "weibull", "piecewise", "spline" or your own `Baseline`, with
            proportional hazards; "gamma", with covariates on the log rate; "cox", with unspecified
            baselines; or "bounded", which is no mixture but a Cox model with a bounded baseline.
        form: "interior", as above. In the "boundary" form the log odds are against a `reference`
            cause, and the cured have constant odds gamma >= 0. In "no-cure", gamma is zero.
        reference: By default the last cause.
        shape: Covariates for the log shape of a Weibull or gamma latency.
        knots: Of a spline or piecewise latency, common to all causes; see `jaxsurv.frailty`.
        by_cause: Whether each cause has its own latency; by default yes, unless it is "bounded".
        latency_intercept: False holds the log rate at zero where the covariates are zero.
        effect_on: What the cluster effect shifts, for all causes alike: "latency" or "incidence".
        nodes: Of the adaptive quadrature over the cluster effect.
        method: "direct" is Newton's method on the likelihood; "em" reaches the same maximum.
        starts: How many to run, of which the best is kept.
        long_tail: A cause. In place of the usual starts, run the one that gives it the long
            survivors, to look at that mode whether or not it is the highest.
        weights: Frequency weights: a column name, or one number per row.
        tie_tolerance: For "cox" and "bounded"; see `jaxsurv.cox`.
        penalty: A JAX function of the parameters, to subtract from the log-likelihood, such as
            `lambda params: jnp.sum(params["coef"] ** 2)`.
        missing: "drop" leaves out incomplete rows with a warning; "raise" refuses them.
    """
    if not isinstance(latency, Baseline):
        check_choice("latency", latency, (*_SMOOTH, "cox", "bounded"))
    name = latency if isinstance(latency, str) else type(latency).__name__
    is_smooth, is_bounded = name not in ("cox", "bounded"), name == "bounded"
    check_choice("form", form, ("interior", "boundary", "no-cure"))
    check_choice("method", method, ("direct", "em"))
    check_choice("effect_on", effect_on, ("latency", "incidence"))
    check_choice("by_cause", by_cause, (None, True, False))
    check_choice("latency_intercept", latency_intercept, (True, False))
    nodes = check_count("nodes", nodes, 1, MOST_NODES)
    if max_iterations is not None:
        max_iterations = check_count("max_iterations", max_iterations, 1, 1_000_000)
    _refuse(
        f"latency={name!r}",
        {
            "penalty=": is_bounded and penalty is not None,
            "incidence=": is_bounded and incidence is not None,
            "starts=": is_bounded and starts is not None,
            "long_tail=": not is_smooth and long_tail is not None,
            f"form={form!r}": not is_smooth and form != "interior",
            "method='em'": not is_smooth and method == "em",
            "knots= or order=": not is_smooth and (knots is not None or order != 4),
            "by_cause=False": name == "cox" and by_cause is False,
            "shape=": shape is not None and name not in ("weibull", "gamma"),
            "latency_intercept=False": not latency_intercept and name not in _SMOOTH[:3],
            "tie_tolerance=": is_smooth and tie_tolerance not in (0, TIE_TOLERANCE),
        },
    )
    _refuse("form='interior'", {"reference=": form == "interior" and reference is not None})
    if incidence is not None and parse(incidence, outcome=False).random:
        raise DataError("Put the random term in the main formula, and give effect_on='incidence'.")

    parts = {} if incidence is None else {"incidence": Part(incidence)}
    parts |= {} if shape is None else {"shape": Part(shape, intercept=False)}
    supports = Supports(
        f"cure with latency={name!r}", causes=True, entry=True, offset=True, random=int(is_smooth)
    )
    prepared = prepare(
        formula,
        data,
        supports,
        weights=weights,
        parts=parts,
        sort=not is_smooth,
        tie_tolerance=0.0 if is_smooth else tie_tolerance,
        missing=missing,
        penalised=penalty is not None,
    )
    if incidence is None:
        prepared = _with_default_incidence(prepared, slopes=not is_bounded)
    design, causes, terms = (
        prepared.design,
        prepared.coding.causes,
        prepared.coding.parts["incidence"].terms,
    )
    if not terms:
        raise DataError("The incidence needs an intercept or a covariate; write incidence='~ 1'.")
    has_slopes = incidence is not None and terms != (INTERCEPT,)
    _refuse(
        f"form={form!r}",
        {
            "incidence= and a single cause": form != "interior" and len(causes) == 1 and has_slopes,
            "effect_on='incidence'": form == "no-cure" and effect_on == "incidence",
        },
    )
    if design.groups:
        _refuse("A cluster effect", {"method='em'": method == "em"})
    else:
        given = {"effect_on=": effect_on != "latency", "nodes=": nodes != 10}
        _refuse("A formula with no random term such as (1 | g)", given)

    first = 0
    if long_tail is not None:
        _refuse("long_tail=", {"starts=": starts is not None})
        first, starts = (
            start_favouring(cause_number(long_tail, causes, "long_tail"), len(causes)),
            1,
        )
    starts = 1 if is_bounded else _starts(starts, len(causes), is_smooth)
    _check_size(prepared, starts, is_smooth)
    restrictions = Restrictions(
        reference=np.array(
            0 if form == "interior" and not is_bounded else cause_number(reference, causes)
        ),
        no_cure=np.array(form == "no-cure" or is_bounded),
        no_incidence_terms=np.array(False),
        no_latency_terms=np.array(False),
        common_latency=np.array(is_bounded if by_cause is None else not by_cause),
        exponential=np.array(False),
        no_level=np.array(not latency_intercept),
    )
    common = (restrictions, terms[0] == INTERCEPT, starts, max_iterations)
    if is_bounded:
        return Job(prepared, BoundedEstimator(*common), BoundedFit)
    if not is_smooth:
        return Job(prepared, _penalised(CoxCureEstimator(*common), prepared, penalty), StepCureFit)
    if design.groups:
        check_grid(starts * len(design.time) * len(causes), 1, nodes)
    baseline = choose_baseline(latency, prepared, knots, order, option="latency")
    estimator = MixtureEstimator(*common, baseline, method, effect_on, nodes, first_start=first)
    return Job(prepared, _penalised(estimator, prepared, penalty, baseline.vector().size), CureFit)


def _penalised(estimator: Any, data: Prepared, penalty: Callable | None, baseline: int = 0) -> Any:
    if penalty is None and not data.coding.penalised:
        return estimator
    like = CureParameters.zeros(data.design, baseline)
    free = estimator.restrictions.constraints(data.design, like, estimator.intercept).free
    return with_penalty(estimator, data, penalty, used=np.asarray(free))


def _refuse(setting: str, conflicts: dict[str, Any]) -> None:
    for option, is_given in conflicts.items():
        if is_given:
            raise DataError(f"{setting} cannot be combined with {option}. Leave out one of them.")


def _with_default_incidence(data: Prepared, slopes: bool) -> Prepared:
    """Give the incidence an intercept, and if `slopes` the latency's columns."""
    x, design = data.coding.x if slopes else Covariates((), (), ()), data.design
    part = Covariates(x.factors, ((), *x.products), (INTERCEPT, *x.terms))
    matrix = np.column_stack([design.mask, design.x[:, : len(x.terms)]]).astype(float)
    return replace(
        data,
        design=replace(design, extra=design.extra | {"incidence": matrix}),  # type: ignore[arg-type]
        coding=replace(data.coding, parts=data.coding.parts | {"incidence": part}),
    )


def _starts(starts: int | None, causes: int, is_smooth: bool) -> int:
    if starts is not None:
        return check_count("starts", starts, 1, MOST_STARTS)
    return usual_starts(causes) if is_smooth or causes > 1 else 1


def _check_size(data: Prepared, starts: int, is_smooth: bool) -> None:
    design, causes = data.design, data.coding.causes
    if len(causes) > MOST_CAUSES:
        raise DataError(f"The status has the causes {listing(causes)}; the limit is {MOST_CAUSES}.")
    slopes = len(causes) * sum(x.shape[1] for x in (design.x, *design.extra.values()))
    if slopes > MOST_PARAMETERS:
        raise DataError(f"The model has {slopes:,} coefficients; the limit is {MOST_PARAMETERS:,}.")
    cells = starts * data.sample.rows * (len(causes) + 1) * (4 if is_smooth else 4 + slopes)
    if cells > MOST_CELLS:
        raise DataError(
            f"{starts} starts on {data.sample.rows:,} rows need arrays of {cells:,} numbers; the "
            f"limit is {MOST_CELLS:,}. Use fewer starts, covariates or causes."
        )
