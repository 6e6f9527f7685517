"""Every fit can be saved, loaded, pickled and shown."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.contract.predicting import rows_and_times


def assert_same_fit(actual, expected, case):
    assert type(actual) is type(expected)
    assert str(actual) == str(expected)
    pd.testing.assert_frame_equal(actual.tidy(), expected.tidy(), check_exact=True)
    new, times = rows_and_times(case, expected)
    pd.testing.assert_frame_equal(
        actual.predict(new, times), expected.predict(new, times), check_exact=True
    )


def test_a_saved_fit_is_the_same_and_holds_no_rows(case, fit, tmp_path):
    fit.save(tmp_path / "a.fit")
    loaded = js.load(tmp_path / "a.fit")
    assert_same_fit(loaded, fit, case)
    content = (tmp_path / "a.fit").read_bytes()
    assert not any(value.tobytes() in content for value in case.table().x.to_numpy())
    assert b'"function"' not in content
    with pytest.raises(js.DataError):
        loaded.residuals()


def test_a_fit_saved_with_its_rows_is_whole(case, fit, tmp_path):
    fit.save(tmp_path / "a.fit", include_data=True)
    loaded = js.load(tmp_path / "a.fit")
    loaded.save(tmp_path / "b.fit", include_data=True)
    assert (tmp_path / "a.fit").read_bytes() == (tmp_path / "b.fit").read_bytes()
    np.testing.assert_array_equal(loaded._record.data.design.time, fit._record.data.design.time)


def test_a_fit_pickles_even_after_use(case, fit):
    fit.predict(*rows_and_times(case, fit))  # This fills whatever the fit caches.
    assert_same_fit(pickle.loads(pickle.dumps(fit)), fit, case)


def test_the_summary_has_every_format(fit):
    summary = pickle.loads(pickle.dumps(fit.summary()))
    assert fit._repr_html_().count("<table") == len(summary.tables) > 0
    assert summary.to_latex().count(r"\begin{tabular}") == len(summary.tables)
    assert summary.to_markdown().count("\n| --") == len(summary.tables)
