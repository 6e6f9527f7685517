"""A user's own model, with formulas and random effects."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.components.model import (
    TIME_NODES,
    Model,
    is_integrated,
    latent_fields,
    shifted,
    with_time_nodes,
)
from jaxsurv.components.named import as_parameters, free_entries
from jaxsurv.core.errors import DataError, check_choice, check_count, listing
from jaxsurv.core.runtime import compiled
from jaxsurv.data.clusters import require_nesting
from jaxsurv.data.formula.parser import parse
from jaxsurv.data.prepare import Part, Prepared, prepare
from jaxsurv.data.slopes import slope_warnings
from jaxsurv.data.supports import Supports
from jaxsurv.data.table import as_frame
from jaxsurv.families.custom.api_maximize import check_start
from jaxsurv.families.custom.diagnosis import LikelihoodCheck, examine, trace
from jaxsurv.families.custom.estimator import ModelEstimator
from jaxsurv.families.custom.job import ModelJob
from jaxsurv.families.custom.likelihood import Outcomes, row_loglik
from jaxsurv.families.custom.marginal import finer
from jaxsurv.families.custom.methods import Methods
from jaxsurv.families.custom.report import ModelFit
from jaxsurv.fitting import job
from jaxsurv.fitting.own_parts import check_fields, notice_changes
from jaxsurv.fitting.penalties import with_penalty
from jaxsurv.likelihoods.normal_effects import MOST_NODES, MOST_POINTS, check_grid

MOST_RANDOM_FIELDS = 3
FEWEST_TIME_NODES, MOST_TIME_NODES = 4, 2048

_NEAR_ZERO = (
    "log_hazard is also called at times very near zero, so write -jnp.expm1(-x) for "
    "1 - jnp.exp(-x). A hazard that grows there as fast as 1 / time has no integral."
)


@job.model
def fit(
    model: Model,
    formula: str,
    data: Any,
    *,
    on: str | None = None,
    formulas: Mapping[str, str] | None = None,
    random: str | Iterable[str] | None = None,
    fixed: str | Iterable[str] = (),
    nodes: int = 10,
    time_nodes: int | None = None,
    entry: str | None = None,
    weights: Any = None,
    cluster: Any = None,
    max_iterations: int = 200,
    penalty: Callable | None = None,
    missing: str = "drop",
) -> job.Job[ModelFit]:
    """Fit a `js.Model` by maximum likelihood, integrating out normal random effects.

    Args:
        model: Holds the start values. Each field is also the intercept of its own formula.
        formula: Such as "Surv(time, status) ~ age + (1 | centre/doctor)", with up to three nested
            levels, random slopes and offsets.
        on: The field that `formula` acts on; by default the first that is not latent.
        formulas: Covariates for other fields, as in {"log_shape": "~ sex"}.
        random: The field that the random terms act on, or a list of fields, which then get
            correlated effects. By default, those declared with `js.latent()`, or else `on`.
        fixed: Names of fields that keep their start values.
        nodes: Gauss-Hermite nodes per random effect. The fit warns if more would matter.
        time_nodes: Nodes for the integral of `log_hazard` over each row. By default there are 32,
            and more if they would matter. The fit warns, or stops, if they are too few.
        entry: What `Surv(start, stop, status)` means under random effects: "recurrent", the
            default, only marks the time at risk. With "truncated", a cluster is seen because all
            its rows survived to entry.
        weights: A column name or one number per row, counted as repeats of the row.
        cluster: A column name or one label per row, for robust errors without random effects.
        penalty: A JAX function of the parameters, to subtract from the log-likelihood, such as
            `lambda params: jnp.sum(params["coef"] ** 2)`.
        missing: "drop" leaves out incomplete rows with a warning; "raise" refuses them.
    """
    model = _checked(model)
    notice_changes(model)
    sides = dict(formulas or {})
    fields = _fields(model, on, sides)
    latent = latent_fields(model)
    acted_on = _random_fields(model, (latent or fields[:1]) if random is None else random)
    names = check_start(model)[0]
    free = tuple(
        a and name not in latent for name, a in zip(names, free_entries(fixed, names), strict=True)
    )
    frame = as_frame(data, formula)
    methods = Methods.of(
        model, [*frame.columns, *(n for n in frame.index.names if isinstance(n, str))]
    )
    columns = dict.fromkeys([*methods.complete, *(methods.marker or ())])
    if clash := columns.keys() & set(fields[1:]):
        raise DataError(
            f"{listing(clash)} is both a field and an argument of a method; rename one."
        )

    prepared = prepare(
        formula,
        frame,
        _supports(model, methods),
        weights=weights,
        cluster=cluster,
        parts={name: Part(text, intercept=False) for name, text in sides.items()},
        columns={name: name for name in columns},
        gaps=[name for name in columns if name not in methods.complete],
        missing=missing,
        penalised=penalty is not None,
    )
    design, terms = prepared.design, prepared.coding.random
    nodes = check_count("nodes", nodes, 1, MOST_NODES)
    _check_data(model, prepared, random, entry)
    _check_latent(model, acted_on if terms else ())
    _check_marker(methods, prepared)
    effects = len(acted_on) * sum(len(term.effects.names) for term in terms)
    if terms:
        require_nesting(terms, design)
        check_grid(design.mask.size, effects, nodes)
        check_grid(design.mask.size // 4, effects, finer(nodes))
        prepared = prepared.with_warnings(slope_warnings(prepared))
    first, most = _time_nodes(model, methods, time_nodes, design.mask.size, nodes**effects)

    estimator = ModelEstimator(
        model,
        fields,
        acted_on,
        methods.complete,
        free,
        intercepts=tuple(term.intercept for term in terms),
        nodes=nodes,
        truncated=entry == "truncated" and bool(terms),
        max_iterations=check_count("max_iterations", max_iterations, 1, 1_000_000),
        code=trace(row_loglik, model, _placeholder(prepared, methods)).code,
        hazard_columns=methods.hazard or (),
        marker=methods.marker,
        time_nodes=first,
    )
    estimator = with_penalty(estimator, prepared, penalty, used=_used(estimator, prepared))
    return ModelJob(prepared, estimator, ModelFit, partial(_check, estimator, prepared), most)


def _used(estimator: ModelEstimator, prepared: Prepared) -> list[bool]:
    others = len(estimator.labels(prepared.coding.names)) - len(estimator.free)
    return [True] * others + list(estimator.free)


def _checked(model: Any) -> Model:
    if not isinstance(model, Model):
        raise DataError(
            "The first argument is an instance of your js.Model, with its start values, as in "
            f"js.fit(MyModel(0.0, 0.0), formula, data), not {model!r:.60}."
        )
    check_fields(model)
    for name in latent_fields(model):
        if np.ndim(value := getattr(model, name)) or value != 0:
            raise DataError(f"{name!r} is latent, with mean zero, so it takes no start value.")
    return as_parameters(model)


def _numbers(model: Model) -> list[str]:
    """The fields that hold one number, on which covariates can therefore act."""
    values = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    return [name for name, v in values.items() if isinstance(v, np.ndarray) and not v.ndim]


def _fields(model: Model, on: str | None, sides: dict[str, str]) -> tuple[str, ...]:
    numbers = _numbers(model)
    if not (parameters := [name for name in numbers if name not in latent_fields(model)]):
        raise DataError(f"{type(model).__name__} needs a field that holds a single number.")
    on = parameters[0] if on is None else on
    check_choice("on", on, numbers)
    for name, text in sides.items():
        check_choice("formulas' key", name, numbers)
        if name == on:
            raise DataError(f"The main formula acts on {on!r}; choose another field with on=.")
        if parse(text, outcome=False).random:
            raise DataError(
                f"Random terms go in the main formula. To make them act on {name!r}, give "
                f"random={name!r}, or random={[on, name]} for correlated effects on both."
            )
    return (on, *sides)


def _random_fields(model: Model, random: str | Iterable[str]) -> tuple[str, ...]:
    names = tuple(dict.fromkeys([random] if isinstance(random, str) else random))
    for name in names:
        check_choice("random", name, _numbers(model))
    if not 1 <= len(names) <= MOST_RANDOM_FIELDS:
        raise DataError(f"random must name 1 to {MOST_RANDOM_FIELDS} fields, not {len(names)}.")
    return names


def _supports(model: Model, methods: Methods) -> Supports:
    name, curve = type(model).__name__, methods.hazard is not None
    lack = (
        f"whose hazard is unusable ({methods.flaw})"
        if methods.flaw
        else "which has no log_cumulative_hazard or log_hazard"
    )
    return Supports(
        name if curve else f"{name}, {lack},",
        causes=model.causes > 1,
        entry=curve,
        interval=curve and model.causes == 1,
        offset=True,
        cluster=True,
        random=3,
        slopes=True,
    )


def _check_data(model: Model, prepared: Prepared, random: Any, entry: str | None) -> None:
    design, causes = prepared.design, prepared.coding.causes
    check_choice("entry", entry, (None, "recurrent", "truncated"))
    if len(causes) != model.causes:
        raise DataError(
            f"{type(model).__name__} has {model.causes} causes; the data have {listing(causes)}."
        )
    if random is not None and not design.groups:
        raise DataError("random= says where random terms act, but the formula has none.")
    if entry is not None and design.entry is None:
        raise DataError("entry= applies only to Surv(start, stop, status).")
    if design.groups and design.cluster is not None:
        raise DataError("Give random terms or cluster=, not both. The bootstrap can take clusters.")


def _check_latent(model: Model, random: tuple[str, ...]) -> None:
    for name in latent_fields(model):
        if name not in random:
            remedy = (
                "List it in random=." if random else "Add one, such as (1 | id), to the formula."
            )
            raise DataError(f"{name!r} is latent, but no random term acts on it. {remedy}")


def _check_marker(methods: Methods, prepared: Prepared) -> None:
    values = [prepared.design.extra[name][: len(prepared.table)] for name in methods.marker or ()]
    if values and np.isnan(values).any(axis=0).all():
        raise DataError(
            f"marker_loglik takes {listing(methods.marker or ())}, but no row has them all."
        )


def _time_nodes(
    model: Model, methods: Methods, given: int | None, rows: int, grid: int
) -> tuple[int, int]:
    """How many to start with and the most to go on to, for a `grid` of points of the effects."""
    if methods.hazard is None or not is_integrated(model):
        if given is not None:
            raise methods.flaw or DataError(
                "time_nodes= applies only to a Model whose log_hazard is integrated."
            )
        return 0, 0
    first = (
        TIME_NODES
        if given is None
        else check_count("time_nodes", given, FEWEST_TIME_NODES, MOST_TIME_NODES)
    )
    room = MOST_POINTS // (rows * grid)
    if grid > 1 and first > 4 * room:
        raise DataError(
            f"{first} nodes in time at each of {grid:,} points of the random effects, on {rows:,} "
            f"rows, exceed the limit of {4 * MOST_POINTS:,} quadrature points. Lower nodes= or "
            "time_nodes=, or write log_cumulative_hazard."
        )
    return first, min(room, MOST_TIME_NODES) if given is None else first


def _placeholder(prepared: Prepared, methods: Methods) -> Outcomes:
    """One row, shaped like those of the data, on which to trace the model."""
    one: Any = np.ones(())
    entry, upper = (
        None if c is None else one for c in (prepared.design.entry, prepared.design.upper)
    )
    columns, yes = dict.fromkeys(methods.complete, one), one > 0
    marker = None if methods.marker is None else dict.fromkeys(methods.marker, one)
    return Outcomes(one, one.astype(np.int32), entry, upper, columns, one, yes, ~yes, marker, yes)


def _check(estimator: ModelEstimator, prepared: Prepared) -> LikelihoodCheck:
    outcomes = compiled(ModelEstimator.outcomes)(estimator, prepared.design)

    def rows(model: Model, outcomes: Outcomes) -> Any:
        if latent := latent_fields(model):  # At zero, a loading would seem to be unused.
            model = shifted(model, dict.fromkeys(latent, jnp.array(0.5)))
        model = with_time_nodes(model, estimator.time_nodes)
        return jax.vmap(partial(row_loglik, model))(outcomes)

    found = examine(rows, estimator.model, outcomes, estimator.free, prepared.table)
    if estimator.time_nodes and (found.bad_values or found.bad_gradients):
        return dataclasses.replace(found, problems=(*found.problems, _NEAR_ZERO))
    return found
