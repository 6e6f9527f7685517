"""Delta-method intervals for a user's function of a fit's parameters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsurv.components.named import element_names
from jaxsurv.core.errors import FitWarning, check_choice, listing, warn
from jaxsurv.core.estimate import Label
from jaxsurv.core.mistakes import explained
from jaxsurv.core.runtime import compiled
from jaxsurv.inference import wald
from jaxsurv.inference.profile import RANGES
from jaxsurv.inference.record import Record


def delta_table(fit: Record, function: Callable, level: float, scale: str) -> pd.DataFrame:
    """See `Fit.delta`."""
    check_choice("scale", scale, RANGES)
    names: list[str] = []

    def flat(values: Array) -> tuple[Array, Array]:
        result = jax.tree.map(lambda a: jnp.asarray(a, float), function(fit.structured(values)))
        names[:] = element_names(result, "value")
        vector = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(result)])
        return vector, vector

    estimate = fit.estimate
    with explained("The function"):
        slopes, value = compiled(jax.jacfwd(flat, has_aux=True))(estimate.values)
    involved = (slopes != 0).any(axis=0) & estimate.used
    if (doubtful := involved & (estimate.boundary | estimate.diverging)).any():
        terms = listing(fit.labels[k].term for k in np.flatnonzero(doubtful))
        message = f"The function depends on {terms}, which is on a boundary or diverging"
        warn(f"{message}, so its standard error is unreliable.", FitWarning)
    slopes, covariance = slopes[:, involved], estimate.covariance[np.ix_(involved, involved)]
    error = np.sqrt(np.maximum(((slopes @ covariance) * slopes).sum(axis=1), 0.0))
    labels = [Label(None, name, "other", scale) for name in names]  # type: ignore[arg-type]
    table = wald.estimate_table(value, error, labels, level, estimate.df)
    return table.drop(columns="part").set_index("term")
