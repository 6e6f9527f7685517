"""What a user's own model costs beside the built-in one, and beside a Python peer."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks.findings import Measure
from benchmarks.peers import python_peer
from benchmarks.race import growth, race
from benchmarks.timing import Ours, in_turn, warm

TITLE = "Your own likelihood"

PLAIN = "Surv(time, status) ~ x0 + x1 + x2"

_LIFELINES = """
from autograd import numpy as anp
from lifelines.fitters import ParametricRegressionFitter

class Weibull(ParametricRegressionFitter):
    _fitted_parameter_names = ["rate_", "shape_"]

    def _cumulative_hazard(self, params, t, Xs):
        shape = anp.exp(anp.dot(Xs["shape_"], params["shape_"]))
        return anp.exp(anp.dot(Xs["rate_"], params["rate_"])) * t**shape
"""


class Weibull(js.Model):
    log_rate: jax.Array = 0.0
    log_shape: jax.Array = 0.0

    def log_cumulative_hazard(self, time):
        return self.log_rate + jnp.exp(self.log_shape) * jnp.log(time)


def table(centres):
    """Centres of 10 doctors with 5 patients each, about a quarter censored."""
    rng = np.random.default_rng(0)
    doctor = np.repeat(np.arange(10 * centres), 5)
    x = rng.normal(size=(len(doctor), 3))
    effect = 0.9 * rng.normal(size=centres)[doctor // 10] + 0.45 * rng.normal(size=len(x))[doctor]
    failure = (rng.exponential(size=len(x)) / np.exp(x @ [0.5, -0.5, 0.2] + effect)) ** 0.8
    censoring = rng.exponential(4, len(x))
    return pd.DataFrame(x, columns=["x0", "x1", "x2"]).assign(
        time=np.minimum(failure, censoring),
        status=1 * (failure < censoring),
        centre=doctor // 10,
        doctor=doctor,
    )


def _answer(fit):
    return [*fit.coef, *fit.variances, fit.loglik]


def run():
    data = table(20)
    for levels, groups in (("one level", "doctor"), ("two levels", "centre/doctor")):
        formula = f"{PLAIN} + (1 | {groups})"
        calls = partial(js.fit, Weibull()), partial(js.frailty, baseline="weibull")
        generic, built_in = in_turn([partial(call, formula, data) for call in calls])
        work = f"js.fit, Weibull with {levels}, 20 x 10 x 5"
        yield Measure(f"{work}: warm", 1000 * generic, "ms")
        yield Measure(f"{work}: beside js.frailty", generic / built_in, "times as long")
        gap = np.abs(np.subtract(*(_answer(call(formula, data)) for call in calls))).max()
        yield Measure(f"{work}: largest difference in an estimate or the log-likelihood", gap, "")
    yield growth("js.fit, two levels", partial(js.fit, Weibull(), formula), data, table(200))

    peer = python_peer(
        "lifelines",
        "Weibull().fit(d, 'time', 'status', regressors={'rate_': 'x0 + x1 + x2', 'shape_': '1'})",
        data,
        setup=_LIFELINES,
        answer="[*fit.params_['rate_'][['x0', 'x1', 'x2']], fit.log_likelihood_]",
    )
    own = Ours(lambda: js.fit(Weibull(), PLAIN, data), _answer)
    yield race("A user's Weibull model, 1,000 x 3", own, peer)

    fit = js.fit(Weibull(), PLAIN, data, cluster="doctor")
    bootstrap = warm(lambda: fit.bootstrap(1000, progress=False))
    yield Measure("Cluster bootstrap of the plain Weibull model, 1,000 replicates", bootstrap, "s")
    yield (
        "The built-in frailty model integrates each cluster's event count and summed hazard, so "
        "its quadrature does not grow with the rows. The generic quadrature evaluates every row "
        "at every node: 10 for one level and 100 for two."
    )
