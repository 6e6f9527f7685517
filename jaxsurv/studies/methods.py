"""A study's methods: pure functions from a simulated table to the estimates of its estimands."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jaxsurv
from jaxsurv.core.design import Grouping
from jaxsurv.core.errors import DataError, DataWarning, listing, suggestion
from jaxsurv.core.estimate import Estimator, Label, Status
from jaxsurv.data.formula.names import known_name
from jaxsurv.data.traced import Recipe, known_clusters
from jaxsurv.families.catalogue import model_named
from jaxsurv.studies.boundary import REJECTED, BoundaryTest, is_on_edge, rejections
from jaxsurv.studies.config import Estimand, section
from jaxsurv.studies.generator import Bound, Columns, parameters
from jaxsurv.studies.papers import built_in

_OF_ANY_FIT = ("loglik", "aic", "iterations")

WALD_DF = "wald_df"
"""The field of the replicates with the degrees of freedom of t, if their intervals use it."""


class Planned(NamedTuple):
    """A method made ready for one scenario.

    Attributes:
        run: Takes a table and a key. It returns a scalar "status", and other arrays with one entry
            for each of `estimands`: "estimate", "std_error" and any more. Curves are "curve:name".
        scales: For each of `estimands`, where its Wald interval is symmetric.
        draws: Whether it draws random numbers of its own.
        on_edge: The estimands whose null is an end of their range.
    """

    run: Callable[[Columns, Array], dict[str, Array]]
    estimands: tuple[str, ...]
    scales: tuple[str, ...]
    draws: bool
    on_edge: tuple[str, ...] = ()


@dataclass(frozen=True)
class Method:
    """One entry of a config's `methods`.

    Attributes:
        function: A model function, or the user's estimator if there is no `formula`.
        estimands: The study's estimands, with the terms that this method has for them.
    """

    name: str
    function: Callable
    formula: str | None
    options: dict[str, Any]
    estimands: dict[str, Estimand]

    @classmethod
    def of(cls, name: str, spec: Any, estimands: dict[str, Estimand]) -> "Method":
        """Check the entry as far as is possible without data."""
        where = f"methods.{name}"
        options = {"estimator": spec} if callable(spec) else spec
        if not isinstance(options, Mapping):
            raise DataError(f"{where} must be a table with 'model' and 'formula', not {spec!r}.")
        options = dict(options)
        terms = section(
            options.pop("terms", {}), f"{where}.terms", dict.fromkeys(estimands, (str, bool))
        )
        by_name = {
            k: e if terms.get(k, True) is True else replace(e, term=terms[k], part=None)
            for k, e in estimands.items()
        }
        by_name = {key: estimand for key, estimand in by_name.items() if estimand.term is not False}
        if "estimator" in options:
            function = options.pop("estimator")
            function = function if callable(function) else built_in(str(function), "estimator")
            return cls(name, function, None, options, by_name)
        for key in ("model", "formula"):
            if key not in options:
                raise DataError(f"{where} needs {key!r}; it has {listing(options) or 'no keys'}.")
        return cls(
            name, _model_function(options.pop("model")), options.pop("formula"), options, by_name
        )

    def plan(
        self, pilots: Iterable[dict], fixed: Set[str], times: np.ndarray | None, level: float | None
    ) -> Planned:
        """Settle the method's structure on a scenario's first tables; see `Tables` for `fixed`.

        Args:
            level: One less the size of the tests of nulls on a boundary, or None for no such tests.
        """
        try:
            if self.formula is None:
                return self._plan_estimator(next(iter(pilots)))
            return self._plan_model(pilots, fixed, times, level)
        except DataError as error:
            raise DataError(f"methods.{self.name}: {error}") from error

    def _plan_model(
        self, pilots: Iterable[dict], fixed: Set[str], times: np.ndarray | None, level: float | None
    ) -> Planned:
        jobs, refusals = [], []
        for table in pilots:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", DataWarning)
                    jobs.append(self.function(self.formula, table, **self.options))
            except DataError as refusal:  # One unlucky table must not stop the study.
                refusals.append(refusal)
            if len(jobs) == 3:
                break
        if not jobs:
            raise refusals[0]
        # A rare cause or level may be absent from some tables.
        job = max(jobs, key=lambda job: len(job.estimator.labels(job.data.coding.names)))
        if job.data.coding.formula.outcome is None:
            raise DataError(
                "a two-stage fit needs a sample drawn first; use an estimator such as "
                "'johnson2013.two_stage'."
            )
        labels = list(job.estimator.labels(job.data.coding.names))
        derived: tuple[str, ...] = ()
        if type(job.estimator).derived is not Estimator.derived:
            derived = tuple(eqx.filter_eval_shape(_derived, job.estimator, job.data.design))
        labels += [Label(None, term, "other") for term in (*derived, *_OF_ANY_FIT)]
        found = self._locate(labels)
        recipe, clusters = Recipe(job.data), known_clusters(job.data, fixed)
        design, positions = job.data.design, tuple(found.values())
        nulls = {name: float(self.estimands[name].null) for name in found}
        on_edge = tuple(name for name, k in found.items() if is_on_edge(labels[k], nulls[name]))
        tests = tuple(
            BoundaryTest.of(job.estimator, design, labels, found[name], nulls[name], level)
            if level is not None and name in on_edge
            else None
            for name in found
        )
        run = _ModelRun(job.estimator, recipe, clusters, positions, derived, tests, times)
        scales = tuple(labels[k].scale for k in positions)
        return Planned(run, tuple(found), scales, design.key is not None, on_edge)

    def _plan_estimator(self, pilot: dict) -> Planned:
        takes_key = "key" in list(parameters(self.function, 1))[:1]
        bound = Bound.of(self.function, self.options, 1 + takes_key, "The estimator")
        run = _EstimatorRun(bound, takes_key, ())

        def trace() -> Any:
            return eqx.filter_make_jaxpr(_EstimatorRun.fields)(run, pilot, jax.random.key(0))

        try:
            program, (terms, _), _ = trace()
        except jax.errors.JAXTypeError as error:
            reason = str(error).splitlines()[0]
            raise DataError(
                f"the estimator must be written in JAX, with no `if` on data: {reason}"
            ) from error
        found = self._locate([Label(None, term) for term in terms])
        chosen = tuple(list(terms)[k] for k in found.values())
        checked = bound.as_traced(program, lambda: trace()[0], "The estimator")
        scales = ("identity",) * len(found)
        return Planned(_EstimatorRun(checked, takes_key, chosen), tuple(found), scales, takes_key)

    def _locate(self, labels: list[Label]) -> dict[str, int]:
        found = {}
        for name, estimand in self.estimands.items():
            matches = [k for k, label in enumerate(labels) if _is(label, estimand)]
            known = [a.term if a.part is None else f"{a.part}/{a.term}" for a in labels]
            if not matches:
                raise DataError(
                    f"it has no term {estimand.term!r} for the estimand {name!r}. "
                    f"{suggestion(estimand.term, known)} Name its term under 'terms', or leave the "
                    f"estimand out with terms = {{ {name} = false }}."
                )
            if len(matches) > 1:
                raise DataError(
                    f"the estimand {name!r} must name its part: "
                    f"{listing(known[k] for k in matches)}."
                )
            found[name] = matches[0]
        if not found:
            raise DataError("it estimates none of the estimands.")
        return found


def _is(label: Label, estimand: Estimand) -> bool:
    in_part = estimand.part is None or label.part is None or str(label.part) == str(estimand.part)
    names = [f"{label.part}/{label.term}", *[label.term] * in_part]
    return known_name(estimand.term, names) in names


def _model_function(model: Any) -> Callable:
    """What plans a `Job` from a formula and a table."""
    if isinstance(model, eqx.Module):  # A js.Model; `fit` refuses any other module.
        return partial(jaxsurv.fit.plan, model)  # type: ignore[attr-defined]
    model = model_named(model) if isinstance(model, str) else model
    if not hasattr(model, "plan"):
        raise DataError(
            f"{model!r} cannot be a study's model; give a name such as 'cox', or a js.Model."
        )
    return model.plan


def _derived(estimator: Estimator, design: Any) -> dict:
    return estimator.derived(estimator(design))


class _ModelRun(eqx.Module):
    estimator: Estimator
    recipe: Recipe
    clusters: tuple[Grouping | None, ...]
    positions: tuple[int, ...] = eqx.field(static=True)
    derived: tuple[str, ...] = eqx.field(static=True)
    tests: tuple[BoundaryTest | None, ...] = eqx.field(static=True)
    times: np.ndarray | None

    def __call__(self, table: Columns, key: Array) -> dict[str, Array]:
        design, usable = self.recipe.design(table, jax.random.key_data(key), self.clusters)
        estimate = self.estimator(design)
        aic = 2 * self.estimator.parameter_count(estimate) - 2 * estimate.loglik
        derived = self.estimator.derived(estimate)
        more: list[tuple] = [derived[term] for term in self.derived]
        more += [(value, jnp.nan) for value in (estimate.loglik, aic, estimate.iterations)]
        values, errors = jnp.array(more).T
        variance = jnp.where(estimate.boundary, jnp.nan, jnp.diag(estimate.covariance))
        values = jnp.append(jnp.where(estimate.used, estimate.values, jnp.nan), values)
        chosen = np.array(self.positions)
        curves = (
            {} if self.times is None else self.estimator.curves(estimate, jnp.asarray(self.times))
        )
        tested = {}
        if tests := list(filter(None, self.tests)):
            each = iter(
                jnp.where(usable, rejections(tests, self.estimator, design, estimate), jnp.nan)
            )
            tested[REJECTED] = jnp.stack([next(each) if test else jnp.nan for test in self.tests])
        if estimate.df is not None:
            tested[WALD_DF] = jnp.full(len(chosen), estimate.df)
        return {
            **tested,
            "status": jnp.where(usable, estimate.status, Status.FAILED.value),
            "estimate": values[chosen],
            "std_error": jnp.append(jnp.sqrt(variance), errors)[chosen],
            "on_boundary": jnp.append(estimate.boundary, jnp.zeros(len(more), bool))[chosen],
            **{f"curve:{name}": curve for name, curve in curves.items()},
        }


class _EstimatorRun(eqx.Module):
    estimator: Bound
    takes_key: bool
    terms: tuple[str, ...] = eqx.field(static=True)

    def fields(self, table: Columns, key: Array) -> tuple[dict[str, dict[str, Array]], Array]:
        """Each term's fields, and the status."""
        result = self.estimator(table, key) if self.takes_key else self.estimator(table)
        if not isinstance(result, Mapping):
            raise DataError("an estimator must return a dict from terms to (estimate, std_error).")
        terms = {}
        for term, value in result.items():
            if not isinstance(value, Mapping):
                pair = value if isinstance(value, tuple | list) else (value,)
                value = dict(zip(("estimate", "std_error"), pair, strict=False))
            if "estimate" not in value or any(jnp.ndim(field) for field in value.values()):
                raise DataError(f"the estimator must give one number as the estimate of {term!r}.")
            terms[term] = {
                k: jnp.asarray(v, float) for k, v in {"std_error": jnp.nan, **value}.items()
            }
        status = terms.pop("status", {}).get("estimate", jnp.zeros(()))
        return terms, status.astype(np.int32)

    def __call__(self, table: Columns, key: Array) -> dict[str, Array]:
        terms, status = self.fields(table, key)
        names = dict.fromkeys(name for term in self.terms for name in terms[term])
        result = {n: jnp.stack([terms[t].get(n, jnp.nan) for t in self.terms]) for n in names}
        finite = jnp.isfinite(result["estimate"]).all()
        return result | {"status": jnp.where(finite, status, Status.FAILED.value)}
