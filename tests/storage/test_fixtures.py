"""Files of every format version still open, and still say what they said when written."""

import json
import zipfile

import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.storage.classes import field_names, tagged
from jaxsurv.storage.document import decode, mapped
from jaxsurv.storage.format import FORMAT_VERSION, upgraded
from jaxsurv.storage.tags import TAGS
from tests.families.custom.models import Weibull
from tests.storage.examples import EXAMPLES
from tests.storage.make_fixtures import FOLDER, answer

STORED = sorted(FOLDER.glob("*/*.fit"))
# These are by row, so a fit turns them into errors of its steps, and stores None.
SETTLED_BEFORE_SAVING = {
    ("cox/details", "influence"),
    ("missing_cause/missing_details", "influence"),
}


@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning", "ignore::jaxsurv.DataWarning")
@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_stored_fit_gives_its_stored_answers(path):
    record, fit = (
        json.loads(path.with_suffix(".json").read_text()),
        js.load(path, definitions=[Weibull]),
    )
    # A later release may add lines, such as a note.
    assert set(record["summary"].splitlines()) <= set(str(fit).splitlines())
    for method, options, expected in record["answers"]:
        found, expected = answer(fit, method, options, record["new"]), np.array(expected)
        assert found.shape == expected.shape, (method, options)
        # A later release may give a number where an earlier one gave none.
        known = ~np.isnan(expected)
        if options.get("kind") == "hazard" and path.parent.name == "format1":
            known[expected[:, 1] == 0] = False  # That release took time 1e-150 for zero.
        np.testing.assert_allclose(
            found[known], expected[known], rtol=1e-8, atol=1e-12, err_msg=f"{method} {options}"
        )


def test_every_example_is_stored():
    missing = EXAMPLES.keys() - {path.stem for path in STORED}
    assert not missing, f"Run: python -m tests.storage.make_fixtures {FORMAT_VERSION}"


def test_every_storable_class_and_field_has_a_stored_example():
    """A field that is None in every example would escape a change to what it holds."""
    seen = set()

    def note(record):
        seen.update((record.tag, k) for k, v in (record.fields or {}).items() if v is not None)
        return record

    for path in STORED:
        with zipfile.ZipFile(path) as archive:
            document, arrays = json.loads(archive.read("fit.json")), archive.read("arrays.bin")
        mapped(note, upgraded(decode(document["fit"], arrays), document["version"]))
    storable = {(tag, name) for tag in TAGS for name in field_names(tagged(tag))}
    lacking = sorted(storable - seen - SETTLED_BEFORE_SAVING)
    assert not lacking, f"Add a case to examples.py, and store it, for {lacking}"
