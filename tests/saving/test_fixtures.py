"""Files of every format version still open, and still say what they said when written."""

import json

import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.results.saving import FORMAT_VERSION
from tests.contract.cases import all_cases
from tests.saving.make_fixtures import FOLDER, answers

CASES = all_cases()  # This also defines the user's model that one stored fit names.
STORED = [
    # Beside the case's other tests, which compile the same predictions.
    pytest.param(
        path, id=f"{path.parent.name}-{path.stem}", marks=pytest.mark.xdist_group(path.stem)
    )
    for path in sorted(FOLDER.glob("*/*.fit"))
]


@pytest.mark.parametrize("path", STORED)
def test_a_stored_fit_gives_its_stored_answers(path):
    record = json.loads(path.with_suffix(".json").read_text())
    fit = js.load(path)
    found, expected = answers(fit, record["new"], record["times"]), record["answers"]
    assert found.keys() == expected.keys()
    assert (found["terms"], found["status"]) == (expected["terms"], expected["status"])
    for name in expected.keys() - {"terms", "status"}:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-8)
    assert fit.summary().tables


def test_every_case_is_stored_in_the_present_format():
    stored = {path.stem for path in FOLDER.glob(f"format{FORMAT_VERSION}/*.fit")}
    assert CASES.keys() <= stored, "Run: python -m tests.saving.make_fixtures"
