"""The fixed-shape arrays that every estimator returns, and the estimator's interface."""

import abc
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxsurv.core.design import Design, Names
from jaxsurv.core.runtime import Shared, compiled
from jaxsurv.core.shapes import resized


class Status(IntEnum):
    """How a fit ended, from best to worst. Saved studies hold these numbers."""

    CONVERGED = 0
    BOUNDARY = 1
    DIVERGING = 2
    SINGULAR = 3
    ITERATION_LIMIT = 4
    FAILED = 5

    @property
    def word(self) -> str:
        """The status as users read it."""
        return self.name.lower().replace("_", " ")

    @property
    def converged(self) -> bool:
        """Whether a maximum was found; one on a boundary counts."""
        return self <= Status.BOUNDARY


def status_code(
    *,
    converged: ArrayLike,
    boundary: ArrayLike = False,
    diverging: ArrayLike = False,
    singular: ArrayLike = False,
    failed: ArrayLike = False,
) -> Int[Array, ""]:
    """The `Status` that explains a fit best. Each flag may be one per parameter."""
    ranked = {
        Status.FAILED: failed,
        Status.DIVERGING: diverging,
        Status.ITERATION_LIMIT: jnp.logical_not(converged),
        Status.SINGULAR: singular,
        Status.BOUNDARY: boundary,
    }
    code = jnp.int32(Status.CONVERGED)
    for status, flag in reversed(ranked.items()):
        code = jnp.where(jnp.any(flag), jnp.int32(status), code)
    return code


@dataclass(frozen=True)
class Label:
    """What one entry of `Estimate.values` is.

    Attributes:
        part: The piece of the model, such as "baseline", or the user's label for a cause.
        term: The name within that part.
        role: Whether it appears in `Fit.coef`, in `Fit.variances`, or only in `Fit.tidy()`.
        scale: Where its Wald interval is symmetric.
    """

    part: Any
    term: str
    role: Literal["coefficient", "variance", "other"] = "coefficient"
    scale: Literal["identity", "log", "logit", "atanh"] = "identity"


