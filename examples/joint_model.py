"""A joint model: each patient's log bilirubin follows a line, whose height drives the hazard."""

import jax.numpy as jnp
from jax.scipy.stats import norm

import jaxsurv as js


class Joint(js.Model):
    log_rate: float = -4.0
    log_shape: float = 0.0
    alpha: float = 1.0
    level: float = 0.0
    slope: float = 0.0
    log_sd: float = 0.0

    def log_hazard(self, time):
        weibull = self.log_rate + self.log_shape + jnp.expm1(self.log_shape) * jnp.log(time)
        return weibull + self.alpha * (self.level + self.slope * time)

    def marker_loglik(self, start, bili):
        return norm.logpdf(jnp.log(bili), self.level + self.slope * start, jnp.exp(self.log_sd))


visits = js.datasets.load("pbcseq").eval("start = day / 365.25")
visits["stop"] = visits.groupby("id").day.shift(-1).fillna(visits.futime) / 365.25
visits["died"] = (visits.status == 2) & ~visits.id.duplicated(keep="last")
formula = "Surv(start, stop, died) ~ trt + (1 | id)"
fit = js.fit(Joint(), formula, visits, random=["level", "slope"], nodes=5, time_nodes=4)
print(fit)
