"""The joint model of examples/joint_model.py, beside R's JM."""

from functools import partial
from pathlib import Path

import jaxsurv as js
from benchmarks.peers import r_peer
from benchmarks.race import race
from benchmarks.timing import Ours

TITLE = "A joint model"

# JM starts from a mixed model and a Cox model, so a fit needs all three calls.
_JM = """
marker <- lme(log(bili) ~ start, d, ~ start | id)
death <- coxph(Surv(years, dead) ~ trt, patients, x = TRUE)
jointModel(marker, death, "start", method = "weibull-PH-aGH")
"""


def _answer(fit):
    return [fit.params.alpha, fit.params.level, fit.params.slope, *fit.coef, *fit.variances]


def run():
    # All of the example but its fit, so that our first call has to compile.
    source = (Path(__file__).parents[2] / "examples" / "joint_model.py").read_text()
    exec(source.partition("\nfit = ")[0], example := {"__name__": __name__})
    visits = example["visits"]
    peer = r_peer(
        ["JM"],
        _JM,
        visits,
        setup="patients <- transform(d[!duplicated(d$id), ], years = futime / 365.25, "
        "dead = 1 * (status == 2))",
        answer="with(fit$coefficients, c(alpha, betas, gammas[2], diag(D)))",
    )
    options = {"random": ["level", "slope"], "nodes": 5, "time_nodes": 4}
    fit = partial(js.fit, example["Joint"](), example["formula"], visits, **options)
    yield race("Bilirubin and survival, `pbcseq`", Ours(fit, _answer), peer)
    yield "JM runs with its defaults, and its time includes the two fits that it starts from."
