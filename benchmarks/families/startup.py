"""Whole commands, against the time that Python takes to import our dependencies."""

import tempfile

import numpy as np

from benchmarks.findings import Measure, duration
from benchmarks.timing import process

TITLE = "Starting up"

TURNS = 5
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


def against_imports(work, command, cache=None):
    """Imports and the command take turns. With no `cache`, each turn has an empty one."""
    imports, own = [], []
    for _ in range(TURNS):
        imports.append(process("-c", IMPORTS).seconds)
        with tempfile.TemporaryDirectory() as empty:
            own.append(run_command(command, cache or empty))
    ratios = np.divide(own, imports)
    work = f"{work} ({duration(np.median(own))}; {ratios.min():.2f} to {ratios.max():.2f} times)"
    return Measure(work, float(np.median(ratios)), "times")


def run_command(command, cache):
    return process("-m", "jaxsurv", *command, JAXSURV_CACHE=cache, JAXSURV_COMPILE=None).seconds


def run():
    for model, arguments in COMMANDS.items():
        work, command = f"`jaxsurv fit {model} {arguments[0]}`", ("fit", model, *arguments)
        yield against_imports(f"{work}, empty cache", command)
        if model == "frailty":
            with tempfile.TemporaryDirectory() as cache:
                run_command(command, cache)
                yield against_imports(f"{work}, cache filled", command, cache)
    yield f'Each process takes {TURNS} turns with `python -c "{IMPORTS}"`; figures are medians.'
