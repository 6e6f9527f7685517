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


def _read(content):
    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(js.DataError):
        (path := Path(folder, "table.csv")).write_bytes(content)
        js.read_table(path)


def run():
    for kind, read, inputs, length in (
        ("formulas of 19,900 characters", _parse, long_formulas, 19_900),
        ("files of 100 kB", _read, extreme_files, 100_000),
    ):
        pairs = zip(inputs(length // 10).values(), inputs(length).values(), strict=True)
        times = [in_turn([partial(read, each) for each in pair], rounds=3) for pair in pairs]
        short, long = max(times, key=lambda pair: pair[1])
        work = f"The slowest of {len(times)} {kind} ({duration(long)}), against a tenth of it"
        yield Measure(work, long / short, "times as long")
