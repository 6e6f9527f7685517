"""Cause-specific hazards when some causes of failure are unknown."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.components.baseline import Baseline
from jaxsurv.core.errors import DataError, check_choice, check_count, listing
from jaxsurv.data.formula.expressions import variables
from jaxsurv.data.formula.parser import Formula, parse
from jaxsurv.data.outcome import TIE_TOLERANCE
from jaxsurv.data.prepare import Part, Prepared, prepare
from jaxsurv.data.rows import as_expression
from jaxsurv.data.supports import Supports
from jaxsurv.data.table import as_frame
from jaxsurv.families.missing_cause.api_clustered import (
    COVARIANCES,
    MOST_LEVELS,
    entry_warnings,
    with_effects,
)
from jaxsurv.families.missing_cause.clustered_report import ClusteredFit
from jaxsurv.families.missing_cause.estimator import WeightedEstimator
from jaxsurv.families.missing_cause.imputation import ImputedEstimator
from jaxsurv.families.missing_cause.job import (
    UnknownCauseJob,
    check_failures,
    check_size,
    failure_model,
    split_warnings,
    strata_terms,
    time_and_covariates,
)
from jaxsurv.families.missing_cause.ratio import BASELINE_RATIO, RatioEstimator
from jaxsurv.families.missing_cause.report import MissingCauseFit
from jaxsurv.families.missing_cause.smooth import SmoothEstimator
from jaxsurv.families.missing_cause.solution import CauseEstimator
from jaxsurv.families.missing_cause.subsets import with_subsets
from jaxsurv.families.missing_cause.working_models import CAUSE_MODEL, PROBABILITIES, SELECTION
from jaxsurv.fitting.baselines import choose_baseline
from jaxsurv.fitting.job import Job, model
from jaxsurv.likelihoods.normal_effects import MOST_NODES
from jaxsurv.likelihoods.partial import TIES

MOST_IMPUTATIONS, MOST_STARTS = 1_000, 200

# For each method, the options that it takes, and its variances with the default first.
_METHODS = {
    "dr": ((SELECTION, PROBABILITIES, CAUSE_MODEL), ("robust", "model", "known")),
    "wcc": ((SELECTION, PROBABILITIES), ("robust", "tang", "known")),
    "mi": ((CAUSE_MODEL, "imputations", "proper", "seed", "subsets"), ("model", "robust")),
    "gr": ((BASELINE_RATIO, "subsets"), ("model", "robust")),
    "ml": (
        (BASELINE_RATIO, "optimizer", "baseline", "knots", "starts", "subsets"),
        ("model", "robust"),
    ),
    "cc": (("ties",), ("model", "robust")),
    "recode": (("recode_as", "ties"), ("model", "robust")),
}


@model
def missing_cause(
    formula: str,
    data: Any,
    *,
    method: str = "dr",
    selection: str | None = None,
    cause_model: str | None = None,
    probabilities: Any = None,
    variance: str | None = None,
    cluster: Any = None,
    formulas: Mapping[Any, str] | None = None,
    subsets: Mapping[Any, Any] | None = None,
    imputations: int = 20,
    proper: bool = False,
    seed: int = 0,
    baseline_ratio: str | None = None,
    optimizer: str = "newton",
    baseline: str | Baseline | None = None,
    knots: Any = None,
    covariance: str = "shared",
    nodes: int = 10,
    starts: int | None = None,
    recode_as: Any = None,
    ties: str = "breslow",
    tie_tolerance: float = TIE_TOLERANCE,
    missing: str = "drop",
) -> Job[MissingCauseFit]:
    """Proportional cause-specific hazards, with some causes missing at random (Tang 2012).

        h_k(t | x) = h0_k(t) exp(x'beta_k)

    An option that the method does not use is refused.

    Args:
        formula: Such as "Surv(time, cause, unknown=9) ~ age + sex". It may have `strata()`,
            `cluster()` and `Surv(start, stop, cause)`. With "ml" and a smooth baseline, `(1 | a)`
            or `(1 | a/b)` adds normal effects to the log hazards.
        data: A pandas or polars frame, an Arrow table, a dict of arrays or a file path.
        method: "dr", doubly robust; "wcc", weighted complete cases; "mi", multiple imputation;
            "gr", Goetghebeur and Ryan's estimator; "ml", maximum likelihood; or one of two biased
            comparators, "cc", which deletes the unknown, and "recode".
        selection: The logistic model for whether a failure's cause is known, such as
            "~ ns(time, 3) + age". By default, time and the model's covariates.
        cause_model: The multinomial model for a failure's cause, with the same default.
        probabilities: In place of `selection`, the chance that each known cause would be known:
            a column name or one number per row.
        variance: "robust", a sandwich that allows for the working models, is the default for "dr"
            and "wcc" and with clusters. "model", which relies on the hazard model, is otherwise.
            "known" takes the working models as known; "tang" is Tang's variance for "wcc".
        cluster: A column name or one label per row: the independent units of a robust covariance.
        formulas: Fewer of the formula's covariates for particular causes, as in {2: "~ age"}.
        subsets: The causes that some codes of `unknown=` are known to lie among, as in {8: [1, 2]}.
        imputations: How many tables "mi" completes.
        proper: Whether "mi" draws the cause model anew for each table and pools by Rubin's rule,
            rather than holding it fixed with the variance of Lu and Tsiatis (2001).
        baseline_ratio: For "gr" and "ml", the log ratio of the causes' baselines, as a formula in
            time. By default it is constant within a stratum.
        optimizer: "newton" or "em", for "ml" with a baseline ratio.
        baseline: For "ml", a smooth baseline for each cause in place of a baseline ratio: "spline",
            or another of those of `jaxsurv.frailty`, whose `knots` it also takes.
        covariance: With a random term, "shared" gives the causes one effect; "independent" and
            "unstructured" give each its own.
        nodes: Gauss-Hermite nodes per effect. The fit warns if more would matter.
        starts: For "ml", how many to run, of which the best is kept. By default, one.
        recode_as: The cause that "recode" gives to every unknown.
        ties: "breslow"; the two comparators also take "efron".
        tie_tolerance: Times that differ by less than this share of the mean time are tied.
        missing: "drop" leaves out incomplete rows with a warning; "raise" refuses them.
    """
    check_choice("method", method, _METHODS)
    check_choice("optimizer", optimizer, ("newton", "em"))
    check_choice("proper", proper, (False, True))
    check_choice("ties", ties, TIES)
    imputations = check_count("imputations", imputations, 1 + proper, MOST_IMPUTATIONS)
    check_choice("covariance", covariance, COVARIANCES)
    nodes = check_count("nodes", nodes, 1, MOST_NODES)
    count = 1 if starts is None else check_count("starts", starts, 1, MOST_STARTS)
    optional = {SELECTION: selection, CAUSE_MODEL: cause_model, PROBABILITIES: probabilities}
    optional |= {BASELINE_RATIO: baseline_ratio, "baseline": baseline}
    optional |= {"knots": knots, "recode_as": recode_as, "starts": starts, "subsets": subsets}
    given = {name: value is not None for name, value in optional.items()}
    given |= {"imputations": imputations != 20, "proper": proper, "seed": seed != 0}
    given |= {"optimizer": optimizer != "newton", "ties": ties != "breslow"}
    _check_options(method, {name for name, is_given in given.items() if is_given})

    frame, smooth = as_frame(data, formula), baseline is not None
    parsed = parse(formula, frame.columns)
    _check_random(parsed, smooth, {"covariance": covariance != "shared", "nodes": nodes != 10})
    # A smooth fit starts from the doubly robust one, so it has the default working models.
    takes, usual = _METHODS["dr" if smooth else method][0], time_and_covariates(parsed)
    defaults = {CAUSE_MODEL: usual, SELECTION: usual, BASELINE_RATIO: strata_terms(parsed)}
    if probabilities is not None:
        del defaults[SELECTION]
    models = {
        k: failure_model(k, optional[k], terms) for k, terms in defaults.items() if k in takes
    }
    if not isinstance(formulas or {}, Mapping):
        raise DataError(f"formulas must be like {{'relapse': '~ age'}}, not {formulas!r}.")
    parts = {f"cause {k}": Part(text, intercept=False) for k, text in (formulas or {}).items()}
    if probabilities is not None:
        frame, parts[PROBABILITIES] = _with_probabilities(frame, probabilities)

    prepared = prepare(
        formula,
        frame,
        Supports(
            f"missing_cause with {'a smooth baseline' if smooth else f'method={method!r}'}",
            causes=True,
            unknown=True,
            entry=method != "wcc",
            strata=not smooth,
            cluster=True,
            random=MOST_LEVELS,
        ),
        cluster=cluster,
        parts=models | parts,
        sort=True,
        tie_tolerance=tie_tolerance,
        seed=seed if method == "mi" else None,
        missing=missing,
    )
    prepared = with_subsets(prepared, subsets)
    check_failures(prepared, list(models))
    _check_ratio(prepared, parsed)
    _check_probabilities(prepared)
    variance, excluded = _variance(method, variance, prepared), _excluded(prepared)
    if method in ("gr", "ml"):
        prepared = prepared.with_warnings(split_warnings(prepared, excluded))
    estimator: CauseEstimator
    if baseline is not None:
        chosen = _smooth_baseline(baseline, prepared, knots)
        estimator = SmoothEstimator(chosen, variance, count, excluded=excluded)
        if parsed.random:
            clustered = with_effects(estimator, prepared, covariance, nodes)
            prepared = prepared.with_warnings(entry_warnings(prepared))
            return check_size(UnknownCauseJob(prepared, clustered, ClusteredFit))
    elif method in ("gr", "ml"):
        estimator = RatioEstimator(method, variance, optimizer, count, excluded=excluded)
    elif method == "mi":
        estimator = ImputedEstimator(imputations, proper, variance, excluded=excluded)
    else:
        recode = _position("recode_as", recode_as, prepared) + 1 if method == "recode" else 1
        estimator = WeightedEstimator(method, variance, recode, ties, excluded=excluded)
    return check_size(UnknownCauseJob(prepared, estimator, MissingCauseFit))


def _check_options(method: str, given: set[str]) -> None:
    if "subsets" in given and method in ("dr", "wcc"):
        raise DataError(
            f"method={method!r} takes no subsets=: a subset hides some causes and not others, "
            "which one selection model cannot describe. Use 'mi', 'ml' or 'gr', or js.vertical."
        )
    for option in sorted(given - set(_METHODS[method][0])):
        users = listing(name for name, (takes, _) in _METHODS.items() if option in takes)
        raise DataError(f"{option}= has no use in method={method!r}; it applies to {users}.")
    for pair in (
        (SELECTION, PROBABILITIES),
        ("baseline", BASELINE_RATIO),
        ("baseline", "optimizer"),
    ):
        if given.issuperset(pair):
            raise DataError(f"Give {pair[0]}= or {pair[1]}=, not both.")
    if "knots" in given and "baseline" not in given:
        raise DataError("knots= needs a smooth baseline, such as baseline='spline'.")


def _check_random(parsed: Formula, smooth: bool, given: dict[str, bool]) -> None:
    if parsed.random and not smooth:
        raise DataError(
            "missing_cause does not support a random term without method='ml' and a smooth "
            "baseline, such as baseline='weibull'. With the other methods, use cluster=."
        )
    for option in filter(given.__getitem__, () if parsed.random else given):
        raise DataError(f"{option}= needs a random term, such as (1 | centre).")


def _variance(method: str, variance: str | None, prepared: Prepared) -> str:
    choices = _METHODS[method][1]
    if prepared.design.cluster is not None:
        if variance in ("model", "tang"):
            raise DataError(f"variance={variance!r} takes no clusters; use variance='robust'.")
        variance = variance or "robust"
    check_choice(f"With method={method!r}, variance", variance or choices[0], choices)
    return variance or choices[0]


def _with_probabilities(frame: pd.DataFrame, probabilities: Any) -> tuple[pd.DataFrame, Part]:
    """As a formula of one term, so that rows whose cause is not known may lack a value."""
    arrays: dict[str, Any] = {}
    text = as_expression(PROBABILITIES, probabilities, frame, arrays)
    return frame.assign(**arrays), Part(f"0 + numeric({text})", optional=True)


def _check_probabilities(prepared: Prepared) -> None:
    if (chance := prepared.design.extra.get(PROBABILITIES)) is None:
        return
    bad = (prepared.design.cause > 0) & ~((chance[:, 0] > 0) & (chance[:, 0] <= 1))
    if bad.any():
        raise DataError(
            "probabilities must be above 0 and at most 1 for every failure of known cause, but "
            f"is not in {prepared.at(bad)}."
        )


def _check_ratio(prepared: Prepared, parsed: Formula) -> None:
    assert parsed.outcome is not None
    shared = {name for text in (parsed.outcome.time, *parsed.strata) for name in variables(text)}
    ratio = prepared.coding.parts.get(BASELINE_RATIO)
    if ratio is not None and (others := sorted(set(ratio.variables) - shared)):
        raise DataError(
            f"baseline_ratio may use only time and strata, not {listing(others)}. Put covariates "
            "in the main formula."
        )


def _position(option: str, cause: Any, prepared: Prepared) -> int:
    names = [str(label) for label in prepared.coding.causes]
    if str(cause) not in names:
        causes = listing(prepared.coding.causes)
        raise DataError(f"{option} must name one of the causes, {causes}, not {cause!r}.")
    return names.index(str(cause))


def _excluded(prepared: Prepared) -> tuple[tuple[int, int], ...]:
    """The columns that each cause's own formula leaves out."""
    terms, pairs = prepared.coding.x.names, []
    for name, part in prepared.coding.parts.items():
        if not name.startswith("cause "):
            continue
        cause = _position("formulas", name.removeprefix("cause "), prepared)
        if more := [term for term in part.names if term not in terms]:
            raise DataError(f"formulas has {listing(more)}, which the main formula must have too.")
        pairs += [(cause, k) for k, term in enumerate(terms) if term not in part.names]
    return tuple(pairs)


def _smooth_baseline(baseline: str | Baseline, prepared: Prepared, knots: Any) -> Baseline:
    """Each cause places its knots among its own known events, so each must have enough."""
    chosen, design = choose_baseline(baseline, prepared, knots), prepared.design
    for code, label in enumerate(prepared.coding.causes, start=1):
        of_cause = replace(design, cause=(design.cause == code).astype(np.int32))
        try:
            choose_baseline(baseline, replace(prepared, design=of_cause), knots)
        except DataError as error:
            raise DataError(f"For cause {label!r}: {error}") from None
    return chosen
