"""Whole commands, against the time that Python takes to import our dependencies."""

import statistics
import tempfile

from benchmarks.findings import Measure, duration
from benchmarks.timing import process

TITLE = "Starting up"

IMPORTS = "import jax, equinox, pandas, formulaic"
COMMANDS = {
    "frailty": ("cgd", "Surv(gap, status) ~ treat + age + (1 | center/id)"),
    "cox": ("cgd", "Surv(gap, status) ~ treat + age"),
    "fine_gray": ("mgus2", "Surv(etime, event) ~ age + sex", "--set", "cause=1"),
    "cox_frailty": ("cgd", "Surv(gap, status) ~ treat + age + (1 | center/id)"),
    "missing_cause": ("mgus2", "Surv(etime, event, unknown=9) ~ age + sex"),
    "vertical": ("mgus2", "Surv(etime, event) ~ age + sex"),
    "cure": ("bmt_tan2010", "Surv(time, cause) ~ x"),
    "aft_rank": ("kidney", "Surv(time, status) ~ age + sex"),
    "aft_frailty": ("kidney", "Surv(time, status) ~ age + sex + (1 | id)"),
}


def median_seconds(*arguments, **environment):
    return statistics.median(process(*arguments, **environment).seconds for _ in range(5))


def run():
    imports = median_seconds("-c", IMPORTS)
    for model, arguments in COMMANDS.items():
        with tempfile.TemporaryDirectory() as cache:
            command = "-m", "jaxsurv", "fit", model, *arguments
            environment = {"JAXSURV_CACHE": cache, "JAXSURV_COMPILE": None}
            work = f"`jaxsurv fit {model} {arguments[0]}`"
            cold = process(*command, **environment).seconds
            yield Measure(f"{work}, empty cache ({duration(cold)})", cold / imports, "times", 3)
            if model == "frailty":
                warm = median_seconds(*command, **environment)
                yield Measure(
                    f"{work}, cache filled ({duration(warm)})", warm / imports, "times", 1.5
                )
    yield f'Each process is set against `python -c "{IMPORTS}"` ({duration(imports)}).'
