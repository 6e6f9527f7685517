"""A network as the predictor of a Weibull frailty model, judged on clinics that it never saw."""

import equinox as eqx
import jax
import numpy as np
import optax

import jaxsurv as js

jax.config.update("jax_enable_x64", True)
rng, clinic, adam = np.random.default_rng(0), np.arange(3000) // 10, optax.adam(0.02)
x, u = rng.normal(size=(3000, 2)), rng.normal(0, 0.7, 300)[clinic]
time = np.minimum(rng.weibull(1, 3000) / np.exp(np.sin(2 * x[:, 0]) + x.prod(1) + u), 2)


def loss(model, rows):
    shape, variance = jax.numpy.exp(model[1])
    log_h = jax.vmap(model[0])(x[rows]) + (shape - 1) * np.log(time[rows])
    hazard = jax.numpy.exp(log_h) * time[rows] / shape
    return -js.loglik.frailty(log_h, hazard, time[rows] < 2, [clinic[rows]], [variance])


gradient = eqx.filter_jit(eqx.filter_grad(lambda model: loss(model, clinic < 200)))
for name, depth in {"linear": 0, "network": 1}.items():
    model = eqx.nn.MLP(2, "scalar", 16, depth, jax.nn.tanh, key=jax.random.key(0)), np.zeros(2)
    state = adam.init(eqx.filter(model, eqx.is_array))
    for _ in range(400):
        updates, state = adam.update(gradient(model), state)
        model = eqx.apply_updates(model, updates)
    print(f"{name}: held-out log-likelihood {-loss(model, clinic >= 200):.1f}")
