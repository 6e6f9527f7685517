"""The interface of a user's own model, and its hazards whichever way it gives them."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsurv.components.baseline import log_slope
from jaxsurv.core.errors import DataError, DataWarning, listing, suggestion, warn
from jaxsurv.numerics import hazard_integral
from jaxsurv.numerics.inversion import draw_times

Columns = Mapping[str, Array]
ByCause = Float[Array, " #causes"]
"""For each cause, or for all of them in one."""

TIME_NODES = 32

_LEADING = {"log_hazard": 2, "log_cumulative_hazard": 2, "loglik": 3, "marker_loglik": 1}


class Model(eqx.Module):
    """The law of one row's failure time. Subclass it, and fit it with `js.fit`.

    Fields are unconstrained parameters, and the values given are the start values:

        class Lomax(js.Model):
            log_rate: jax.Array
            log_shape: jax.Array

            def log_cumulative_hazard(self, time):
                return self.log_shape + jnp.log(jnp.log1p(jnp.exp(self.log_rate) * time))

    Methods are written for one row. When they are called, each field already holds that row's
    linear predictor: its own value plus the covariates, offsets and random effects that act on it.
    Further arguments of a method are filled from the data's columns of the same names.

    Write one of `log_cumulative_hazard(self, time)` and `log_hazard(self, time)`; the other follows
    from it. With several `causes`, it returns one value for each. `marker_loglik(self, ...)` adds
    the log density of anything else that a row records. Or write the whole of `loglik`.
    """

    # `log_hazard` and `marker_loglik` are not declared here, so that fields may have those names.

    causes: ClassVar[int] = 1
    """How many causes of failure the model tells apart."""

    _time_nodes: ClassVar[int] = 2 * TIME_NODES

    def log_cumulative_hazard(self, time: Array, **columns: Array) -> Array:
        """Log H at a positive time; by default, from the integral of `log_hazard`.

        Predictions, simulation, delayed entry and interval censoring all need one of the two.
        """
        if not is_integrated(self):
            raise NotImplementedError(f"{type(self).__name__} has no log_cumulative_hazard.")
        return jnp.squeeze(log_cumulative_hazards(self, time, columns))

    def loglik(self, time: Array, event: Array, **columns: Array) -> Array:
        """The row's log-likelihood; by default, event * log h(time) - H(time).

        `event` is 0 if the row is censored, and otherwise its cause, counted from 1. An override
        that calls this one passes on, by name, the columns that the hazard takes.
        """
        return survival_loglik(self, time, event, columns)

    def sample(
        self,
        key: Array,
        shape: tuple[int, ...] | None = None,
        *,
        entry: Array | None = None,
        **columns: Array,
    ) -> Any:
        """Failure times, infinite for those who never fail; with a hazard by cause, also causes.

        A field whose first axes match `shape`, or its last axes, holds one value per row; any other
        is given whole to every row. By default there is one time for each row of the fields.

        Args:
            entry: Times to which the rows are known to survive.
            columns: Those that the hazard takes, each a number or one for each row.
        """
        taken = column_names(self, hazard_method(self))
        for name in columns.keys() - set(taken):
            raise DataError(f"The hazard takes no column {name!r}. {suggestion(name, taken)}")
        given = columns if entry is None else columns | {"entry": entry}
        given = {name: jnp.asarray(column, float) for name, column in given.items()}
        shape = None if shape is None else tuple(map(int, np.atleast_1d(shape)))
        rows = _row_shape(self, shape, given)
        shape = rows if shape is None else shape
        of_rows, shared = _by_row(self, rows, shape, given)
        since = of_rows[1].get("entry")
        found = draw(
            self, lambda row: (eqx.combine(row[0], shared), row[1]), of_rows, since, key, shape
        )
        return found[0] if found[1] is None else found


def latent() -> Any:
    """Declare a field of a `js.Model` that holds a random effect and is no parameter.

    The formula's random terms act on it, so that several outcomes can share it:

        class Shared(js.Model):
            causes = 2
            relapse: jax.Array
            death: jax.Array
            loading: jax.Array
            effect: jax.Array = js.latent()

            def log_hazard(self, time):
                return [self.relapse + self.effect, self.death + self.loading * self.effect]

    To draw from the model, give the effects by keyword, as in `Shared(0, 0, 1, effect=u)`.
    """
    return eqx.field(default=0.0, kw_only=True, metadata={"latent": True})


def latent_fields(model: Model) -> tuple[str, ...]:
    """Those declared with `latent`."""
    return tuple(f.name for f in dataclasses.fields(model) if f.metadata.get("latent"))


def has_method(model: Model, name: str) -> bool:
    """Whether the model's class has written this one."""
    method = getattr(type(model), name, None)
    is_field = name in {field.name for field in dataclasses.fields(model)}
    return callable(method) and not is_field and method is not getattr(Model, name, None)


