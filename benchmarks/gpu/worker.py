"""A process that runs works on one side, and the handle by which it is asked to.

Requests and replies are lines of JSON.
"""

import json
import os
import resource
import subprocess
import sys
import threading
import time
import warnings
from pathlib import Path

import jax
import numpy as np

from benchmarks.gpu.works import WORKS
from benchmarks.machine import machine
from jaxsurv.numerics import platform

LATE = "not reached in the time allowed"

_WARM_SECONDS, _MOST_WARM_CALLS = 1.0, 5


class Worker:
    """One side's process, which starts when it is first asked and is stopped at the deadline."""

    def __init__(self, target, environment, deadline):
        self._command = [sys.executable, "-m", __name__, target]
        self._environment, self._deadline, self._child = environment, deadline, None

    def ask(self, **request):
        """The reply, which has the key "error" if there is no result."""
        if (seconds := self._deadline - time.monotonic()) <= 0:
            return {"error": LATE}
        child = self._child = self._child or subprocess.Popen(
            self._command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            cwd=Path(__file__).parents[2],
            env=os.environ | self._environment,
        )
        alarm = threading.Timer(seconds, child.kill)
        alarm.daemon = True
        alarm.start()
        print(json.dumps(request), file=child.stdin, flush=True)
        line = child.stdout.readline()
        alarm.cancel()
        if line.endswith("\n"):
            return json.loads(line)
        self.close()
        is_late = time.monotonic() >= self._deadline
        return {"error": LATE if is_late else f"its process ended with code {child.returncode}"}

    def close(self):
        if self._child is not None:
            with self._child:
                self._child.kill()
            self._child = None


def _timed(call):
    started = time.perf_counter()
    answer = call()
    return time.perf_counter() - started, answer


def _peak_gigabytes():
    if stats := jax.devices()[0].memory_stats():
        return stats["peak_bytes_in_use"] / 1e9
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def _reply(name=None, size=0, warm=False):
    if name is None:
        return {"hardware": platform.hardware(), "machine": machine()}
    call = WORKS[name].prepare(size)
    first, answer = _timed(call)
    if not warm:
        return {"seconds": first, "answer": answer.tolist(), "gigabytes": _peak_gigabytes()}
    calls = [_timed(call)]
    while len(calls) < _MOST_WARM_CALLS and sum(seconds for seconds, _ in calls) < _WARM_SECONDS:
        calls.append(_timed(call))
    repeats = all(np.array_equal(answer, again, equal_nan=True) for _, again in calls)
    return {"seconds": float(np.median([seconds for seconds, _ in calls])), "repeats": repeats}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    replies, sys.stdout = sys.stdout, sys.stderr
    for request in map(json.loads, sys.stdin):
        try:
            with platform.targeting(sys.argv[1]):
                reply = _reply(**request)
        except Exception as error:  # One work's failure is a result, and the others go on.
            reply = {"error": f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"}
        print(json.dumps(reply), file=replies, flush=True)
