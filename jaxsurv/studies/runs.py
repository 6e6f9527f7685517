"""Methods as pure functions from a table and a key to a `Row`, which are compiled and batched."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc
from jaxtyping import Array

from jaxsurv.core.design import Grouping
from jaxsurv.core.errors import DataError
from jaxsurv.core.estimate import Status
from jaxsurv.data.traced import Recipe
from jaxsurv.inference.wald import boundary_weights
from jaxsurv.studies.boundary import REJECTED
from jaxsurv.studies.generator import Bound, Columns
from jaxsurv.studies.own_functions import ArrayRecipe
from jaxsurv.studies.reader import Reader
from jaxsurv.studies.single import own_terms
from jaxsurv.studies.stacking import MASK, Stacking


class ModelRun(eqx.Module):
    """A built-in model. With `stacking`, the table is as that made it."""

    reader: Reader
    recipe: Recipe | ArrayRecipe
    clusters: tuple[Grouping | None, ...]
    stacking: Stacking | None = eqx.field(static=True)

    def design(self, table: Columns, key: Array) -> tuple[Any, Array]:
        """The table's design, and whether it is fit to use."""
        stacking, key = self.stacking, jax.random.key_data(key)
        if stacking is None:
            return self.recipe.design(table, key, self.clusters)
        return self.recipe.design(
            stacking.columns(table), key, stacking.groupings(table), table.get(MASK)
        )

    def __call__(self, table: Columns, key: Array) -> dict[str, Array]:
        design, usable = self.design(table, key)
        found = self.reader(design)
        if REJECTED in found:
            found[REJECTED] = jnp.where(usable, found[REJECTED], jnp.nan)
        return found | {"status": jnp.where(usable, found["status"], Status.FAILED.value)}


class ComparisonRun(eqx.Module):
    """Twice the gain in log-likelihood from the smaller model to the larger, as a p-value.

    Attributes:
        runs: Those two, each with "loglik" for its estimand. If stacked, each has its own table.
        on_boundary: How many of the `df` restrictions are on a boundary.
    """

    runs: tuple[ModelRun, ModelRun]
    df: int = eqx.field(static=True)
    on_boundary: int = eqx.field(static=True)

    def __call__(self, table: Any, key: Array) -> dict[str, Array]:
        smaller, larger = (
            run(table if run.stacking is None else table[k], key) for k, run in enumerate(self.runs)
        )
        statistic = 2 * (larger["estimate"] - smaller["estimate"])
        weights = boundary_weights(self.df, self.on_boundary).items()
        tail = sum(weight * gammaincc(n / 2, statistic / 2) for n, weight in weights if n)
        return {
            "estimate": jnp.where(statistic <= 1e-7, 1.0, tail),
            "std_error": jnp.full(1, jnp.nan),
            "status": jnp.maximum(smaller["status"], larger["status"]),
        }


class EstimatorRun(eqx.Module):
    """The user's own estimator, written in JAX."""

    estimator: Bound
    takes_key: bool
    terms: tuple[str, ...] = eqx.field(static=True)

    def fields(self, table: Columns, key: Array) -> tuple[dict[str, Mapping[str, Array]], Array]:
        """Each term's fields, and the status."""
        result = self.estimator(table, key) if self.takes_key else self.estimator(table)
        terms, status = own_terms(result)
        for term, given in terms.items():
            if any(jnp.ndim(field) for field in given.values()):
                raise DataError(f"the estimator must give one number as the estimate of {term!r}.")
            terms[term] = {
                k: jnp.asarray(v, float) for k, v in {"std_error": jnp.nan, **given}.items()
            }
        return terms, jnp.asarray(status).astype(np.int32)

    def __call__(self, table: Columns, key: Array) -> dict[str, Array]:
        terms, status = self.fields(table, key)
        names = dict.fromkeys(name for term in self.terms for name in terms[term])
        result = {n: jnp.stack([terms[t].get(n, jnp.nan) for t in self.terms]) for n in names}
        finite = jnp.isfinite(result["estimate"]).all()
        return result | {"status": jnp.where(finite, status, Status.FAILED.value)}
