"""A line that says what is taking long, on a terminal or in a notebook."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

PATIENCE = 1.0
"""Seconds before the line appears, and between its updates."""

# Held by whatever has the last line of stderr, since a second writer would garble it.
line_in_use = threading.Lock()


def is_watched() -> bool:
    """Whether stderr goes to a terminal or a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def announced(activity: str) -> Iterator[None]:
    """If the block lasts long, show `activity` and the seconds so far, and then wipe them."""
    if not (is_watched() and line_in_use.acquire(blocking=False)):
        yield
        return
    over = threading.Event()
    clock = threading.Thread(target=_show, args=(activity, over), daemon=True)
    try:
        clock.start()
        yield
    finally:
        over.set()
        if clock.is_alive():
            clock.join()
        line_in_use.release()


def _show(activity: str, over: threading.Event) -> None:
    start, line = time.monotonic(), ""
    while not over.wait(PATIENCE):
        line = f"{activity}: {time.monotonic() - start:.0f} s"
        print(f"\r{line}", end="", file=sys.stderr, flush=True)
    if line:
        print(f"\r{' ' * len(line)}\r", end="", file=sys.stderr, flush=True)
