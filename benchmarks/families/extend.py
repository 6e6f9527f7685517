"""What a user's own model costs beside the built-in one, and beside a Python peer."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks.findings import Measure, Race
from benchmarks.timing import in_turn, ours, python_peer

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


def _own(
    formula,
    data,
):
    return ours(lambda: js.fit(Weibull(), formula, data), _answer, repeats=7)


def run():
    data = table(20)
    for levels, groups in (("one level", "doctor"), ("two levels", "centre/doctor")):
        formula = f"{PLAIN} + (1 | {groups})"
        generic = _own(formula, data)
        built_in = ours(lambda f=formula: js.frailty(f, data, baseline="weibull"), _answer)
        work = f"js.fit, Weibull with {levels}, 20 x 10 x 5"
        yield Measure(f"{work}: warm", 1000 * generic.median, "ms")
        yield Measure(
            f"{work}: beside js.frailty", generic.median / built_in.median, "times as long"
        )
        gap = np.abs(np.subtract(generic.answer, built_in.answer)).max()
        yield Measure(f"{work}: largest difference in an estimate or the log-likelihood", gap, "")
    small, large = in_turn([partial(js.fit, Weibull(), formula, table(n)) for n in (20, 200)])
    yield Measure(f"{work}: ten times the rows", large / small, "times", at_most=12)

    peer = python_peer(
        "lifelines",
        "Weibull().fit(d, 'time', 'status', regressors={'rate_': 'x0 + x1 + x2', 'shape_': '1'})",
        data,
        setup=_LIFELINES,
        answer="[*fit.params_['rate_'][['x0', 'x1', 'x2']], fit.log_likelihood_]",
    )
    yield Race("A user's Weibull model, 1,000 x 3", _own(PLAIN, data), peer, 1)

    fit = js.fit(Weibull(), PLAIN, data, cluster="doctor")
    bootstrap = ours(lambda: fit.bootstrap(1000, progress=False), repeats=2)
    yield Measure(
        "Cluster bootstrap of the plain Weibull model, 1,000 replicates", bootstrap.median, "s"
    )
    yield (
        "The built-in frailty model integrates each cluster's event count and summed hazard, so "
        "its quadrature does not grow with the rows. The generic quadrature evaluates every row "
        "at every node: 10 for one level and 100 for two."
    )
