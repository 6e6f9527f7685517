"""The contract for random effects: how a frailty model integrates them out, and predicts them.

The base class is the model with none. Its subclasses are a shared frailty of any law, nested
lognormal frailties, and general normal effects.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsurv.core.design import Design, Names
from jaxsurv.core.estimate import Label
from jaxsurv.families.frailty.conditional import Parameters, Rows, row_hazards, row_logliks
from jaxsurv.families.frailty.effects.lognormal_integral import Totals
from jaxsurv.families.frailty.totals import cluster_totals
from jaxsurv.numerics.derivatives import Expansion, expand
from jaxsurv.numerics.zero_variances import Variances

Unpack = Callable[[Float[Array, " coordinates"]], Parameters]
"""Takes the point of a search to the model's parameters."""


class Effects(NamedTuple):
    """The posterior of one level's effects, for each of its clusters.

    Attributes:
        mean: With `variance`, of the level's own effects.
        columns: Further summaries of them, by name.
        known: The mean of the effects of the cluster and of those that hold it, with zeros for the
            levels below. If every level has a lone intercept, one column may hold their sum.
        known_slopes: The derivatives of that mean in the coordinates.
    """

    mean: Float[Array, "clusters level_effects"]
    variance: Float[Array, "clusters level_effects"]
    columns: dict[str, Float[Array, " clusters"]]
    known: Float[Array, "clusters effects"]
    known_covariance: Float[Array, "clusters effects effects"]
    known_slopes: Float[Array, "clusters effects coordinates"]

    @classmethod
    def scalar(
        cls,
        of_level: tuple,
        total: tuple,
        slopes: Float[Array, "clusters coordinates"],
        **columns: Float[Array, " clusters"],
    ) -> "Effects":
        """From the mean and variance of a level's intercept, and of its sum with those above."""
        mean, variance, known, total_variance = (a[:, None] for a in (*of_level, *total))
        return cls(mean, variance, columns, known, total_variance[..., None], slopes[:, None])


class Evidence(NamedTuple):
    """What the data say of each innermost cluster's frailty, at the estimates.

    Attributes:
        totals: Its number of events, and its log rate: the log of its summed cumulative hazard.
        log_rate_slopes: The derivatives of that log rate in the coordinates.
    """

    totals: Totals
    log_rate_slopes: Float[Array, "clusters coordinates"]

    def moved(self, step: Float[Array, " coordinates"]) -> Totals:
        """The totals, to first order, after a step in the parameters."""
        return self.totals._replace(log_rate=self.totals.log_rate + self.log_rate_slopes @ step)


class Frailties(eqx.Module):
    """No frailty. Below, `vector` is the frailties' parameters, such as standard deviations."""

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of effects at each level, outermost first."""
        return ()

    @property
    def predictors(self) -> int:
        """The number of causes if each has its own effects, and otherwise one."""
        return 1

    def started(self, design: Design) -> Self:
        """A copy with constants suited to these rows."""
        return self

    def start(self) -> Float[Array, " parameters"]:
        """The vector to start from."""
        return jnp.zeros(0)

    def roots(self) -> Bool[np.ndarray, " parameters"]:
        """Which elements of the vector are zero on a boundary, and have no sign."""
        return np.ones(len(self.sizes), bool)

    def variances(self) -> Variances:
        """How to set each variance to zero, in the vector."""
        return Variances(np.eye(len(self.sizes), dtype=bool))

    def report(self, vector: Float[Array, " parameters"]) -> Float[Array, " reported"]:
        """The values that users see, such as variances."""
        return vector**2

    def labels(self, names: Names) -> tuple[Label, ...]:
        """One for each entry of `report`."""
        return tuple(Label("variance", group, "variance", "log") for group in names.groups)

    def flags(self, flagged: Bool[Array, " parameters"]) -> Bool[Array, " reported"]:
        """Given a flag for each entry of the vector, one for each entry of `report`."""
        return flagged

    def boundary(
        self, vector: Float[Array, " parameters"], at_zero: Bool[Array, " parameters"]
    ) -> Bool[Array, " reported"]:
        """Which entries of `report` are at the edge of their range."""
        return self.flags(at_zero)

    def grouped(self, rows: Rows, mask: Bool[Array, " rows"]) -> Rows:
        """`rows`, with what the integrals need to know of `rows.groups`."""
        return replace(rows, clusters=rows.groups[-1]) if rows.groups else rows

    def contributions(self, parameters: Parameters, rows: Rows) -> Float[Array, " units"]:
        """The marginal log-likelihood of each outermost cluster, or else of each row."""
        return row_logliks(parameters, rows)

    def loglik(self, parameters: Parameters, rows: Rows) -> Float[Array, ""]:
        """The total of `contributions`."""
        values = self.contributions(parameters, rows)
        return (values if rows.multiplier is None else rows.multiplier * values).sum()

    def expand(self, unpack: Unpack, point: Float[Array, " coordinates"], rows: Rows) -> Expansion:
        """Value, score and information of `loglik`."""
        return expand(lambda at: self.loglik(unpack(at), rows), point, self.width(rows))

    def width(self, rows: Rows) -> int:
        """The size of the largest array in `contributions`."""
        return len(rows.x)

    def refined(self) -> Self | None:
        """A copy with twice the quadrature nodes, or None if the integrals are exact."""
        return None

    @property
    def has_rough_information(self) -> bool:
        """Whether the rule can misjudge the curvature even where its value and score are good."""
        return False

    def evidence(self, unpack: Unpack, point: Float[Array, " coordinates"], rows: Rows) -> Any:
        """What a fit keeps of the rows, so that `effects` needs none of them."""
        if rows.clusters is None:
            return None

        def log_rates(at: Float[Array, " coordinates"]) -> tuple[Float[Array, " clusters"], Totals]:
            totals = cluster_totals(row_hazards(unpack(at), rows)[1], rows)
            return totals.log_rate, totals

        slopes, totals = jax.jacfwd(log_rates, has_aux=True)(point)
        return Evidence(totals, slopes)

    def effects(
        self, unpack: Unpack, point: Float[Array, " coordinates"], evidence: Any
    ) -> tuple[Effects, ...]:
        """The posterior of each level's effects, outermost first, at the parameters `point`."""
        return ()

    def factor(self, vector: Float[Array, " parameters"]) -> Float[Array, "effects effects"]:
        """L, where L L' is the covariance of normal effects."""
        return jnp.diag(vector)

    def columns(self, slopes: Sequence[Any], rows: int) -> Float[Array, "rows predictors effects"]:
        """What each effect is multiplied by in each row, given each level's slope covariates."""
        return np.ones((rows, 1, len(self.sizes)))  # type: ignore[return-value]

    def with_draws(
        self, key: PRNGKeyArray, vector: Float[Array, " parameters"], rows: Rows
    ) -> Rows:
        """`rows`, with new random effects in their offsets."""
        if not rows.groups:
            return rows
        keys, count = jax.random.split(key, len(self.sizes)), len(rows.x)
        levels = zip(keys, rows.groups, self.sizes, strict=True)
        draws = jnp.hstack([jax.random.normal(k, (g.size, size))[g.code] for k, g, size in levels])
        columns = jnp.asarray(self.columns([g.slopes for g in rows.groups], count))
        columns = columns[np.arange(count), np.arange(count) * self.predictors // count]
        effect = jnp.sum(columns @ self.factor(vector) * draws, axis=1)
        return replace(rows, offset=effect if rows.offset is None else rows.offset + effect)

    def describe(self) -> str:
        """The end of the summary's title."""
        return ""

    def facts(self) -> dict[str, str]:
        """Lines for the summary."""
        return {}
