"""Tang's weighted complete-case estimator for unknown causes, from its estimating equations."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsurv as js


def equations(params, data, weights):
    """The score of a logistic model for a known cause, and each cause's weighted Cox score."""
    failed, known = data["cause"] != 0, data["cause"] != 9
    z = jnp.column_stack([jnp.ones_like(weights), data["time"], data["age"]])
    chance = jnp.where(failed, jax.nn.sigmoid(z @ params["selection"]), 1.0)

    def loglik(beta, cause):
        rows = beta * data["age"], data["time"], data["cause"] == cause
        return js.loglik.partial(*rows, weights=weights * known / chance, ties="breslow")

    scores = [jax.grad(loglik)(params["age"][k], k + 1) for k in range(2)]
    return scores, (weights * (known - chance)) @ z


data = js.datasets.load("mgus2").eval("time = ptime")
data["cause"] = np.where(data["pstat"] == 1, 1, 2 * data["death"])
hidden = np.random.default_rng(0).random(len(data)) < data["age"] / 250
data.loc[hidden & (data["cause"] > 0), "cause"] = 9
fit = js.solve(equations, {"age": np.zeros(2), "selection": np.zeros(3)}, data)
built_in = js.missing_cause("Surv(time, cause, unknown=9) ~ age", data, method="wcc")
print(fit.tidy(), built_in.tidy(), sep="\n\n")
