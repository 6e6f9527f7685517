"""Whether a failure's cause is known, and what it is: the first step of a two-step estimator."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsurv.core.design import UNKNOWN_CAUSE, Design, Names
from jaxsurv.core.estimate import Label
from jaxsurv.estimation.multinomial import Multinomial, fit_multinomial
from jaxsurv.likelihoods.multinomial import log_probabilities, multinomial_scores

# The keys of `Design.extra`, which are also the names of the options.
SELECTION, CAUSE_MODEL, PROBABILITIES = "selection", "cause_model", "probabilities"


def unknown(design: Design) -> Bool[Array, " rows"]:
    """Which rows are failures of unknown cause."""
    return design.mask & (design.cause == UNKNOWN_CAUSE)


def known_causes(design: Design) -> Bool[Array, "rows causes"]:
    """Indicators of each row's cause; all false where it is censored or unknown."""
    return design.mask[:, None] & (design.cause[:, None] == jnp.arange(1, design.n_causes + 1))


def contrast_labels(parts: list[Any], terms: tuple[str, ...], role: Any) -> tuple[Label, ...]:
    """Labels for `Multinomial.report`, given a name for each contrast."""
    return tuple(Label(part, term, role) for part in parts for term in ("Intercept", *terms))


class Working(NamedTuple):
    """The fitted working models, by name: those whose covariates are in the design."""

    fits: dict[str, Multinomial]

    @classmethod
    def of(cls, design: Design) -> "Working":
        """Fit them. With no unknown cause they have no use, and no coefficient is estimated."""
        names = [name for name in (CAUSE_MODEL, SELECTION) if name in design.extra]
        return cls({n: fit_multinomial(design.extra[n], _response(design, n)) for n in names})

    @staticmethod
    def labels(names: Names) -> tuple[Label, ...]:
        """One for each entry of `report`."""
        *others, last = names.causes
        parts = {CAUSE_MODEL: [f"cause {c} against {last}" for c in others], SELECTION: [SELECTION]}
        present = (name for name in parts if name in names.extra)
        return sum((contrast_labels(parts[n], names.extra[n], "other") for n in present), ())

    @property
    def point(self) -> Float[Array, " parameters"]:
        """The coefficients of all the models."""
        return jnp.concatenate(
            [jnp.zeros(0), *(fit.assessment.point for fit in self.fits.values())]
        )

    def report(self, point: Array) -> Float[Array, " parameters"]:
        """A point on the user's scale."""
        values = (fit.report(self._part(name, point)) for name, fit in self.fits.items())
        return jnp.concatenate([jnp.zeros(0), *values])

    def loglik(self, design: Design, point: Array) -> Float[Array, ""]:
        """The total of the models' log-likelihoods."""
        terms = (
            _response(design, n) * self._log_probabilities(design, n, point) for n in self.fits
        )
        return sum((term.sum() for term in terms), jnp.zeros(()))

    def scores(self, design: Design) -> list[Float[Array, "rows parameters"]]:
        """Each row's score, for each model."""
        return [
            multinomial_scores(fit.coefficients(), self._x(design, name), _response(design, name))
            for name, fit in self.fits.items()
        ]

    def cause_probabilities(self, design: Design, point: Array) -> Float[Array, "rows causes"]:
        """The chance of each cause, for every failure; zero for other rows."""
        return jnp.exp(self._log_probabilities(design, CAUSE_MODEL, point)) * design.event[:, None]

    def chance_known(self, design: Design, point: Array) -> Float[Array, " rows"]:
        """The chance that a failure's cause is known; one for other rows."""
        if PROBABILITIES in design.extra:
            given = design.extra[PROBABILITIES][:, 0]
            return jnp.where(design.event & ~unknown(design), given, 1.0)
        fitted = jnp.exp(self._log_probabilities(design, SELECTION, point)[:, 0])
        return jnp.where(design.event & unknown(design).any(), fitted, 1.0)

    def inverse_probability(self, design: Design, point: Array) -> Float[Array, " rows"]:
        """One over `chance_known`, but zero for an unknown cause."""
        hidden = unknown(design)
        return ~hidden / jnp.where(hidden, 1.0, self.chance_known(design, point))

    def _log_probabilities(self, design: Design, name: str, point: Array) -> Array:
        coefficients = self.fits[name].coefficients(self._part(name, point))
        return log_probabilities(self._x(design, name) @ coefficients.T)

    def _x(self, design: Design, name: str) -> Array:
        # Rows that did not fail may lack these covariates.
        return jnp.where(design.event[:, None], self.fits[name].columns(design.extra[name]), 0.0)

    def _part(self, name: str, point: Array) -> Array:
        size = self.fits[name].assessment.point.size
        return point[:size] if name == CAUSE_MODEL else point[point.size - size :]


def _response(design: Design, name: str) -> Array:
    hidden, known = unknown(design), known_causes(design)
    counts = known if name == CAUSE_MODEL else jnp.column_stack([known.any(axis=1), hidden])
    needed = hidden.any() | (PROBABILITIES in design.extra)
    return counts * (design.row_weight * needed)[:, None]
