"""A whole analysis in a new process, with default settings, against the same in R."""

import json
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.findings import Measure, duration
from benchmarks.timing import process

TITLE = "An ordinary analysis"

TURNS = 5
SCRIPTS = Path(__file__).parents[1] / "scripts"

# The time of a call in a loop, once that has run for so many seconds.
LOOP = """
import json, sys, time, numpy as np, pandas as pd, jaxsurv as js
data, formula = pd.read_csv(sys.argv[1]), "Surv(time, cause > 0) ~ arm + x1 + (1 | centre)"
seconds = []
while sum(seconds[1:]) < 15:
    start = time.perf_counter()
    js.frailty(formula, data)
    seconds.append(time.perf_counter() - start)
print(json.dumps([np.median(seconds[1:11]), np.median(seconds[-200:])]))
"""


def table(rows, arms, covariates, centres, seed):
    rng = np.random.default_rng(seed)
    x, arm = rng.normal(size=(rows, covariates)).round(2), rng.integers(arms, size=rows)
    centre = rng.permutation(rows) % centres
    effect = x @ rng.normal(0, 0.2, covariates) - 0.3 * (arm > 0)
    failure = rng.exponential(300 * np.exp(-effect - rng.normal(0, 0.5, centres)[centre]))
    end = np.minimum(failure, rng.uniform(100, 1200, rows))
    columns = {
        "time": np.ceil(end).astype(int),
        "cause": (end == failure) * (1 + (rng.random(rows) < 0.4)),
        "arm": np.array(list("ABC"))[arm],
        "centre": centre,
        "stage": rng.integers(1, 5, rows),
    }
    return pd.DataFrame(columns | {f"x{k + 1}": x[:, k] for k in range(covariates)})


def in_r(path):
    """The seconds that R takes, or NaN if it or a package is not installed."""
    if shutil.which("Rscript") is None:
        return np.nan
    start = time.perf_counter()
    done = subprocess.run(["Rscript", SCRIPTS / "analysis.R", path], capture_output=True)
    return np.nan if done.returncode else time.perf_counter() - start


def ours(path, cache):
    return process(SCRIPTS / "analysis.py", path, JAXSURV_CACHE=cache, JAXSURV_COMPILE=None).seconds


def run():
    tables = {
        "900 rows, 5 columns, 25 centres; empty cache": table(900, 2, 4, 25, 0),
        "Then 450 rows, 9 columns, 40 centres": table(450, 3, 7, 40, 1),
        "Then 2,048 rows, 16 columns, 128 centres": table(2048, 3, 14, 128, 2),
    }
    seconds, written = np.zeros((len(tables), TURNS, 2)), np.zeros(len(tables), int)
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{k}.csv") for k in range(len(tables))]
        for path, data in zip(paths, tables.values(), strict=True):
            data.to_csv(path, index=False)
        for turn in range(TURNS):
            cache = Path(folder, f"cache{turn}")
            for k, path in enumerate(paths):
                before = set(cache.rglob("*-cache"))
                seconds[k, turn] = ours(path, str(cache)), in_r(path)
                written[k] = len(set(cache.rglob("*-cache")) - before)
        loops = [
            json.loads(process("-c", LOOP, paths[0], JAXSURV_COMPILE=effort).output)
            for effort in (None, "full")
        ]
    for work, (own, theirs) in zip(tables, seconds.mT, strict=True):
        if np.isnan(theirs).any():
            yield Measure(f"{work}; R is not installed", float(np.median(own)), "s")
            continue
        times, ratios = (duration(np.median(a)) for a in (own, theirs)), own / theirs
        work += " ({} against {}; ".format(*times) + f"{ratios.min():.2f} to {ratios.max():.2f})"
        yield Measure(work, float(np.median(ratios)), "times R's time")
    yield Measure("New files in the cache after the first table", int(written[1:].sum()), "")
    (early, late), (_, full) = loops
    work = "A frailty fit in a loop, against one that was compiled fully"
    yield Measure(f"{work}: its first calls ({duration(early)})", early / full, "times as long")
    yield Measure(f"{work}: after 15 s ({duration(late)})", late / full, "times as long")
    yield (
        "The scripts in `benchmarks/scripts` make 19 calls: curves, six Cox models with their "
        "tests, residuals and predictions, four frailty models, a Weibull model and two of Fine "
        "and Gray's. R uses survival, coxme and cmprsk. Times are those of whole processes, "
        f"imports included, and the two sides take {TURNS} turns."
    )
