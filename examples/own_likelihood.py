"""A censored log-logistic regression from its likelihood alone; autodiff does the rest."""

import jax
import jax.numpy as jnp

import jaxsurv as js


def loglik(params, data):
    """One value per row: log S(t), plus the log hazard for an event."""
    log_time = jnp.log(data["time"])
    z = params["shape"] * (log_time - params["log_median"] - params["rx"] * data["rx"])
    log_hazard = jnp.log(params["shape"]) - log_time + jax.nn.log_sigmoid(z)
    return jax.nn.log_sigmoid(-z) + data["status"] * log_hazard


rats = js.datasets.load("rats").query("sex == 'f'")
start = {"log_median": 5.0, "rx": 0.0, "shape": 1.0}
fit = js.maximize(loglik, start, rats, constraints={"shape": "positive"}, cluster="litter")
print(fit)
print(fit.delta(lambda params: {"time ratio": jnp.exp(params["rx"])}, scale="log"))
