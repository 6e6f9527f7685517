"""The normal distribution in a form that vectorises, for sums over very many terms."""

from functools import reduce

import jax.numpy as jnp
from jaxtyping import Array

# Hart's rational approximation 5666 to exp(z^2 / 2) P(Z > z), highest power first.
_NUMERATOR = (
    *(3.52624965998911e-02, 0.700383064443688, 6.37396220353165, 33.912866078383),
    *(112.079291497871, 221.213596169931, 220.206867912376),
)
_DENOMINATOR = (
    *(8.83883476483184e-02, 1.75566716318264, 16.064177579207, 86.7807322029461),
    *(296.564248779674, 637.333633378831, 793.826512519948, 440.413735824752),
)

FARTHEST = 37.0
"""Beyond this many standard deviations the density underflows."""


def scaled_tail(z: Array) -> Array:
    """exp(z^2 / 2) P(Z > z) for z >= 0. The tail that it gives is within 1e-15 of the true one.

    A caller that needs the density too pays for one exponential, and none of `ndtr`'s branches.
    """
    z = jnp.minimum(z, FARTHEST)
    above, below = (
        reduce(lambda total, c: total * z + c, rest, first * jnp.ones_like(z))
        for first, *rest in (_NUMERATOR, _DENOMINATOR)
    )
    return above / below
