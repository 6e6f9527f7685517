"""The marginal likelihood of smooth hazards with frailties (Tang 2012, equation 3.6).

    h_i(t | u) = h0(t) exp(x_i'beta + z_i'u)

    L = prod over clusters of  integral  prod_i h_i(t_i | u)^d_i exp(-H_i(t_i | u))  dF(u)

Row i leaves at t_i, failing if d_i = 1. The product inside is `conditional.row_logliks`, which also
knows intervals, delayed entry and effects on log time. The integral over the law F of a cluster's
effects u is that of the solution's `Frailties`. If a cluster is seen only because its members
survived to entry, L is divided by the same integral for that survival.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsurv.estimation.likelihood import Likelihood, Point
from jaxsurv.families.frailty.conditional import Rows, cancellation
from jaxsurv.families.frailty.effects.base import Frailties, Unpack
from jaxsurv.families.frailty.effects.normal import NormalFrailties
from jaxsurv.families.frailty.solution import FrailtySolution
from jaxsurv.likelihoods.delayed_entry import ROUNDING
from jaxsurv.likelihoods.normal_effects import SLACK
from jaxsurv.numerics.derivatives import Expansion
from jaxsurv.numerics.zero_variances import Variances


def contributions(solution: FrailtySolution, rows: Rows, point: Point) -> Float[Array, " units"]:
    """log L for each outermost cluster, or else for each row, times any multiplier."""
    log_integral = partial(solution.frailties.contributions, solution.parameters(point))
    values = log_integral(rows)
    if rows.selection is not None:
        values -= log_integral(rows.selection)
    if rows.multiplier is not None:
        values *= rows.multiplier
    # The rows are repeated for each cause.
    return values if rows.groups else values.reshape(solution.causes, -1).sum(axis=0)


def expansion(frailties: Frailties, unpack: Unpack, rows: Rows, point: Point) -> Expansion:
    """Value, score and information of log L, by the quickest rule that the frailties have."""
    whole = frailties.expand(unpack, point, rows)
    if rows.selection is None:
        return whole
    return jax.tree.map(jnp.subtract, whole, frailties.expand(unpack, point, rows.selection))


def marginal_likelihood(solution: FrailtySolution, rows: Rows) -> Likelihood:
    """log L as a function of the coefficients, the frailties' parameters and the baseline's.

    The covariates are standardised, and the likelihood's `point` is that of `solution`.
    """
    frailties, layout = solution.frailties, solution.baseline.layout()
    terms, before_baseline = solution.splits[0], np.zeros(solution.splits[1], bool)
    around, variances = (terms, layout.used.size), None
    if frailties.roots().size:
        members, vanishing = frailties.variances()
        vanishing = jnp.pad(jnp.broadcast_to(vanishing, members.shape[1:]), around)
        variances = Variances(np.pad(members, ((0, 0), around)), vanishing)

    def rounding(point: Point) -> Float[Array, ""]:
        # Times their frailties, the hazards at risk add up to about the number of events.
        failed = rows.event if rows.upper is None else rows.event | rows.upper.exposed
        events = rows.weighted(1.0 * failed).sum()
        return ROUNDING * events * cancellation(solution.parameters(point), rows)

    return Likelihood(
        point=solution.point,
        report=solution.report,
        contributions=partial(contributions, solution, rows),
        quicker=partial(expansion, frailties, solution.parameters, rows),
        free=jnp.append(~before_baseline, layout.used),
        increments=jnp.append(before_baseline, layout.increments),
        deviations=jnp.pad(frailties.roots(), around),
        width=frailties.width(rows),
        rounding=rounding,
        slack=SLACK if isinstance(frailties, NormalFrailties) else 0.0,
        variances=variances,
        expand_linear=partial(
            expansion, frailties, partial(solution.parameters, linear=True), rows
        ),
    )
