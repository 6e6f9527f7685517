"""How each fit of this process was asked for, so that its model can be fitted with more terms.

A fit holds only the columns that its model reads. The user's whole table is kept here instead, for
as long as the fit lives, so that it is in neither a saved fit nor a pickled one.
"""

import inspect
import os
import warnings
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxsurv.core.errors import DataError, DataWarning, FitWarning
from jaxsurv.data.files import Reading, read_file
from jaxsurv.data.prepare import Prepared
from jaxsurv.data.table import as_frame
from jaxsurv.inference.record import Record

_CALLS: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Call:
    """A model function's arguments, by name.

    Attributes:
        planner: Takes them, and gives a `Job`.
        record_of: Gives the record of the fit that a job makes.
    """

    planner: Callable
    arguments: Mapping[str, Any]
    record_of: Callable[[Any], Record]
    encoding: str | None = None

    def changed(self, **arguments: Any) -> "Call":
        """The same call, but for these arguments."""
        return replace(self, arguments={**self.arguments, **arguments})

    def prepared(self) -> Prepared:
        """The rows that it would fit."""
        return self._plan().data

    def run(self) -> Record:
        """Fit the model. What is doubtful is in the record's notes, and is not warned of."""
        job = self._plan()
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            return self.record_of(job.run())

    def _plan(self) -> Any:
        # The first fit has told of these data.
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return self.planner(**self.arguments)


def remember(
    fit: Any,
    planner: Callable,
    signature: inspect.Signature,
    args: tuple,
    kwargs: Mapping[str, Any],
    record_of: Callable[[Any], Record],
) -> None:
    """Keep the call that made `fit`, if it had a formula."""
    arguments = dict(zip(signature.parameters, args, strict=False)) | dict(kwargs)
    if "formula" in arguments:
        encoding = arguments.pop("encoding", None)
        _CALLS[fit] = Call(planner, arguments, record_of, encoding)


def of(fit: Any) -> Call | None:
    """The call that made `fit`; None if that was in another process."""
    return _CALLS.get(fit)


def with_table(record: Record, call: Call | None, purpose: str, wording: str) -> Call:
    """`call` with its data as a frame, which is checked to be the one that was fitted.

    Args:
        wording: Further expressions, whose columns must be read if the data are in a file.
    """
    if call is None:
        raise DataError(
            f"The whole fitted table is needed for {purpose}, and a fit that was saved, pickled "
            "or copied does not keep it. Fit the model again."
        )
    data, text = call.arguments["data"], f"{call.arguments['formula']} + {wording}"
    if isinstance(data, str | os.PathLike):
        data = read_file(data, Reading(text, encoding=call.encoding))
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        call = call.changed(data=as_frame(data, text))
    changed = f"The table has changed since the fit, so it cannot serve for {purpose}."
    try:
        now = call.prepared()
    except DataError as error:
        raise DataError(f"{changed} {error}") from None
    if not _are_same(now, record.rows(purpose)):
        raise DataError(f"{changed} Fit the model again.")
    return call


def _are_same(first: Prepared, second: Prepared) -> bool:
    ours, theirs = (
        [data.table.rows, *jax.tree.leaves(replace(data.design, key=None))]
        for data in (first, second)
    )
    return len(ours) == len(theirs) and all(
        np.array_equal(a, b, equal_nan=True) for a, b in zip(ours, theirs, strict=True)
    )
