"""`jaxsurv.maximize` and `jaxsurv.solve` as a study's methods."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jaxsurv
from jaxsurv.core.design import Design, Grouping
from jaxsurv.core.errors import DataError, FitWarning, warn
from jaxsurv.data.arrays import Columns, bare_design
from jaxsurv.data.prepare import Prepared
from jaxsurv.fitting.job import Job
from jaxsurv.studies.generator import Frame
from jaxsurv.studies.single import ModelFitter

_FUNCTION_KEYS = {"maximize": "loglik", "solve": "equations"}


class FunctionFitter(ModelFitter):
    """`model` is one of those two names, and all its arguments but the data are in `options`."""

    @classmethod
    def of(cls, where: str, spec: Mapping[str, Any]) -> "FunctionFitter | None":
        """None if the config's entry is for another model."""
        model = spec.get("model")
        for name, function in _FUNCTION_KEYS.items():
            if model == name if isinstance(model, str) else model is getattr(jaxsurv, name):
                for key in (key for key in (function, "start") if key not in spec):
                    raise DataError(f"{where} needs {key!r}, as js.{name} does.")
                return cls(name, "", {key: spec[key] for key in spec if key != "model"})
        return None

    def job(self, table: Frame) -> Job:
        data = Columns(table) if isinstance(table, dict) else table
        return getattr(jaxsurv, self.model).plan(data=data, **self.options)

    def check(self, jobs: list[Job]) -> None:
        """Make the checks of a single fit on the first tables, since a batch cannot."""
        for note in dict.fromkeys(note for job in jobs for note in job.warnings(job.estimate())):
            warn(note, FitWarning)

    def recipe(self, pilot: Prepared) -> "ArrayRecipe | None":
        """None if each table needs Python, as for leaving out rows."""
        weights, cluster = names = [self.options.get(key) for key in ("weights", "cluster")]
        if pilot.sample.rows < pilot.total or not all(isinstance(n, str | None) for n in names):
            return None
        arrays: Any = pilot.design.extra["data"]
        units = pilot.design.cluster
        columns = tuple((name, a.dtype.name) for name, a in arrays.items() if a is not None)
        return ArrayRecipe(columns, pilot.total, weights, cluster, units.size if units else 0)


@dataclass(frozen=True)
class ArrayRecipe:
    """As a `Recipe`, for a function that takes the `columns`, by name and type, as they are."""

    columns: tuple[tuple[str, str], ...]
    rows: int
    weights: str | None
    cluster: str | None
    slots: int

    def design(self, table: Mapping[str, Array], *_: Any) -> tuple[Design, Array]:
        """The design, and whether the table was fit to use."""
        arrays = Columns({name: jnp.asarray(table[name], kind) for name, kind in self.columns})
        weight, units, usable = None, None, jnp.array(True)
        if self.weights is not None:
            weight = jnp.asarray(table[self.weights], float)
            usable &= jnp.all(weight >= 0)
        if self.cluster is not None:
            code = jnp.unique(table[self.cluster], return_inverse=True, size=self.rows)[1]
            units = Grouping(code.astype(np.int32), self.slots)
            usable &= (code.max() < self.slots) & jnp.isfinite(table[self.cluster]).all()
        return bare_design(arrays, self.rows, weight, units), usable
