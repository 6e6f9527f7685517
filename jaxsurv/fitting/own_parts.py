"""Make a user's own baseline, frailty law or model ready for a fit."""

from dataclasses import fields
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.components.baseline import Baseline
from jaxsurv.components.frailty_law import FrailtyLaw
from jaxsurv.components.model import Model, column_names, hazard_method, written_hazard
from jaxsurv.core.digests import is_ours
from jaxsurv.core.errors import DataError, listing
from jaxsurv.core.own_code import drop_stale_programs

Part = TypeVar("Part", Baseline, FrailtyLaw)


def adopted(part: Part) -> Part:
    """`part` with every floating-point field as a 64-bit array, after `notice_changes`."""

    def widen(leaf: Any) -> Any:
        return np.asarray(leaf, float) if eqx.is_inexact_array_like(leaf) else leaf

    check_fields(part)
    part = jax.tree.map(widen, part)
    notice_changes(part)
    return part


def check_fields(part: Baseline | FrailtyLaw | Model) -> None:
    """Refuse a class that cloudpickle has copied, as joblib does, since JAX drops its fields."""
    seen = vars(jax.tree.map(lambda leaf: leaf, part))
    if lost := [field.name for field in fields(part) if field.name not in seen]:
        raise DataError(
            f"The class {type(part).__name__} was copied from another process, and JAX cannot see "
            f"{listing(lost)} in the copy. Define it in a module that every process can import."
        )


def notice_changes(part: Baseline | FrailtyLaw | Model) -> None:
    """Drop the compiled programs if a method of the user's class has changed what it computes."""
    for kind, use in () if is_ours(type(part)) else _USES:
        if isinstance(part, kind):
            drop_stale_programs(use, part, f"The class {type(part).__name__}")


def _hazards(baseline: Baseline) -> Any:
    time, flags = jnp.ones(8), jnp.ones(8, bool)
    started = baseline.started(time, flags, flags)
    hazards = started.log_cumulative_hazard(time), started.log_hazards(started.tabulate(time))
    return hazards, started.report()


def _transform(law: FrailtyLaw) -> Any:
    ones, is_own = jnp.ones(8), not is_ours(type(law).log_derivative)
    return law.log_laplace(ones), law.report(), is_own and law.log_derivative(ones, ones, 4)


def _draws(law: FrailtyLaw) -> Any:
    return law.sample(jax.random.key(0), (8,))


def _curve(model: Model) -> Any:
    """A fit has a digest of its likelihood, but predictions need this too."""
    one = jnp.ones(())
    return written_hazard(model, dict.fromkeys(column_names(model, hazard_method(model)), one), one)


_USES = ((Baseline, _hazards), (FrailtyLaw, _transform), (FrailtyLaw, _draws), (Model, _curve))
