"""B-splines whose knots may be traced, so that they can be placed inside a jitted fit."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def knot_vector(lower: Array, interior: Array, upper: Array, order: int) -> Array:
    """Interior knots between `order` copies of each boundary knot."""
    xp = interior.__array_namespace__()
    return xp.concatenate([xp.full(order, lower), interior, xp.full(order, upper)])


def bspline_basis(
    x: Float[Array, " rows"], knots: Float[Array, " knots"], order: int, *, curved: bool = False
) -> tuple[Float[Array, "rows basis"], Float[Array, "rows basis"]]:
    """The B-spline basis and its derivative, by the Cox-de Boor recursion.

    The last interval is closed, and beyond the boundary knots the basis continues as a straight
    line, or if `curved`, as the polynomial of the outermost interval. Interior knots equal to the
    upper boundary are spare: each adds a final column of zeros.
    """
    xp = x.__array_namespace__()  # Formulas use this on NumPy arrays too.
    lower, upper = knots[0], knots[-1]
    # With the rows on the last axis, XLA vectorises the recursion over them.
    inside, knots = xp.clip(x, lower, upper), knots[:, None]
    left, right = knots[:-1], knots[1:]
    basis = ((left <= inside) & (left < right) & ((inside < right) | (right == upper))) * 1.0
    slope, inside = xp.zeros_like(basis), x if curved else inside
    for degree in range(1, order):
        width = knots[degree:] - knots[:-degree]
        scaled = basis * xp.where(width > 0, 1 / xp.where(width > 0, width, 1.0), 0.0)
        rising, falling = scaled[:-1], scaled[1:]
        basis = (inside - knots[: -degree - 1]) * rising + (knots[degree + 1 :] - inside) * falling
        slope = degree * (rising - falling)
    return (basis + slope * (x - inside)).T, slope.T


def natural_basis(
    x: Float[Array, " rows"], knots: Float[Array, " knots"]
) -> tuple[Float[Array, "rows basis"], Float[Array, "rows basis"]]:
    """Natural cubic splines that vanish at the lower boundary, and their derivative.

    `knots` is a `knot_vector` of order 4 with no spare knots. It spans the splines of R's `ns`.
    """
    xp = x.__array_namespace__()
    # The slope is quadratic between knots, so three points give the curvature at each end exactly.
    ends, inner = xp.stack([knots[0], knots[-1]]), xp.stack([knots[4], knots[-5]])
    step = (inner - ends) / 4
    slopes = [bspline_basis(ends + k * step, knots, 4)[1] for k in range(3)]
    curvature = (4 * slopes[1] - 3 * slopes[0] - slopes[2]) / (2 * step[:, None])
    straight_ends = xp.linalg.qr(curvature[:, 1:].T, mode="complete")[0][:, 2:]
    basis, slope = bspline_basis(x, knots, 4)
    return basis[:, 1:] @ straight_ends, slope[:, 1:] @ straight_ends


def greville_points(knots: Array, order: int) -> Array:
    """Coefficients with which the spline is the identity: running means of the knots."""
    size = knots.size - order
    shifted = [knots[shift : shift + size] for shift in range(1, order)]
    return sum(shifted[1:], shifted[0]) / (order - 1)


def quantile_knots(ordered: Array, count: Array, wanted: Array, slots: int) -> Array:
    """Equally spaced quantiles of the first `count` entries of `ordered`, then infinities.

    Quantiles are interpolated linearly, as R does by default.
    """
    rank = jnp.arange(1, slots + 1)
    position = (count - 1) * jnp.minimum(rank / (wanted + 1), 1.0)
    below = jnp.floor(position).astype(int)
    low, high = ordered[below], ordered[jnp.minimum(below + 1, count - 1)]
    return jnp.where(rank <= wanted, low + (position - below) * (high - low), jnp.inf)


def distinct_interior(knots: Array, lower: Array, upper: Array) -> Array:
    """Sorted `knots` with repeats and those not strictly inside turned into spare ones."""
    repeat = jnp.diff(knots, prepend=-jnp.inf) <= 1e-10 * (upper - lower)
    return jnp.sort(jnp.where(repeat | (knots <= lower) | (knots >= upper), upper, knots))
