"""The parameters that all cure models share, and the restrictions that tell their forms apart.

Restrictions are arrays, so the interior, boundary and no-cure models and every ready-made
hypothesis run in one compiled program.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Shaped

from jaxsurv.core.design import Design, Names
from jaxsurv.core.estimate import Label
from jaxsurv.core.shapes import resized
from jaxsurv.families.cure.likelihood import NEVER
from jaxsurv.numerics.covariance import Assessment
from jaxsurv.numerics.derivatives import Expansion
from jaxsurv.numerics.scaling import Scaling


class CureCovariates(NamedTuple):
    """Something for each formula: its matrix, its `Scaling` or its linear predictors."""

    incidence: Any
    latency: Any
    shape: Any

    @classmethod
    def of(cls, x: Any, extra: dict[str, Any]) -> "CureCovariates":
        """The matrices of a design or of new rows, on the user's scale."""
        return cls(extra["incidence"], x, extra.get("shape", x[:, :0]))

    def scalings(self, mask: Array, intercept: bool, centred: ArrayLike) -> "CureCovariates":
        """Columns are centred only where an intercept, or a baseline's level, makes up for it."""
        incidence = Scaling.of_bulk(self.incidence, mask, centred=intercept)
        incidence = incidence._replace(centre=incidence.centre.at[0].set(0.0))
        latency = Scaling.of_bulk(self.latency, mask)
        latency = latency._replace(centre=jnp.where(centred, latency.centre, 0.0))
        return CureCovariates(incidence, latency, Scaling.of_bulk(self.shape, mask, centred=False))

    def standardised(self, scalings: "CureCovariates", mask: Array) -> "CureCovariates":
        """Each matrix in standard units, with the rows along its last axis."""
        return CureCovariates(*(s.apply(x, mask).T for s, x in zip(scalings, self, strict=True)))


class CureParameters(NamedTuple):
    """Coefficients of the standardised covariates, and the rest. Unused blocks are empty.

    Attributes:
        cure_root: The odds of the cured are its square: gamma in the boundary model.
        sd: Of the cluster effect.
        baseline: With increments given by their square roots.
    """

    incidence: Shaped[Array, "causes incidence_terms"]
    latency: Shaped[Array, "causes terms"]
    shape: Shaped[Array, "causes shape_terms"]
    cure_root: Shaped[Array, " 1"]
    sd: Shaped[Array, " levels"]
    baseline: Shaped[Array, "causes size"]

    @classmethod
    def zeros(cls, design: Design, baseline: int = 0) -> "CureParameters":
        """Of the shapes that `design` needs, with `baseline` parameters for each cause."""
        causes, matrices = design.n_causes, CureCovariates.of(design.x, design.extra)
        slopes = (jnp.zeros((causes, x.shape[1])) for x in matrices)
        others = jnp.zeros(1), jnp.zeros(len(design.groups)), jnp.zeros((causes, baseline))
        return cls._make((*slopes, *others))

    def places(self, widths: Sequence[int], baseline: int) -> "CureParameters":
        """In NumPy, the `places` of each block for matrices and baselines of these sizes."""
        ends = np.cumsum([block.size for block in self])
        return CureParameters._make(
            resized(np.arange(end - block.size, end).reshape(block.shape), ..., width, fill=-1)
            for block, end, width in zip(self, ends, [*widths, None, None, baseline], strict=True)
        )

    def vector(self) -> Array:
        """All blocks in order."""
        return jnp.concatenate([jnp.ravel(block) for block in self])

    def flat(self) -> np.ndarray:
        """`vector`, in NumPy."""
        return np.concatenate([np.ravel(block) for block in self])

    def with_vector(self, vector: Array) -> "CureParameters":
        """The inverse of `vector`."""
        return ravel_pytree(self)[1](vector)

    def flags(self, **blocks: ArrayLike) -> Bool[Array, " parameters"]:
        """A flag for each parameter: as given for the named blocks, and false elsewhere."""
        named = zip(self._fields, self, strict=True)
        flags = (jnp.broadcast_to(blocks.get(name, False), jnp.shape(a)) for name, a in named)
        return CureParameters(*flags).vector()

    @property
    def log_cured(self) -> Float[Array, ""]:
        """The log odds of the cured."""
        root = self.cure_root[0]
        return jnp.where(root == 0, NEVER, 2 * jnp.log(jnp.abs(jnp.where(root == 0, 1.0, root))))

    def predictors(self, standard: CureCovariates, offset: ArrayLike | None) -> CureCovariates:
        """The fates' log odds, the latency predictors, and those of the shape or None."""
        causes, latency = self.incidence @ standard.incidence, self.latency @ standard.latency
        shape = self.shape @ standard.shape if self.shape.size else None
        return self.from_products(offset, causes, latency, shape)

    def from_products(
        self, offset: ArrayLike | None, causes: Array, latency: Array, shape: Array | None = None
    ) -> CureCovariates:
        """`predictors`, given each formula's coefficients times its matrix."""
        log_odds = jnp.concatenate([causes, jnp.broadcast_to(self.log_cured, causes[:1].shape)])
        return CureCovariates(log_odds, latency + (0.0 if offset is None else offset), shape)

    def reported(self, scalings: CureCovariates) -> "CureParameters":
        """Coefficients on the user's scale, gamma and the variance; the baseline as it is."""
        slopes = (block / s.scale for block, s in zip(self[:3], scalings, strict=True))
        incidence, latency, shape = slopes
        incidence = incidence.at[:, 0].add(-incidence @ scalings.incidence.centre)
        return CureParameters(
            incidence, latency, shape, self.cure_root**2, self.sd**2, self.baseline
        )


