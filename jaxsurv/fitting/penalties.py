"""From the option `penalty=` and a formula's penalised terms to an estimator's `Penalty`."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.components.named import taken
from jaxsurv.core.errors import DataError
from jaxsurv.core.estimate import Label
from jaxsurv.core.mistakes import explained
from jaxsurv.core.own_code import checked_digest
from jaxsurv.data.coding import Coding
from jaxsurv.data.covariates import Factor
from jaxsurv.data.formula.penalised import penalty_matrix
from jaxsurv.data.formula.syntax import display_name
from jaxsurv.data.prepare import Prepared
from jaxsurv.estimation.penalised import Penalisable
from jaxsurv.estimation.penalty import Penalty, Smooth
from jaxsurv.inference.terms import Terms

P = TypeVar("P", bound=Penalisable)


def with_penalty(
    estimator: P,
    data: Prepared,
    function: Any,
    conflicts: Mapping[str, Any] | None = None,
    *,
    used: Any = True,
    names: Any = None,
) -> P:
    """The estimator with the user's function and the formula's penalised terms, if there are any.

    Args:
        conflicts: Options that cannot go with a penalty, each with whether it was given.
        used: Which values the estimator will report.
        names: The pytree that the function takes, with places among the values for its numbers.
            By default it is a dict, keyed as in `Fit.delta`. A dict also gets the key "coef".
    """
    if function is None and not data.coding.penalised:
        return estimator
    for option, is_given in (conflicts or {}).items():
        if is_given:
            raise DataError(f"A penalty cannot be combined with {option}. Leave out one of them.")
    labels = estimator.labels(data.coding.names)
    used = np.broadcast_to(used, len(labels)) & [label.term != "" for label in labels]
    found = list(_smooths(data.coding, labels, used))
    penalty = Penalty(tuple(s for s, _ in found), np.array([a for _, a in found], float))  # type: ignore[arg-type]
    if function is None:
        return replace(estimator, penalty=penalty)
    if names is None:
        places = Terms.of(labels, used, data.coding).positions
        names = {name: np.array(at[0], float) for name, at in places.items() if len(at) == 1}
    if isinstance(names, dict):
        is_coef = used & [label.role == "coefficient" for label in labels]
        coef = {"coef": 1.0 * np.flatnonzero(is_coef)}
        names = names | coef if data.coding.formula.outcome else coef | names
    code = _checked(function, names, len(labels))
    return replace(estimator, penalty=replace(penalty, function=function, names=names, code=code))


def _smooths(
    coding: Coding, labels: tuple[Label, ...], used: np.ndarray
) -> Iterator[tuple[Smooth, float]]:
    """Each penalised term in each part of the model that has it, and its first strength."""
    for factor in coding.penalised:
        assert factor.penalty is not None
        name, (function, settings) = display_name(factor.text), factor.penalty
        by_part: dict[Any, list[int]] = {}
        for k in np.flatnonzero(used):
            if labels[k].term in factor.names:
                by_part.setdefault(labels[k].part, []).append(int(k))
            elif any(column in labels[k].term for column in factor.names):
                raise DataError(
                    f"{name} has a penalty, so it must be a term of its own, but it is part of "
                    f"{labels[k].term!r}."
                )
        source = _source(coding, factor) if settings.get("scaled") else None
        for part, places in by_part.items():
            matrix: Any = penalty_matrix(function, len(places))
            shown = name if len(by_part) == 1 else f"{part}/{name}"
            smooth = Smooth(shown, tuple(places), matrix, settings.get("df"), source)
            yield smooth, settings.get("strength", 1.0)


def _source(coding: Coding, factor: Factor) -> tuple[str | None, tuple[int, ...]]:
    blocks = ((None, coding.x), *coding.parts.items())
    name, block = next(pair for pair in blocks if factor.names[0] in pair[1].names)
    return name, tuple(map(block.names.index, factor.names))


def _checked(function: Callable, names: Any, size: int) -> str:
    """A digest of the function, which must give one number that JAX can differentiate twice."""
    if not callable(function):
        raise DataError(
            "penalty is a function of the parameters, such as lambda params: jnp.sum(params['coef']"
            f" ** 2), not {function!r:.60}. For a ridge, the formula may have ridge(x, z, theta=1)."
        )

    def value(values: Any) -> Any:
        result = jnp.asarray(function(taken(names, values)), float)
        if result.ndim:
            raise DataError(f"it must give one number, not shape {result.shape}")
        return result

    def trace() -> Any:
        with explained("The penalty"):
            return jax.make_jaxpr(lambda at: (value(at), jax.hessian(value)(at)))(np.ones(size))

    return checked_digest(trace(), trace, "The penalty", function)
