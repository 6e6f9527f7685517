"""A user's own model, with formulas and random effects."""

import dataclasses
import inspect
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxsurv.components.model import Model, has_cumulative_hazard, has_loglik
from jaxsurv.components.named import as_parameters, free_entries
from jaxsurv.core.errors import DataError, check_choice, check_count, listing
from jaxsurv.core.runtime import compiled
from jaxsurv.data.clusters import require_nesting
from jaxsurv.data.formula.parser import parse
from jaxsurv.data.prepare import Part, Prepared, prepare
from jaxsurv.data.slopes import slope_warnings
from jaxsurv.data.supports import Supports
from jaxsurv.families.custom.api_maximize import check_start
from jaxsurv.families.custom.diagnosis import LikelihoodCheck, examine, trace
from jaxsurv.families.custom.estimator import ModelEstimator
from jaxsurv.families.custom.job import OwnJob
from jaxsurv.families.custom.likelihood import Outcomes, row_loglik
from jaxsurv.families.custom.marginal import finer
from jaxsurv.families.custom.report import ModelFit
from jaxsurv.fitting import job
from jaxsurv.fitting.own_parts import check_fields, notice_changes
from jaxsurv.likelihoods.normal_effects import check_grid

MOST_NODES, MOST_RANDOM_FIELDS = 100, 3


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
    entry: str | None = None,
    weights: Any = None,
    cluster: Any = None,
    max_iterations: int = 200,
    missing: str = "drop",
) -> job.Job[ModelFit]:
    """Fit a `js.Model` by maximum likelihood, integrating out normal random effects.

    Args:
        model: Holds the start values. Each field is also the intercept of its own formula.
        formula: Such as "Surv(time, status) ~ age + (1 | centre/doctor)", with up to three nested
            levels, random slopes and offsets.
        on: The field that `formula` acts on; by default the first.
        formulas: Covariates for other fields, as in {"log_shape": "~ sex"}.
        random: The field that the random terms act on, by default `on`; or a list of fields,
            which then get correlated effects.
        fixed: Names of fields that keep their start values.
        nodes: Gauss-Hermite nodes per random effect. The fit warns if more would matter.
        entry: What `Surv(start, stop, status)` means under random effects: "recurrent", the
            default, only marks the time at risk. With "truncated", a cluster is seen because all
            its rows survived to entry.
        weights: A column name or one number per row, counted as repeats of the row.
        cluster: A column name or one label per row, for robust errors without random effects.
        missing: "drop" leaves out incomplete rows with a warning; "raise" refuses them.
    """
    model = _checked(model)
    notice_changes(model)
    sides = dict(formulas or {})
    fields = _fields(model, on, sides)
    acted_on = fields[:1] if random is None else _random_fields(model, random)
    free = free_entries(fixed, check_start(model)[0])
    columns = tuple(inspect.signature(type(model).loglik).parameters)[3:]
    if clash := set(columns) & set(fields[1:]):
        raise DataError(f"{listing(clash)} is both a field and an argument of loglik; rename one.")

    prepared = prepare(
        formula,
        data,
        _supports(model),
        weights=weights,
        cluster=cluster,
        parts={name: Part(text, intercept=False) for name, text in sides.items()},
        columns={name: name for name in columns},
        missing=missing,
    )
    design, terms = prepared.design, prepared.coding.random
    nodes = check_count("nodes", nodes, 1, MOST_NODES)
    _check_data(model, prepared, random, entry)
    if terms:
        require_nesting(terms, design)
        effects = len(acted_on) * sum(len(term.effects.names) for term in terms)
        check_grid(design.mask.size, effects, nodes)
        check_grid(design.mask.size // 4, effects, finer(nodes))
        prepared = prepared.with_warnings(slope_warnings(prepared))

    estimator = ModelEstimator(
        model,
        fields,
        acted_on,
        columns,
        free,
        intercepts=tuple(term.intercept for term in terms),
        nodes=nodes,
        truncated=entry == "truncated" and bool(terms),
        max_iterations=check_count("max_iterations", max_iterations, 1, 1_000_000),
        code=trace(row_loglik, model, _placeholder(prepared, columns)).code,
    )
    return OwnJob(prepared, estimator, ModelFit, partial(_check, estimator, prepared))


def _checked(model: Any) -> Model:
    if not isinstance(model, Model):
        raise DataError(
            "The first argument is an instance of your js.Model, with its start values, as in "
            f"js.fit(MyModel(0.0, 0.0), formula, data), not {model!r:.60}."
        )
    name = type(model).__name__
    if not has_loglik(model) and not has_cumulative_hazard(model):
        raise DataError(f"{name} needs a method log_cumulative_hazard or loglik.")
    if not has_loglik(model) and model.causes > 1:
        raise DataError(f"{name} has {model.causes} causes, so it needs a method loglik.")
    check_fields(model)
    return as_parameters(model)


def _numbers(model: Model) -> list[str]:
    """The fields that hold one number, on which covariates can therefore act."""
    values = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    return [name for name, v in values.items() if isinstance(v, np.ndarray) and not v.ndim]


def _fields(model: Model, on: str | None, sides: dict[str, str]) -> tuple[str, ...]:
    if not (numbers := _numbers(model)):
        raise DataError(f"{type(model).__name__} needs a field that holds a single number.")
    on = numbers[0] if on is None else on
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


def _supports(model: Model) -> Supports:
    name, curve = type(model).__name__, has_cumulative_hazard(model)
    return Supports(
        name if curve else f"{name}, which has no log_cumulative_hazard,",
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


def _placeholder(prepared: Prepared, columns: tuple[str, ...]) -> Outcomes:
    """One row, shaped like those of the data, on which to trace the model."""
    one: Any = np.ones(())
    entry, upper = (
        None if c is None else one for c in (prepared.design.entry, prepared.design.upper)
    )
    return Outcomes(
        one, one.astype(np.int32), entry, upper, dict.fromkeys(columns, one), one, one > 0, one == 0
    )


def _check(estimator: ModelEstimator, prepared: Prepared) -> LikelihoodCheck:
    outcomes = compiled(Outcomes.of)(prepared.design, estimator.columns, estimator.model)

    def rows(model: Model, outcomes: Outcomes) -> Any:
        return jax.vmap(partial(row_loglik, model))(outcomes)

    return examine(rows, estimator.model, outcomes, estimator.free, prepared.table)
