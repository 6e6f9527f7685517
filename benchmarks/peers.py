"""Run a peer in a process of its own, which times one call whenever it is asked to."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

# Python peers may pin other versions of our dependencies, so they can live in another environment.
PEER_PYTHON = os.environ.get("BENCHMARK_PEER_PYTHON", sys.executable)
_ABSENT, _REPLY = 77, "@reply "

_R = """
for (p in c({packages})) if (!suppressMessages(require(p, character.only = TRUE))) q(status = 77)
d <- read.csv("data.csv")
{setup}
requests <- file("stdin", "r")
while (length(readLines(requests, 1))) {{
  started <- Sys.time()
  fit <- suppressWarnings({{ {call} }})
  seconds <- as.numeric(Sys.time() - started, units = "secs")
  answer <- paste(sprintf("%.15g", as.numeric({answer})), collapse = ",")
  cat(sprintf('\\n@reply [%g, [%s], "%s"]\\n', seconds, answer, packageVersion(c({packages})[1])))
  flush(stdout())
}}
"""

_PYTHON = """
import importlib.metadata, json, sys, time, warnings
try:
    version = importlib.metadata.version({package!r})
except importlib.metadata.PackageNotFoundError:
    sys.exit(77)
import numpy as np, pandas as pd
d = pd.read_csv("data.csv")
{setup}
warnings.simplefilter("ignore")
for _ in sys.stdin:
    started = time.perf_counter()
    fit = {call}
    seconds = time.perf_counter() - started
    print("\\n@reply", json.dumps([seconds, np.ravel({answer}).tolist(), version]), flush=True)
"""


class NoTimingError(Exception):
    """The message says why a peer gave no time."""


@dataclass(frozen=True)
class Peer:
    """A peer's call on a table, and how many seconds to wait for it."""

    name: str
    interpreter: str
    script: str
    data: pd.DataFrame
    limit: float

    @contextmanager
    def running(self):
        """Start the process, and yield a `Running`."""
        if shutil.which(self.interpreter) is None:
            raise NoTimingError(f"{Path(self.interpreter).name} is not installed")
        with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as errors:
            self.data.to_csv(Path(folder, "data.csv"), index=False)
            Path(folder, "script").write_text(self.script)
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": errors}
            with subprocess.Popen(
                [self.interpreter, "script"], cwd=folder, bufsize=0, **pipes
            ) as child:
                try:
                    yield Running(child, errors, self.limit)
                finally:
                    child.kill()


class Running:
    """Calling this makes the peer's call, returns its seconds, and sets `answer` and `version`."""

    def __init__(self, child, errors, limit):
        self._child, self._errors, self._limit = child, errors, limit

    def __call__(self):
        watchdog = threading.Timer(self._limit, self._child.kill)
        watchdog.start()
        try:
            self._child.stdin.write(b"\n")
            for line in self._child.stdout:
                if line.startswith(_REPLY.encode()):
                    seconds, self.answer, self.version = json.loads(line[len(_REPLY) :])
                    return seconds
        except BrokenPipeError:
            pass
        finally:
            timed_out = watchdog.finished.is_set() or not watchdog.is_alive()
            watchdog.cancel()
        if timed_out:
            raise NoTimingError(f"not finished after {self._limit} s")
        if self._child.wait() == _ABSENT:
            raise NoTimingError("not installed")
        self._errors.seek(0)
        print(self._errors.read()[-2000:], file=sys.stderr)
        raise NoTimingError("stopped with an error")


def r_peer(packages, call, data, *, name=None, setup="", answer="NULL", limit=120):
    """The R expression `call` on the table `d`. `answer` is an expression in its value, `fit`.

    The first of `packages` is the peer.
    """
    quoted = ", ".join(f'"{package}"' for package in packages)
    script = _R.format(packages=quoted, setup=setup, call=call, answer=answer)
    return Peer(name or packages[0], "Rscript", script, data, limit)


def python_peer(package, call, data, *, setup=None, answer="()", limit=120):
    """As `r_peer`, for the Python distribution `package`. By default `setup` imports it."""
    setup = f"import {package}" if setup is None else setup
    script = _PYTHON.format(package=package, setup=setup, call=call, answer=answer)
    name = "survival (Python)" if package == "survival" else package
    return Peer(name, PEER_PYTHON, script, data, limit)