class LinearConstraints(NamedTuple):
    """An affine restriction: the parameters are matrix @ point + held, for any point."""

    matrix: Float[Array, "parameters parameters"]
    held: Float[Array, " parameters"]

    @property
    def free(self) -> Bool[Array, " parameters"]:
        """Which entries of the point matter."""
        return jnp.diag(self.matrix) > 0

    def __call__(self, point: Array) -> Array:
        return self.matrix @ point + self.held

    def restricted(self, expansion: Expansion) -> Expansion:
        """An expansion in the parameters, turned into one in the point."""
        value, score, information = expansion
        return Expansion(value, score @ self.matrix, self.matrix.T @ information @ self.matrix)

    def completed(self, assessment: Assessment) -> Assessment:
        """An assessment of a point, with the parameters that follow from it filled in."""
        covariance = self.matrix @ assessment.covariance @ self.matrix.T
        return assessment._replace(point=self(assessment.point), covariance=covariance)


class Restrictions(NamedTuple):
    """Which member of the family is fitted. Each field is an array with one element.

    Attributes:
        reference: The cause, from 1, whose odds are one; or 0 if those of the cured are.
        no_cure: Gamma is zero.
        no_incidence_terms: Only the intercepts of the incidence are free.
        no_latency_terms: No covariate acts on a latency.
        common_latency: All causes have the same latency.
        exponential: Latency hazards are constant in time.
        no_level: The latency has no intercept.
    """

    reference: Any
    no_cure: Any
    no_incidence_terms: Any
    no_latency_terms: Any
    common_latency: Any
    exponential: Any
    no_level: Any

    def constraints(
        self,
        design: Design,
        like: CureParameters,
        intercept: bool,
        used: Any = True,
        piecewise: bool = False,
    ) -> LinearConstraints:
        """The restriction on parameters shaped as `like`; `used` marks a baseline's slots."""
        cause, slot = jnp.arange(len(like.latency))[:, None], jnp.arange(like.baseline.shape[1])
        is_slope = jnp.arange(like.incidence.shape[1]) >= intercept
        # After its level, a baseline's vector holds further levels if it is piecewise, or a shape.
        flat = self.exponential & (slot > 0)
        of_shape = design.used("shape") if "shape" in design.extra else True
        is_held = ~like.flags(
            incidence=design.used("incidence"),
            latency=design.used(),
            shape=of_shape,
            cure_root=True,
            sd=True,
            baseline=used,
        )
        is_held |= like.flags(
            incidence=(cause + 1 == self.reference) | (self.no_incidence_terms & is_slope),
            latency=self.no_latency_terms,
            shape=self.no_latency_terms | self.exponential,
            cure_root=self.no_cure | (self.reference == 0),
            baseline=jnp.where(slot, flat & (not piecewise), self.no_level),
        )

        def shared(block: Array) -> Array:
            return jnp.where(self.common_latency, block[:1], block)

        place = jnp.arange(is_held.size)
        source = jax.tree.map(jnp.int32, like.with_vector(1.0 * place))
        baseline = jnp.where(flat, source.baseline[:, :1], source.baseline)
        source = source._replace(
            latency=shared(source.latency), shape=shared(source.shape), baseline=shared(baseline)
        )
        matrix = (source.vector()[:, None] == place) & ~is_held[:, None]
        return LinearConstraints(1.0 * matrix, 1.0 * like.flags(cure_root=self.reference == 0))

    def labels(self, names: Names, baseline: Sequence[Label] = ()) -> tuple[Label, ...]:
        """One for each entry of `CureParameters.vector`."""

        def parts(name: str) -> list[str]:
            is_one = len(names.causes) == 1 or (self.common_latency and name != "incidence")
            by_cause = [f"{name}:{cause}" for cause in names.causes]
            return (
                [name, *by_cause[1:]] if is_one else by_cause
            )  # The copies of a common block go unused.

        terms = names.extra | {"latency": names.terms}
        return (
            *(
                Label(part, term)
                for name in CureCovariates._fields
                for part in parts(name)
                for term in terms.get(name, ())
            ),
            Label("cure", "gamma", "other", "log"),
            *(Label("variance", group, "variance", "log") for group in names.groups),
            *(Label(p, a.term, a.role, a.scale) for p in parts("baseline") for a in baseline),
        )
