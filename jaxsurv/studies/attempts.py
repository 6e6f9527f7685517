"""Running ordinary Python in a study: its random numbers, its exceptions and its processes.

Python runs one thread at a time, so such code has one turn in this process. A thread that has to
wait long for that turn sends its work to another process instead. Quick code never starts any.
"""

import os
import random
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from jaxsurv.core.errors import DataError, warn
from jaxsurv.studies.shipping import packed, unpacked

# Processes are started after one wait of so many seconds, or after so many in all.
_LONG_WAIT, _ALL_WAITS = 0.5, 10.0
_LONGEST_MESSAGE = 500

_turn = threading.RLock()


class Outcome(NamedTuple):
    """What a call returned, or None; and its exception in words, or else its first warning."""

    value: Any
    message: str


def attempts(function: Callable, keys: Any, *inputs: Sequence) -> list[Outcome]:
    """`function(key, *input)` for each key, which also seeds `np.random` and Python's `random`."""
    processes = _processes.get()
    if processes is None:
        _turn.acquire()
    elif not processes.takes_turn():
        if (found := processes.attempts(function, keys, inputs)) is not None:
            return found
        _turn.acquire()
    try:
        return _attempts(function, keys, inputs)
    finally:
        _turn.release()


def _attempts(function: Callable, keys: Any, inputs: tuple) -> list[Outcome]:
    from jaxsurv.core.effort import unchanging
    from jaxsurv.core.runtime import double_precision

    @double_precision
    @unchanging()
    def attempt(key: np.ndarray, *given: Any) -> Outcome:
        np.random.seed(key)
        random.seed(int(key[0]) + (int(key[1]) << 32) + (1 << 64))  # Not the stream of np.random.
        caught.clear()
        try:
            value = function(key, *given)
        except Exception as error:
            return Outcome(None, _in_words(error))
        return Outcome(value, _in_words(caught[0].message) if caught else "")

    states = np.random.get_state(), random.getstate()
    try:
        # The user's filters would not reach other processes, and must not decide what fails.
        with warnings.catch_warnings(record=True, action="always") as caught:
            for kind in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning):
                warnings.simplefilter("ignore", kind)
            return [attempt(*each) for each in zip(keys, *inputs, strict=True)]
    finally:
        np.random.set_state(states[0])
        random.setstate(states[1])


def _in_words(error: Any) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())[:_LONGEST_MESSAGE]


def _in_other_process(package: bytes, keys: Any, inputs: tuple) -> list[Outcome]:
    return _attempts(unpacked(package), keys, inputs)


def _end_with(parent: int) -> None:
    """A study that is killed cannot end its processes, so each watches for that."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":  # Elsewhere a process keeps its parent's number, and only times out.
        threading.Thread(target=watch, daemon=True).start()


class _Processes:
    """New for each study, so that they never hold an old version of the user's modules."""

    def __init__(self, count: int) -> None:
        self.count, self.waited = count, 0.0
        self.pool: Any = None
        self.obstacle: str | None = None
        self._starting = threading.Lock()

    def takes_turn(self) -> bool:
        """Wait for this process's turn, for as long as that is better than using another."""
        if self.obstacle or not self.count:
            return _turn.acquire()
        began, is_patient = time.monotonic(), self.pool is None and self.waited < _ALL_WAITS
        has_turn = _turn.acquire(timeout=_LONG_WAIT * is_patient)
        self.waited += time.monotonic() - began
        return has_turn

    def attempts(self, function: Callable, keys: Any, inputs: tuple) -> list[Outcome] | None:
        """None if the code or its tables cannot go to another process."""
        from joblib.externals import loky

        settings = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        try:
            package = packed(function)
            with self._starting:
                # Unlike multiprocessing, it neither forks nor runs the user's script again.
                self.pool = self.pool or loky.ProcessPoolExecutor(
                    self.count,
                    initializer=_end_with,
                    initargs=(os.getpid(),),
                    timeout=30,
                    env=settings,
                )
            return self.pool.submit(_in_other_process, package, keys, inputs).result()
        except BrokenExecutor as error:
            raise DataError(
                "A process that ran uncompiled code has died, as after a crash in a library or for "
                "lack of memory. With out=, the finished replicates are kept."
            ) from error
        except Exception as error:  # Pickling raises any kind.
            self.obstacle = _in_words(error)
            return None


_processes: ContextVar[_Processes | None] = ContextVar("processes", default=None)


@contextmanager
def other_processes(count: int) -> Iterator[None]:
    """Let `attempts` start this many, which end with the outermost such block."""
    if _processes.get() is not None:
        yield
        return
    token = _processes.set(processes := _Processes(count))
    try:
        with warnings.catch_warnings():  # Threads that each restore the filters may mix them up.
            yield
    finally:
        _processes.reset(token)
        if processes.pool is not None:
            processes.pool.shutdown(kill_workers=True)
    if processes.obstacle:
        warn(
            "The uncompiled code ran on one core, since it cannot be sent to another process: "
            f"{processes.obstacle}",
            UserWarning,
        )
