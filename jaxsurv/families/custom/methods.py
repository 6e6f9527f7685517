"""Which of a user's methods a fit calls, and the columns of the table that they take."""

from collections.abc import Collection
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxsurv.components.model import Model, column_names, has_method, hazard_method, written_hazard
from jaxsurv.core.errors import DataError, suggestion
from jaxsurv.core.mistakes import explained


class Methods(NamedTuple):
    """The columns that each method takes; None for a method that is not used.

    Attributes:
        flaw: Why the hazard cannot be used, if there is one and `loglik` does without it.
    """

    hazard: tuple[str, ...] | None
    loglik: tuple[str, ...] | None
    marker: tuple[str, ...] | None
    flaw: DataError | None = None

    @classmethod
    def of(cls, model: Model, available: Collection[str]) -> "Methods":
        """For a table with the `available` columns."""
        name, method = type(model).__name__, hazard_method(model)
        if has_method(model, "loglik"):
            loglik = _columns(model, "loglik", available)
            if not has_method(model, method):
                return cls(None, loglik, None)
            try:
                hazard = _columns(model, method, available)
                hazard_count(model, hazard)
            except DataError as flaw:  # It may be a mere helper of `loglik`, with other arguments.
                return cls(None, loglik, None, flaw)
            return cls(hazard, loglik, None)
        if not has_method(model, method):
            raise DataError(f"{name} needs a method log_hazard, log_cumulative_hazard or loglik.")
        hazard, has_marker = _columns(model, method, available), has_method(model, "marker_loglik")
        if hazard_count(model, hazard) != model.causes:
            raise DataError(
                f"{name} has {model.causes} causes, so its {method} must give one value for each, "
                "or it needs a method loglik."
            )
        return cls(
            hazard, None, _columns(model, "marker_loglik", available) if has_marker else None
        )

    @property
    def complete(self) -> tuple[str, ...]:
        """The columns that every row must have; it may lack those of the marker alone."""
        return tuple(dict.fromkeys([*(self.loglik or ()), *(self.hazard or ())]))


def hazard_count(model: Model, columns: tuple[str, ...]) -> int:
    """How many values the hazard has: one, or one for each cause."""
    one = np.ones(())
    with explained("The likelihood"):
        return jax.eval_shape(partial(written_hazard, model), dict.fromkeys(columns, one), one).size


def _columns(model: Model, method: str, available: Collection[str]) -> tuple[str, ...]:
    """An argument with a default keeps it, unless there is a column of its name."""
    for name in column_names(model, method, required=True):
        if name not in available:
            raise DataError(
                f"{type(model).__name__}.{method} takes {name!r}, but the data have no column of "
                f"that name. {suggestion(name, list(available))}"
            )
    return tuple(name for name in column_names(model, method) if name in available)
