"""Time calls in this process, and whole programs in their own."""

import json
import os
import subprocess
import sys
import time
import warnings
from dataclasses import dataclass

import numpy as np

_TURN_SECONDS = 0.3


class Ours:
    """A call of ours. Calling this makes it once more, and returns the seconds that it took.

    Attributes:
        first: The seconds for the first call, which includes compiling.
        answer: The numbers that a peer should match, which `answer` takes from the result.
    """

    def __init__(self, call, answer=lambda result: ()):
        self._call = call
        self.first = self()
        self.answer = np.ravel(answer(self._result))

    def __call__(self):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            started = time.perf_counter()
            self._result = self._call()
            return time.perf_counter() - started


def turn(timed):
    """The median of a short run of calls, since the first finds another's data in the caches."""
    seconds = [timed()]
    while sum(seconds) < _TURN_SECONDS:
        seconds.append(timed())
    return float(np.median(seconds))


def in_turn(calls, rounds=5):
    """The median warm seconds of each call. They take turns, so that noise falls on all alike."""
    sides = [Ours(call) for call in calls]
    return np.median([[turn(side) for side in sides] for _ in range(rounds)], axis=0)


def warm(call, rounds=3):
    """The median warm seconds of one call."""
    return float(in_turn([call], rounds)[0])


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
