"""How the time to read or refuse an awkward formula or file grows with its length."""

import contextlib
import itertools
import tempfile
from functools import partial
from pathlib import Path

import jaxsurv as js
from benchmarks.findings import Measure, duration
from benchmarks.timing import in_turn
from jaxsurv.data.formula.parser import parse
from tests.data.extremes import extreme_files, long_formulas

TITLE = "Awkward formulas and files"

_names = itertools.count()


def _parse(formula):
    before, _, after = formula.rpartition("a")  # A new name, since parsed text is remembered.
    with contextlib.suppress(js.DataError):
        parse(f"{before}a{next(_names)}{after}", ["t", "d", "a"])


def _read(path):
    with contextlib.suppress(js.DataError):
        js.read_table(path)


def _written(folder, size):
    for name, content in extreme_files(size).items():
        (path := Path(folder, f"{name} {size}.csv")).write_bytes(content)
        yield path


def _slowest(kind, read, shorter, longer):
    pairs = zip(shorter, longer, strict=True)
    times = [in_turn([partial(read, each) for each in pair], rounds=3) for pair in pairs]
    short, long = max(times, key=lambda pair: pair[1])
    work = f"The slowest of {len(times)} {kind} ({duration(long)}), against a tenth of it"
    return Measure(work, long / short, "times as long")


def run():
    formulas = (long_formulas(length).values() for length in (1_990, 19_900))
    yield _slowest("formulas of 19,900 characters", _parse, *formulas)
    with tempfile.TemporaryDirectory() as folder:
        files = (_written(folder, size) for size in (10_000, 100_000))
        yield _slowest("files of 100 kB", _read, *files)
