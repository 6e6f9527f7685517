"""Fit a built-in model to a design and read a study's estimands from it, in JAX."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, gammaincc
from jaxtyping import Array, Float

from jaxsurv.core.design import Design
from jaxsurv.core.errors import DataError, listing, suggestion
from jaxsurv.core.estimate import Estimate, Estimator, Label
from jaxsurv.core.mistakes import explained
from jaxsurv.core.own_code import checked_digest
from jaxsurv.data.coding import Coding
from jaxsurv.data.formula.expressions import evaluate, variables
from jaxsurv.data.formula.names import known_name
from jaxsurv.inference.terms import Terms
from jaxsurv.studies.boundary import REJECTED, BoundaryTest, is_on_edge, rejections
from jaxsurv.studies.estimands import Estimand
from jaxsurv.studies.replicates import WALD_DF

OF_ANY_FIT = ("loglik", "aic", "iterations")


def locate(name: str, estimand: Estimand, labels: list[Label]) -> int:
    """The place among `labels` of an estimand's term."""
    matches = [k for k, label in enumerate(labels) if is_term(label, estimand)]
    known = [a.term if a.part is None else f"{a.part}/{a.term}" for a in labels]
    if not matches:
        raise DataError(
            f"it has no term {estimand.term!r} for the estimand {name!r}. "
            f"{suggestion(estimand.term, known)} Name its term under 'terms', or leave the "
            f"estimand out with terms = {{ {estimand.key} = false }}."
        )
    if len(matches) > 1:
        shown = listing(known[k] for k in matches)
        raise DataError(f"the estimand {name!r} must name its part: {shown}.")
    return matches[0]


def is_term(label: Label, estimand: Estimand) -> bool:
    """Whether the estimand's term and part fit this label."""
    in_part = estimand.part is None or label.part is None or str(label.part) == str(estimand.part)
    names = [f"{label.part}/{label.term}", *[label.term] * in_part]
    return known_name(estimand.term, names) in names


@dataclass(frozen=True)
class Delta:
    """A function of the parameters, with its standard error by the delta method.

    Attributes:
        function: An expression, or a function of a dict by "term" and "part/term".
        places: The position of each of those names among the values.
        code: See `code_digest`.
    """

    function: str | Callable
    places: tuple[tuple[str, int], ...]
    code: str = field(default="")

    @classmethod
    def of(cls, function: str | Callable, terms: Terms) -> "Delta":
        """Check the function against the names."""
        if isinstance(function, str):
            found = {name: terms.find(name) for name in variables(function)}
            for name in (name for name, at in found.items() if len(at) > 1):
                raise DataError(f"{name!r} stands for several parameters; write `part/term`.")
        else:
            found = {name: at for name, at in terms.positions.items() if len(at) == 1}
        places = tuple((name, at[0]) for name, at in found.items())

        def trace() -> Any:
            return jax.make_jaxpr(cls(function, places).value)(np.ones(len(terms.labels)))

        with explained("The function"):
            traced = trace()
        if [a.shape for a in traced.out_avals] != [()]:
            raise DataError("a function of the parameters must give one number.")
        return cls(function, places, checked_digest(traced, trace, "The function", function))

    def value(self, values: Float[Array, " parameters"]) -> Float[Array, ""]:
        """At these values of the parameters."""
        named = {name: values[k] for name, k in self.places}
        found = self.function(named) if callable(self.function) else evaluate(self.function, named)
        return jnp.asarray(found, float)

    def __call__(self, estimate: Estimate) -> tuple[Array, Array]:
        value, slope = jax.value_and_grad(self.value)(estimate.values)
        involved = slope != 0
        covariance = jnp.where(involved & involved[:, None], estimate.covariance, 0.0)
        is_known = (estimate.used | ~involved).all()
        return jnp.where(is_known, value, jnp.nan), jnp.sqrt(slope @ covariance @ slope)


@dataclass(frozen=True)
class _Wald:
    """The p-value of Wald's test that `matrix @ values[places] = target`, as in `Fit.test`."""

    places: tuple[int, ...]
    matrix: tuple[tuple[float, ...], ...]
    target: tuple[float, ...]

    @classmethod
    def of(cls, hypothesis: str, terms: Terms) -> "_Wald":
        restrictions = terms.restrictions(hypothesis).independent()
        for k in (k for k, at in restrictions.pinned().items() if is_on_edge(terms.labels[k], at)):
            raise DataError(
                f"{hypothesis!r} puts {terms.labels[k].term!r} on the edge of its range, where "
                "Wald's test does not hold. Add by = 'lr', or use 'compare'."
            )
        places = np.flatnonzero(restrictions.matrix.any(axis=0))
        matrix = tuple(map(tuple, restrictions.matrix[:, places].tolist()))
        return cls(tuple(places.tolist()), matrix, tuple(restrictions.target.tolist()))

    def __call__(self, estimate: Estimate) -> tuple[Array, Any]:
        places, matrix = np.array(self.places), np.array(self.matrix)
        gap = matrix @ estimate.values[places] - np.array(self.target)
        covariance = matrix @ estimate.covariance[np.ix_(places, places)] @ matrix.T
        scale = jnp.sqrt(jnp.diag(covariance))
        sizes, axes = jnp.linalg.eigh(covariance / scale / scale[:, None])
        statistic, count = jnp.sum((gap / scale @ axes) ** 2 / sizes), len(gap)
        if (df := estimate.df) is None:
            p_value = gammaincc(count / 2, statistic / 2)
        else:  # Hotelling's F.
            p_value = betainc((df - count + 1) / 2, count / 2, df / (df + statistic))
        is_testable = (estimate.used & ~estimate.boundary)[places].all() & (sizes.min() > 1e-10)
        return jnp.where(is_testable, p_value, jnp.nan), jnp.nan