def hazard_method(model: Model) -> str:
    """The method that defines the hazard, if any does."""
    integrated = has_method(model, "log_hazard") and not has_method(model, "log_cumulative_hazard")
    return "log_hazard" if integrated else "log_cumulative_hazard"


def is_integrated(model: Model) -> bool:
    """Whether its cumulative hazard comes from quadrature."""
    return hazard_method(model) == "log_hazard"


def column_names(model: Model, method: str, *, required: bool = False) -> tuple[str, ...]:
    """A method's further arguments; if `required`, only those that have no default."""
    if not has_method(model, method):
        return ()
    further = list(inspect.signature(getattr(type(model), method)).parameters.values())
    return tuple(
        p.name
        for p in further[_LEADING[method] :]
        if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        and (p.default is p.empty or not required)
    )


def call(model: Model, method: str, columns: Columns, *leading: Array) -> Any:
    """One of the user's methods, given those of `columns` that it takes."""
    if lacking := [c for c in column_names(model, method, required=True) if c not in columns]:
        raise DataError(
            f"{type(model).__name__}.{method} takes {listing(lacking)}. Pass each on by name, as "
            f"in {lacking[0]}={lacking[0]}."
        )
    taken = {name: columns[name] for name in column_names(model, method) if name in columns}
    return getattr(model, method)(*leading, **taken)


def shifted(model: Model, shifts: dict[str, Array]) -> Model:
    """A copy with an amount added to each named field."""
    values = [getattr(model, name) + shift for name, shift in shifts.items()]
    return eqx.tree_at(lambda m: [getattr(m, name) for name in shifts], model, values)


def with_time_nodes(model: Model, nodes: int) -> Model:
    """A copy that integrates its hazard with so many nodes, even inside the user's own methods."""
    if not nodes:
        return model
    copy = object.__new__(_subclass(type(model), nodes))
    for field in dataclasses.fields(model):
        object.__setattr__(copy, field.name, getattr(model, field.name))
    return copy


@lru_cache(maxsize=64)
def _subclass(cls: Any, nodes: int) -> type[Model]:
    return type(cls)(cls.__name__, (cls,), {"_time_nodes": nodes, "__module__": __name__})


def written_hazard(model: Model, columns: Columns, time: Array) -> ByCause:
    """The value of the `hazard_method`."""
    value = jnp.asarray(call(model, hazard_method(model), columns, time), float)
    if value.size != 1 and value.shape != (model.causes,):
        each = f", or one for each of its {model.causes} causes" * (model.causes > 1)
        raise ValueError(f"a Model must give one number for one row{each}, not shape {value.shape}")
    return value.ravel()


def log_hazards(model: Model, time: Array, columns: Columns) -> ByCause:
    """At a positive time."""
    written = partial(written_hazard, model, columns)
    if is_integrated(model):
        return written(time)
    value, slope = jax.jvp(written, (time,), (jnp.ones_like(time),))
    return value + log_slope(slope)


def log_cumulative_hazards(model: Model, time: Array, columns: Columns) -> ByCause:
    """At a positive time."""
    written = partial(written_hazard, model, columns)
    if is_integrated(model):
        return hazard_integral.log_integral(written, 0.0, time, model._time_nodes)
    return written(time)


def cumulative_hazard(model: Model, time: Array, columns: Columns, entry: Any = None) -> Array:
    """Of all causes, at a positive time. Only an integrated hazard can count from `entry`."""
    written = partial(written_hazard, model, columns)
    if is_integrated(model):
        since = 0.0 if entry is None else entry
        return hazard_integral.integral(written, since, time, model._time_nodes).sum()
    return jnp.exp(written(time)).sum()


def survival_loglik(
    model: Model, time: Array, event: Array, columns: Columns, entry: Any = None
) -> Array:
    """The log hazard of the row's cause, if it fails, less its `cumulative_hazard`."""
    logs = log_hazards(model, time, columns)
    of_cause = jnp.where(event == jnp.arange(1, logs.size + 1), logs, 0.0).sum()
    failing = of_cause if logs.size > 1 else jnp.where(event > 0, logs[0], 0.0)
    return failing - cumulative_hazard(model, time, columns, entry)


