"""A saved fit's coefficients belong to the columns that its own release made of the formula."""

import json

import numpy as np
import pytest

import jaxsurv as js
from tests.data.first_release.make import FOLDER, NEW


def test_a_fit_saved_by_the_first_release_predicts_as_it_did(tmp_path):
    first, expected = js.load(FOLDER / "cox.fit"), json.loads((FOLDER / "cox.json").read_text())
    first.save(tmp_path / "again.fit")
    for fit in (first, js.load(tmp_path / "again.fit")):
        with pytest.warns(js.DataWarning, match="from 40 to 80, so it is extrapolated at 31"):
            found = fit.predict(NEW, times=[10], kind="cumulative_hazard")
        np.testing.assert_allclose(found["estimate"], expected, rtol=1e-9)
