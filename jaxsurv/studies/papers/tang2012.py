"""The nested design of Tang (2012), Chapter 5."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

__all__ = ["nested"]


def nested(
    key: Array,
    hospitals: int = 20,
    physicians: int = 10,
    patients: int = 5,
    theta1: float = 0.8,
    theta2: float = 0.2,
    beta1: float = -0.2,
    beta2: float = 0.4,
    beta3: float = 0.8,
    shape: float = 4.0,
    scale: float = 0.1,
    censoring_rate: float = 1.0,
    informative: float = 0.0,
) -> dict[str, Array]:
    """Weibull times with lognormal frailties for hospitals, and for physicians within them.

    The covariates z1, z2 and z3 belong to the hospital, physician and patient. Censoring has the
    hazard censoring_rate * exp(z1 + z2 + z3 + informative * log frailty). The thesis prints
    `informative` = 0, but its tables are those of 1.
    """
    rows = hospitals * physicians * patients
    hospital, physician = (jnp.arange(rows) // size for size in (physicians * patients, patients))
    keys = jax.random.split(key, 7)
    z1 = jax.random.uniform(keys[0], (hospitals,))[hospital]
    z2 = jax.random.bernoulli(keys[1], 0.5, (hospitals * physicians,))[physician] * 1.0
    z3 = jax.random.normal(keys[2], (rows,))
    effect = jnp.sqrt(theta1) * jax.random.normal(keys[3], (hospitals,))[hospital]
    effect += jnp.sqrt(theta2) * jax.random.normal(keys[4], (hospitals * physicians,))[physician]

    predictor = beta1 * z1 + beta2 * z2 + beta3 * z3 + effect
    failure = scale * (jax.random.exponential(keys[5], (rows,)) / jnp.exp(predictor)) ** (1 / shape)
    rate = censoring_rate * jnp.exp(z1 + z2 + z3 + informative * effect)
    censoring = jax.random.exponential(keys[6], (rows,)) / rate
    return {
        "time": jnp.minimum(failure, censoring),
        "status": (failure <= censoring) * 1,
        "z1": z1,
        "z2": z2,
        "z3": z3,
        "hospital": hospital,
        "physician": physician,
    }
