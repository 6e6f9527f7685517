"""Users' models whose fits are known by other means."""

import jax
import jax.numpy as jnp

import jaxsurv as js

PLAIN = "Surv(time, status) ~ x + z"
NESTED = f"{PLAIN} + (1 | centre/doctor)"


class Weibull(js.Model):
    log_rate: jax.Array = 0.0
    log_shape: jax.Array = 0.0

    def log_cumulative_hazard(self, time):
        return self.log_rate + jnp.exp(self.log_shape) * jnp.log(time)


class Lognormal(js.Model):
    """Accelerated failure times: random effects here have no proportional-hazards shortcut."""

    mean: jax.Array = 0.0
    log_sd: jax.Array = 0.0

    def loglik(self, time, event):
        z = (jnp.log(time) - self.mean) / jnp.exp(self.log_sd)
        density = jax.scipy.stats.norm.logpdf(z) - self.log_sd - jnp.log(time)
        return jnp.where(event, density, jax.scipy.stats.norm.logsf(z))
