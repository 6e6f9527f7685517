"""Each row's influence by one gradient, and a permutation test by one vmap."""

import jax
import numpy as np

import jaxsurv as js

jax.config.update("jax_enable_x64", True)
bmt = js.datasets.load("bmt").rename(columns={"z1": "age", "z8": "fab"})
fit = js.cox("Surv(t2, d3) ~ fab + age", bmt)

influence = jax.grad(lambda w: fit.refit(weights=w).coef[0])(np.ones(len(bmt)))
print("Largest gap from dfbeta:", abs(influence - fit.residuals("dfbeta")["fab"].to_numpy()).max())

shuffled = np.random.default_rng(0).permuted(np.tile(bmt.fab, (1999, 1)), axis=1)
null = jax.vmap(lambda fab: fit.refit({"fab": fab}))(shuffled)
as_large = abs(null.coef / null.se)[:, 0] >= abs(fit.coef / fit.se)["fab"]
print("Permutation p-value:", (1 + as_large.sum()) / 2000)
