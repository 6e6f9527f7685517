"""The nested frailty model on Tang's design, as one fit and as a study."""

import json
import os
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks.findings import Measure, duration
from benchmarks.peers import r_peer
from benchmarks.race import growth, race
from benchmarks.timing import Ours, in_turn, process, warm
from jaxsurv.core.batch import cores
from jaxsurv.core.effort import Effort
from jaxsurv.core.runtime import double_precision
from jaxsurv.studies.papers.tang2012 import nested

TITLE = "Nested frailty and simulation studies"

FORMULA = "Surv(time, status) ~ z1 + z2 + z3 + (1 | hospital/physician)"
FRAILTY_HL = "frailtyHL(Surv(time, status) ~ z1 + z2 + z3 + (1|hospital) + (1|physician), d)"
CONFIG = f"""
generator = "tang2012.nested"
replicates = 500
grid = {{ censoring = 0.2 }}
estimands.beta3 = {{ term = "z3", truth = "beta3" }}
methods.spline = {{ model = "frailty", formula = "{FORMULA}" }}
"""
LOOP_SAMPLE, ROUNDS = 6, 3


def simulated(hospitals):
    with jax.enable_x64(True):
        return pd.DataFrame(jax.device_get(nested(jax.random.key(1), hospitals)))


def run():
    with tempfile.TemporaryDirectory() as folder:
        yield from single_fit()
        yield from whole_study(Path(folder))
        yield from large_fits()


def single_fit():
    data = simulated(20)
    own = Ours(lambda: js.frailty(FORMULA, data), lambda fit: [*fit.coef, *fit.variances])
    answer = "c(fixef(fit), rev(unlist(VarCorr(fit))))"
    work = "One fit, 20 x 10 x 5, formula to `Fit`"
    yield race(work, own, r_peer(["coxme"], f"coxme({FORMULA}, d)", data, answer=answer))
    yield race(work, own, r_peer(["frailtyHL"], FRAILTY_HL, data, limit=20))
    yield (
        "coxme and frailtyHL estimate the same effects with an unspecified baseline and a Laplace "
        "approximation, so their answers are near ours but not equal."
    )
    yield from exponential_floor(data)


def exponential_floor(data):
    kernel = js.frailty.plan(FORMULA, data).estimate
    # Three per pair of nodes and pass; the last, which checks the quadrature, doubles the nodes.
    count = 3 * 200 * (int(kernel().iterations) * 10**2 + 20**2) // 2

    @double_precision
    @partial(jax.jit, compiler_options=Effort(quick=False, small=True, one_core=True).options())
    def exponentials(values):
        # Like the kernel, it goes over and over a short array that stays in cache.
        return jax.lax.fori_loop(0, count // values.size, lambda _, x: jax.numpy.exp(-x), values)

    values = np.linspace(0, 3, 2000)
    whole, floor = in_turn([kernel, lambda: exponentials(values).block_until_ready()])
    work = f"The kernel ({duration(whole)}) against its {count:,} exponentials on one core"
    yield Measure(work, whole / floor, "times")


def whole_study(folder):
    config = folder / "study.toml"
    config.write_text(CONFIG)
    own = Ours(lambda: js.study(config))
    study = js.study(config, replicates=LOOP_SAMPLE)
    tables = pd.concat(study.data(k).assign(replicate=k) for k in range(LOOP_SAMPLE))
    call = f"for (one in split(d, d$replicate)) coxme({FORMULA}, one)"
    loop, scale = r_peer(["coxme"], call, tables), 500 / LOOP_SAMPLE / cores()

    def command(*options, module="jaxsurv", **environment):
        out = tempfile.mkdtemp(dir=folder)
        return process("-m", module, "study", config, "--out", out, *options, **environment)

    def cold(**options):
        return command(JAXSURV_CACHE=tempfile.mkdtemp(dir=folder), **options)

    yield race("Study of 500 replicates", own, loop, scale=scale)
    yield race("The same as a whole process, empty cache", Ours(cold), loop, scale=scale)
    yield race("The same, cache filled", Ours(command), loop, scale=scale)
    yield (
        f"coxme's loop is timed on {LOOP_SAMPLE} of the study's data sets, scaled to 500, and "
        "divided by the number of cores, as if it ran perfectly in parallel. Our warm study "
        "reuses the first one's calibration of the censoring rate."
    )
    profiled = cold(module="benchmarks.phases")
    for phase, seconds in json.loads(profiled.output.splitlines()[-1]).items():
        yield Measure(f"A process with an empty cache: {phase}", seconds, "s")
    small, large = (command("--replicates", n, "--no-plots") for n in (500, 5000))
    yield Measure("Peak memory of the study, 500 replicates", small.gigabytes, "GB")
    yield Measure("With 5,000 replicates, against that", large.gigabytes / small.gigabytes, "times")
    if hasattr(os, "sched_setaffinity") and cores() > 1:
        yield from two_cores(config)


def two_cores(config):
    def seconds(*places):
        return float(process("-m", __name__, "cores", config, *places).output)

    def gains():
        alone, shared = seconds(0), seconds(0, 1)
        # Cores that share a cache or a host slow each other, whatever the program.
        with ThreadPoolExecutor(2) as pool:
            return alone / shared, sum(alone / each for each in pool.map(seconds, (0, 1)))

    def measure(work, gains):
        work = f"{work} ({min(gains):.2f} to {max(gains):.2f})"
        return Measure(work, float(np.median(gains)), "times as fast")

    own, separate = zip(*(gains() for _ in range(ROUNDS)), strict=True)
    yield measure("The study, two cores against one", own)
    yield measure("What the machine allows: a separate study on each core", separate)


def large_fits():
    hospitals = 2_000, 20_000
    small, large = (process("-m", __name__, "fit", count).gigabytes for count in hospitals)
    yield Measure("1,000,000 rows: peak memory", large, "GB")
    yield Measure("1,000,000 rows against 100,000: memory", large / small, "times")
    yield growth("One fit", partial(js.frailty, FORMULA), *map(simulated, hospitals))


if __name__ == "__main__":
    kind, subject, *places = sys.argv[1:]
    if kind == "cores":
        available = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, [available[int(place)] for place in places])
        print(warm(lambda: js.study(subject), 5))
    else:
        js.frailty(FORMULA, simulated(int(subject)))
