"""Time our calls in this process, and peers and whole programs in their own."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

# Python peers may pin other versions of our dependencies, so they can live in another environment.
PEER_PYTHON = os.environ.get("BENCHMARK_PEER_PYTHON", sys.executable)
_ABSENT = 77

_R = """
for (p in c({packages})) if (!suppressMessages(require(p, character.only = TRUE))) q(status = 77)
d <- read.csv("data.csv")
{setup}
seconds <- numeric({calls})
for (k in seq_along(seconds)) {{
  started <- Sys.time()
  fit <- suppressWarnings({{ {call} }})
  seconds[k] <- as.numeric(Sys.time() - started, units = "secs")
}}
numbers <- function(x) paste(sprintf("%.15g", as.numeric(x)), collapse = ",")
writeLines(sprintf('[[%s], [%s], "%s"]', numbers(seconds), numbers({answer}),
                   packageVersion(c({packages})[1])), "result.json")
"""

_PYTHON = """
import importlib.metadata, json, sys, time, warnings
try:
    version = importlib.metadata.version({package!r})
except importlib.metadata.PackageNotFoundError:
    sys.exit(77)
import numpy as np, pandas as pd
warnings.simplefilter("ignore")
d = pd.read_csv("data.csv")
{setup}
seconds = []
for _ in range({calls}):
    started = time.perf_counter()
    fit = {call}
    seconds.append(time.perf_counter() - started)
json.dump([seconds, np.ravel({answer}).tolist(), version], open("result.json", "w"))
"""


@dataclass(frozen=True)
class Timing:
    """Seconds for a first call and for later ones. `absent` says why there are none."""

    name: str
    first: float = np.nan
    warm: tuple[float, ...] = ()
    answer: tuple[float, ...] = ()
    absent: str = ""

    @classmethod
    def of(cls, name, seconds, answer=()):
        return cls(name, seconds[0], tuple(seconds[1:] or seconds), tuple(np.ravel(answer)))

    @property
    def median(self):
        return float(np.median(self.warm))

    def times(self, factor):
        """The cost of `factor` such calls."""
        warm = tuple(factor * seconds for seconds in self.warm)
        return Timing(self.name, factor * self.first, warm, self.answer, self.absent)


def ours(call, answer=lambda result: (), repeats=15):
    """Time `call()`. `answer` takes from its result the numbers that a peer should match."""
    seconds = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in range(1 + repeats):
            started = time.perf_counter()
            result = call()
            seconds.append(time.perf_counter() - started)
        return Timing.of("jaxsurv", seconds, answer(result))


def in_turn(calls, repeats=5):
    """The median warm seconds of each call. They take turns, so that noise falls on all alike."""
    rounds = [[ours(call, repeats=0).first for call in calls] for _ in range(1 + repeats)]
    return np.median(rounds[1:], axis=0)


def r_peer(packages, call, data, *, name=None, setup="", answer="NULL", repeats=3, limit=600):
    """Time the R expression `call` on the table `d`. `answer` is an expression in its value, `fit`.

    The first of `packages` is the peer. With `repeats=0` the one call stands for the warm time too.
    """
    if shutil.which("Rscript") is None:
        return Timing(name or packages[0], absent="R is not installed")
    quoted = ", ".join(f'"{package}"' for package in packages)
    script = _R.format(packages=quoted, setup=setup, call=call, answer=answer, calls=1 + repeats)
    return _peer(name or packages[0], "Rscript", script, data, limit)


def python_peer(package, call, data, *, name=None, setup="", answer="()", repeats=3, limit=600):
    """As `r_peer`, for the Python distribution `package`; `setup` does the imports."""
    script = _PYTHON.format(
        package=package, setup=setup, call=call, answer=answer, calls=1 + repeats
    )
    return _peer(name or package, PEER_PYTHON, script, data, limit)


def _peer(name, interpreter, script, data, limit):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"), index=False)
        Path(folder, "script").write_text(script)
        try:
            done = subprocess.run(
                [interpreter, "script"], cwd=folder, capture_output=True, text=True, timeout=limit
            )
        except subprocess.TimeoutExpired:
            return Timing(name, absent=f"not finished after {limit} s")
        if done.returncode == _ABSENT:
            return Timing(name, absent="not installed")
        if done.returncode:
            print(done.stderr[-2000:], file=sys.stderr)
            return Timing(name, absent="stopped with an error")
        seconds, answer, version = json.loads(Path(folder, "result.json").read_text())
    return Timing.of(f"{name} {version}", seconds, answer)


@dataclass(frozen=True)
class Process:
    """A finished program: its wall time, peak resident memory and standard output."""

    seconds: float
    gigabytes: float
    output: str


def process(*arguments, **environment):
    """Run Python with these arguments, as in `process("-c", code)`. A variable of None is unset."""
    command = [sys.executable, "-m", "benchmarks.watch", sys.executable, *map(str, arguments)]
    variables = {k: v for k, v in {**os.environ, **environment}.items() if v is not None}
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr[-2000:])
    output, _, usage = done.stdout.rstrip().rpartition("\n")
    return Process(*json.loads(usage), output)