def draw(
    model: Model,
    of_row: Callable,
    rows: Any,
    entry: Array | None,
    key: Array,
    shape: tuple[int, ...],
) -> tuple[Array, Array | None]:
    """A time after `entry` for each of `rows`, and a cause if there is a hazard for each.

    Args:
        of_row: Takes one row of the pytree `rows` to its copy of `model`, and its columns.
        shape: Of the results. The rows and entries are flat.
    """

    def each(function: Any, *values: Array) -> Array:
        found = jax.vmap(lambda row, *v: function(*of_row(row), *v))(rows, *map(jnp.ravel, values))
        return found.reshape(shape + found.shape[1:])

    def marched(model: Model, columns: Columns, entry: Array, exposure: Array) -> Array:
        return hazard_integral.time_to(partial(written_hazard, model, columns), entry, exposure)

    def log_total(model: Model, columns: Columns, time: Array) -> Array:
        logs = written_hazard(model, columns, time)
        return logs[0] if logs.size == 1 else jax.nn.logsumexp(logs)

    since = jnp.zeros(shape) if entry is None else entry.reshape(shape)
    if is_integrated(model):
        time = each(marched, since, jax.random.exponential(key, shape))
    elif entry is None:
        time = draw_times(partial(each, log_total), key, shape)
    else:
        spent = jnp.where(since > 0, each(log_total, jnp.where(since > 0, since, 1.0)), -jnp.inf)
        time = draw_times(partial(each, log_total), key, shape, spent)
    if model.causes == 1:
        return time, None
    fails = jnp.isfinite(time)
    logs = each(lambda m, columns, t: log_hazards(m, t, columns), jnp.where(fails, time, 1.0))
    if logs.shape[-1] == 1:
        return time, None
    return time, fails * (1 + jax.random.categorical(jax.random.fold_in(key, 1), logs))


def _by_row(
    model: Model, rows: tuple[int, ...], shape: tuple[int, ...], columns: Columns
) -> tuple[tuple[Model, Columns], Model]:
    """The fields that have `rows` and the columns, flat over `shape`; and the other fields."""

    def has_rows(leaf: Any) -> bool:
        leading = zip(np.shape(leaf)[: len(rows)][::-1], rows[::-1], strict=False)
        return bool(rows and np.ndim(leaf)) and all(length in (1, size) for length, size in leading)

    def flat(leaf: Array, axes: int = len(rows)) -> Array:
        inner = leaf.shape[axes:]
        return jnp.broadcast_to(leaf, shape + inner).reshape(math.prod(shape), *inner)

    by_row, shared = eqx.partition(model, has_rows)
    columns = {name: flat(column, column.ndim) for name, column in columns.items()}
    return (jax.tree.map(flat, by_row), columns), shared


def _row_shape(model: Model, shape: tuple[int, ...] | None, columns: Columns) -> tuple[int, ...]:
    """The largest shape of rows into which the fields divide so that each row has one hazard."""
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves((model, columns))]
    if shape is None:
        options = {axes[:k] for axes in shapes for k in range(len(axes) + 1)} | {()}
        with suppress(ValueError):
            options.add(np.broadcast_shapes(*shapes))
    else:
        options = {shape[k:] for k in range(len(shape) + 1)}

    def hazards(rows: tuple[int, ...]) -> Array:
        whole = rows if shape is None else shape
        of_rows, shared = _by_row(model, rows, whole, columns)

        def one(row: tuple[Model, Columns], time: Array) -> ByCause:
            return written_hazard(eqx.combine(row[0], shared), row[1], time)

        return jax.vmap(one)(of_rows, jnp.ones(math.prod(whole)))

    def divides(rows: tuple[int, ...]) -> bool:
        with suppress(TypeError, ValueError, IndexError):
            jax.eval_shape(lambda: hazards(rows))
            return True
        return False

    found = sorted(filter(divides, options), key=lambda rows: (math.prod(rows), len(rows)))
    if not found:
        method, ones = hazard_method(model), dict.fromkeys(columns, jnp.ones(()))
        given = jax.eval_shape(lambda: jnp.asarray(call(model, method, ones, jnp.ones(())))).shape
        raise DataError(
            f"{method} must give one number for a row, not shape {given}. The fields"
            f"{' and columns' * bool(columns)} have the shapes {listing(shapes)}; those with a "
            "value per row must match the draws'."
        )
    # A method that sums over a vector field, as a mixture's does, also runs on its elements.
    if () in found and () in shapes and math.prod(found[-1]) > 1 and shape is None:
        warn(
            f"One time is drawn, taking the fields of shape {found[-1]} as the vectors of one row. "
            f"Give shape=() if so, and shape={found[-1]} if they hold a value per row.",
            DataWarning,
        )
        return ()
    return found[-1]
