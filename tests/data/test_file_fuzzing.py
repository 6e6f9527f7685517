"""Any file gives a table or a DataError."""

import contextlib
import lzma
import random
from pathlib import Path

import pytest

import jaxsurv as js
from jaxsurv.data.files import Reading, read_file
from jaxsurv.data.table import Table
from tests.data.extremes import extreme_files
from tests.data.tables import trial

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")

STORED = Path(__file__).with_name("files")
CLEAN = trial(6).to_csv(index=False).encode()
PIECES = [
    *(bytes([byte]) for byte in b",;|\t \"'\n\r\0\x1a.-+e0\xff\x81"),
    *b"sep= NA Total true inf 1e999 1,234 1.234 0,5 2024-02-30 time age \xef\xbb\xbf".split(),
    *(word.encode() for word in ("²", "٣", "\N{MINUS SIGN}", "\u0308", "9" * 399, "\u2028")),
]


def read(path, content, formula="Surv(time, status) ~ age"):
    """The error that ended the reading, if it was not one of our own."""
    path.write_bytes(content)
    try:
        frame = read_file(path, Reading(formula))
    except js.DataError as error:
        return None if isinstance(error.__cause__, js.DataError) else error.__cause__
    for name in frame:
        with contextlib.suppress(js.DataError):
            assert len(Table.of(frame, [name]).columns[name]) == len(frame)
    return None


def test_edited_text_gives_a_table_or_a_message_of_our_own(tmp_path):
    rng = random.Random(1)
    for _ in range(600):
        content = bytearray(rng.choice([CLEAN, CLEAN.replace(b",", b";"), b"a\n"]))
        for _ in range(rng.randint(1, 12)):
            at = rng.randint(0, len(content))
            content[at : at + rng.choice([0, 0, 1, 4])] = rng.choice(PIECES) * rng.choice([1, 1, 3])
        assert read(tmp_path / "table.csv", content, rng.choice(["", "age + ."])) is None, content


def test_a_damaged_workspace_gives_a_table_or_a_data_error(tmp_path):
    rng, whole = random.Random(2), lzma.decompress((STORED / "classes.RData").read_bytes())
    refusals = 0
    for _ in range(40):
        content = bytearray(whole)
        for _ in range(3):
            content[rng.randrange(5000)] = rng.randrange(256)
        refusals += read(tmp_path / "table.RData", content) is not None
    assert 0 < refusals < 40


EXTREMES = extreme_files(100_000)


@pytest.mark.parametrize("content", EXTREMES.values(), ids=EXTREMES)
def test_extreme_text_gives_a_table_or_a_message_of_our_own(tmp_path, content):
    assert read(tmp_path / "table.csv", content) is None
