"""Tang's nested frailty model, sampled by NUTS with flat priors, beside its maximum likelihood."""

import blackjax
import jax
import numpy as np
import pandas as pd

import jaxsurv as js

jax.config.update("jax_enable_x64", True)
rng, doctor = np.random.default_rng(0), np.arange(900) // 5
data = pd.DataFrame({"x": rng.normal(size=900), "centre": doctor // 3, "doctor": doctor})
eta = 0.5 * data.x + rng.normal(0, 0.7, 60)[data.centre] + rng.normal(0, 0.7, 180)[doctor]
time = rng.weibull(1.5, 900) / np.exp(eta / 1.5)
data = data.assign(time=time.clip(0, 3), status=time < 3)
fit = js.frailty("Surv(time, status) ~ x + (1 | centre/doctor)", data, baseline="weibull", nodes=5)

likelihood, (key, *keys) = fit.likelihood(), jax.random.split(jax.random.key(0), 401)
(state, tuned), _ = blackjax.window_adaptation(blackjax.nuts, likelihood).run(
    key, likelihood.params, 150
)
step, draws = jax.jit(blackjax.nuts(likelihood, **tuned).step), []
for key in keys:
    state, _ = step(key, state)
    draws.append(likelihood.report(state.position))

table = fit.tidy().set_index("term")[["estimate", "std_error"]]
table = table.join(pd.DataFrame(draws, dtype=float).agg(["mean", "std"]).T)
print(table)
