"""Run the `jaxsurv` command, then print as JSON the seconds that it spent in each phase."""

import atexit
import builtins
import json
import time
from itertools import chain

# Phases nest, so a moment belongs to the first of these that covers it.
PHASES = ("compiling in XLA", "importing", "tracing and lowering in JAX")
COMPILING, IMPORTING, TRACING = spans = [], [], []
plain_import, started = builtins.__import__, time.time()


def timed_import(*arguments, **options):
    start = time.time()
    try:
        return plain_import(*arguments, **options)
    finally:
        IMPORTING.append((start, time.time()))


def note(event, start, end, **_):
    if "/compile/" in event:
        (COMPILING if "backend_compile" in event else TRACING).append((start, end))


def covered(intervals):
    total = reached = 0
    for start, end in sorted(intervals):
        total += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return total


def report():
    totals = [covered(chain(*spans[:k])) for k in range(len(spans) + 1)]
    totals.append(time.time() - started)
    names = (*PHASES, "calibrating, fitting and drawing")
    print(json.dumps({name: totals[k + 1] - totals[k] for k, name in enumerate(names)}))


if __name__ == "__main__":
    builtins.__import__ = timed_import
    import jax.monitoring

    from jaxsurv.cli import main

    jax.monitoring.register_event_time_span_listener(note)
    atexit.register(report)
    main()