class Reader(eqx.Module):
    """From a design to a `Row`.

    Attributes:
        positions: Of the estimands among the values, then `derived`, `OF_ANY_FIT` and `computed`.
        tests: For each estimand, any test of a null on the edge of its range.
        times: Of the curves.
    """

    estimator: Estimator
    positions: tuple[int, ...] = eqx.field(static=True)
    derived: tuple[str, ...] = eqx.field(static=True)
    computed: tuple[Delta | _Wald, ...] = eqx.field(static=True)
    tests: tuple[BoundaryTest | None, ...] = eqx.field(static=True)
    times: np.ndarray | None

    @classmethod
    def of(
        cls,
        estimator: Estimator,
        design: Design,
        coding: Coding,
        estimands: Mapping[str, Estimand],
        times: np.ndarray | None,
        level: float | None,
    ) -> tuple["Reader", tuple[str, ...], tuple[str, ...]]:
        """The reader, each estimand's scale, and the names of those with a null on an edge.

        Args:
            level: One less the size of the tests of such nulls, or None for no tests.
        """
        labels = list(estimator.labels(coding.names))
        terms = Terms.of(tuple(labels), np.array([bool(a.term) for a in labels]), coding)
        derived: tuple[str, ...] = ()
        wanted = [e for e in estimands.values() if e.kind == "term" and e.term not in OF_ANY_FIT]
        # Finding those names traces the whole fit, so it is spared where the labels suffice.
        suffice = all(any(is_term(label, estimand) for label in labels) for estimand in wanted)
        if not suffice and type(estimator).derived is not Estimator.derived:
            derived = tuple(eqx.filter_eval_shape(_derived, estimator, design))
        labels += [Label(None, term, "other") for term in (*derived, *OF_ANY_FIT)]
        positions, scales, on_edge = [], [], []
        computed: list[Delta | _Wald] = []
        tests: list[BoundaryTest | None] = []
        for name, estimand in estimands.items():
            test = None
            if estimand.kind == "term":
                k, null = locate(name, estimand, labels), float(estimand.null)
                scale = labels[k].scale
                on_edge += [name] * is_on_edge(labels[k], null)
                if level is not None and name in on_edge:
                    test = BoundaryTest.of(estimator, design, labels, k, null, level)
            else:
                k, scale = len(labels) + len(computed), estimand.settings.get("scale", "identity")
                computed.append(_computed(name, estimand, terms))
            positions.append(k)
            scales.append(scale)
            tests.append(test)
        reader = cls(estimator, tuple(positions), derived, tuple(computed), tuple(tests), times)
        return reader, tuple(scales), tuple(on_edge)

    def __call__(self, design: Design) -> dict[str, Array]:
        estimate = self.estimator(design)
        aic = 2 * self.estimator.parameter_count(estimate) - 2 * estimate.loglik
        derived = self.estimator.derived(estimate)
        more: list[tuple] = [derived[term] for term in self.derived]
        more += [(value, jnp.nan) for value in (estimate.loglik, aic, estimate.iterations)]
        more += [quantity(estimate) for quantity in self.computed]
        values, errors = jnp.array(more).T
        variance = jnp.where(estimate.boundary, jnp.nan, jnp.diag(estimate.covariance))
        values = jnp.append(jnp.where(estimate.used, estimate.values, jnp.nan), values)
        chosen = np.array(self.positions, int)
        curves = (
            {} if self.times is None else self.estimator.curves(estimate, jnp.asarray(self.times))
        )
        tested = {}
        if tests := list(filter(None, self.tests)):
            each = iter(rejections(tests, self.estimator, design, estimate))
            tested[REJECTED] = jnp.stack([next(each) if test else jnp.nan for test in self.tests])
        if estimate.df is not None:
            tested[WALD_DF] = jnp.full(len(chosen), estimate.df)
        return {
            **tested,
            "status": estimate.status,
            "estimate": values[chosen],
            "std_error": jnp.append(jnp.sqrt(variance), errors)[chosen],
            "on_boundary": jnp.append(estimate.boundary, jnp.zeros(len(more), bool))[chosen],
            **{f"curve:{name}": curve for name, curve in curves.items()},
        }


def check_definition(name: str, estimand: Estimand) -> None:
    """Refuse to look in a fit for a p-value that only the user's own methods return."""
    if estimand.definition is True:
        raise DataError(
            f"the estimand {name!r} has no hypothesis to test. Give this method one, as in "
            f"terms = {{ {name} = 'arm = 0' }}, or leave it out with false."
        )


def _computed(name: str, estimand: Estimand, terms: Terms) -> Delta | _Wald:
    check_definition(name, estimand)
    try:
        return (_Wald if estimand.is_test else Delta).of(estimand.definition, terms)
    except DataError as error:
        raise DataError(f"for the estimand {name!r}: {error}") from error


def _derived(estimator: Estimator, design: Design) -> dict:
    return estimator.derived(estimator(design))