class Shrinkage(NamedTuple):
    """What a penalty did to a fit.

    Attributes:
        penalty: Its value at the estimate.
        lost: The degrees of freedom that it took from each value.
        strengths: Of each of the formula's penalised terms, and `df` what each has left.
        covariance: The model-based one of those terms' coefficients.
    """

    penalty: Float[Array, ""]
    lost: Float[Array, " parameters"]
    strengths: Float[Array, " smooths"]
    df: Float[Array, " smooths"]
    covariance: Float[Array, "penalised penalised"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Estimate:
    """The result of one fit. Trouble is a status, never an exception, so a batch carries on.

    Attributes:
        values: Parameters as reported: on the user's scale, variances as variances.
        covariance: Of `values`; zero for those on a boundary.
        loglik: With all its constants; NaN for a method that has none. It leaves out any penalty.
        status: A `Status`.
        boundary: Which values lie on the edge of their range.
        diverging: Which values run off to infinity.
        used: False for spare slots, such as knots that this data set did not need.
        details: The family's own arrays, for predictions and diagnostics.
        df: The degrees of freedom of Student's t for Wald's statistics; None for the normal law.
    """

    values: Float[Array, " parameters"]
    covariance: Float[Array, "parameters parameters"]
    loglik: Float[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    boundary: Bool[Array, " parameters"]
    diverging: Bool[Array, " parameters"]
    used: Bool[Array, " parameters"]
    details: Any = None
    df: Float[Array, ""] | None = None
    shrinkage: Shrinkage | None = None


class Estimator(eqx.Module):
    """A whole fit, start values included. Single fits and simulation studies call the same one.

    Fields hold the options: arrays for numbers that may change without compiling again, and
    hashable Python values for the rest.
    """

    @abc.abstractmethod
    def __call__(self, design: Design) -> Estimate:
        """Fit the model. Pure, so it works under `jit` and `vmap`."""

    @abc.abstractmethod
    def labels(self, names: Names) -> tuple[Label, ...]:
        """One label for each entry of `Estimate.values`."""

    def multiplied(self, design: Design, multiplier: Float[Array, " rows"]) -> Estimate:
        """The fit with each independent unit weighted by its rows' multiplier, for a bootstrap."""
        return self(replace(design, weight=design.row_weight * multiplier))

    def without_errors(self) -> Self:
        """A copy that spares any resampling for standard errors, which a bootstrap does not use."""
        return self

    def parameter_count(self, estimate: Estimate) -> Int[Array, ""]:
        """What the AIC counts. Values that are derived from others are left out."""
        lost = 0 if estimate.shrinkage is None else estimate.shrinkage.lost.sum()
        return estimate.used.sum() - lost

    def curves(
        self, estimate: Estimate, times: Float[Array, " times"]
    ) -> dict[str, Float[Array, " times"]]:
        """Named baseline curves at positive `times`, for a study's percentile bands."""
        return {}

    def derived(self, estimate: Estimate) -> dict[str, tuple[Float[Array, ""], Float[Array, ""]]]:
        """Further named quantities for a study, each as a value and its standard error."""
        return {}

    def loglik_without_variance(self, estimate: Estimate) -> Float[Array, ""] | None:
        """The maximum with the model's only variance at zero, if the fit has found that too."""
        return None


class Simulator(Estimator):
    """An estimator whose fitted model generates outcomes, as the parametric bootstrap needs."""

    @abc.abstractmethod
    def simulate(
        self, design: Design, estimate: Estimate, key: PRNGKeyArray
    ) -> tuple[Float[Array, " rows"], Int[Array, " rows"]]:
        """An uncensored failure time and its cause for each row, with new random effects."""


class Shareable(Estimator):
    """An estimator that gives the same fit on a `RoomyDesign`, so that tables share its program."""

    @abc.abstractmethod
    def shared(self, design: Design) -> tuple[Self, Design] | None:
        """The estimator and design that stand in for these, or None if they would cost too much."""

    @abc.abstractmethod
    def places(self, estimate: Estimate, old: Design, new: Design) -> Int[np.ndarray, " values"]:
        """Where `estimate` has each of the values of `resized`, and -1 for new spare ones."""

    @abc.abstractmethod
    def resized_details(self, estimate: Estimate, old: Design, new: Design) -> Any:
        """Those of `resized`."""

    def resized(self, estimate: Estimate, old: Design, new: Design) -> Estimate:
        """An estimate for the `old` design, in the shapes that we would give it on the `new`."""
        at = self.places(estimate, old, new)
        vectors = ("values", "boundary", "diverging", "used")
        return replace(
            estimate,
            **{name: resized(getattr(estimate, name), at) for name in vectors},
            covariance=resized(estimate.covariance, at, at),
            details=self.resized_details(estimate, old, new),
        )


def shared_fit(estimator: Estimator, design: Design, estimate: Estimate) -> tuple | None:
    """All three in shared shapes, for what follows a fit; or None if they share none."""
    if not isinstance(estimator, Shareable) or (shared := estimator.shared(design)) is None:
        return None
    return *shared, shared[0].resized(estimate, design, shared[1])


def share_by_row(estimator: Estimator, design: Design, estimate: Estimate) -> Shared | None:
    """For `compiled`, where a function of a fit gives an array whose first axis is the rows."""
    if (shared := shared_fit(estimator, design, estimate)) is None:
        return None
    return Shared(shared, lambda found: found[: len(design.time)])


def run_estimator(estimator: Estimator, design: Design, *, short_steps: bool = False) -> Any:
    """The `Estimate` of a single fit, in NumPy arrays. See `Effort` for `short_steps`."""
    return _PROGRAMS[short_steps](estimator, design)


def _estimate(estimator: Estimator, design: Design) -> Estimate:
    return estimator(design)


def _share(estimator: Estimator, design: Design) -> Shared | None:
    if not isinstance(estimator, Shareable) or (shared := estimator.shared(design)) is None:
        return None
    return Shared(shared, lambda estimate: estimator.resized(estimate, shared[1], design))


_PROGRAMS = {short: compiled(_estimate, share=_share, short_steps=short) for short in (False, True)}


def effect_term(group: str, effect: str) -> str:
    """The name of one random effect, such as "centre" or "centre[trt]"."""
    return group if effect == "intercept" else f"{group}[{effect}]"
