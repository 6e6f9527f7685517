"""Profiles and tests of restrictions, against refitting."""

import numpy as np
import pytest
from scipy import stats

import jaxsurv as js
from jaxsurv.core.estimate import Label
from jaxsurv.inference.terms import Terms
from tests.families.custom.models import NESTED, PLAIN, Weibull

CRITICAL = stats.chi2.ppf(0.95, 1)


def test_profile_limits_are_where_a_refit_loses_the_critical_deviance(plain, table):
    for limit in plain.confint(method="profile").loc["x"]:
        held = js.fit(
            Weibull(), "Surv(time, status) ~ z + offset(o)", table.assign(o=limit * table.x)
        )
        assert 2 * (plain.loglik - held.loglik) == pytest.approx(CRITICAL, rel=1e-5)


def test_a_variance_is_tested_on_its_boundary(nested, plain):
    test, compared = nested.test("centre, centre:doctor", method="lr"), js.compare(plain, nested)
    assert test.statistic == pytest.approx(compared.statistic[1], abs=1e-5)
    assert test.null == compared.null[1] == "0.25 chi2(0) + 0.5 chi2(1) + 0.25 chi2(2)"
    with pytest.raises(js.DataError, match="edge of its range"):
        nested.test("centre = 0")


def test_profile_of_a_variance_inverts_its_test(nested):
    row = nested.profile("centre:doctor").iloc[0]
    assert 0 < row.conf_low < row.estimate < row.conf_high
    for limit in (row.conf_low, row.conf_high):
        test = nested.test({"centre:doctor": limit}, method="lr")
        assert test.statistic == pytest.approx(CRITICAL, abs=1e-3)


def test_four_clusters_with_no_variance_get_an_interval_from_zero(table):
    rng = np.random.default_rng(1)
    data = table.assign(centre=table.index % 4, doctor=rng.integers(12, size=240))
    with pytest.warns(js.FitWarning, match="boundary"):
        fit = js.fit(Weibull(), NESTED, data)
    row = fit.profile("centre").iloc[0]
    assert (row.estimate, row.conf_low) == (0, 0)
    at_limit = fit.test({"centre": row.conf_high}, method="lr")
    assert at_limit.statistic == pytest.approx(CRITICAL, abs=1e-3)
    assert fit.test("centre", method="lr").p_value == 1


def test_walds_test_of_one_term_is_the_summarys(plain):
    assert plain.test("x").p_value == pytest.approx(plain.tidy().p_value[0])
    assert plain.test("x = z = 0") == pytest.approx(plain.test(["x", "z", "x + z = 0"]))
    assert plain.test("model/log_shape = 0").df == 1


def test_a_factor_is_tested_as_a_whole(table):
    fit = js.fit(Weibull(), "Surv(time, status) ~ C(centre % 3)", table)
    assert fit.test("C(centre % 3)") == pytest.approx(fit.test(np.eye(2)))


def test_the_delta_method_takes_parameters_by_name(plain):
    row = plain.delta(lambda p: p["x"] - p["z"]).iloc[0]
    assert row.statistic**2 == pytest.approx(plain.test("x = z").statistic)


def test_names_may_hold_signs_commas_and_spaces(plain):
    terms = ["treat[T.rIFN-g]", "ns(x, 3)[1]", "age", "age", "age:sex"]
    labels = [Label(part, term) for part, term in zip([1, 1, 1, 2, 2], terms, strict=True)]
    names = Terms.of(labels, np.ones(5, bool), plain._record.coding)
    found = names.restrictions(
        "treat[T.rIFN-g]-2*ns(x, 3)[1] == 1e-1, 1/age = 2/age+`age:sex`, age"
    )
    rows = [[1, -2, 0, 0, 0], [0, 0, 1, -1, -1], [0, 0, 1, 0, 0], [0, 0, 0, 1, 0]]
    np.testing.assert_array_equal(found.matrix, rows)
    np.testing.assert_array_equal(found.target, [0.1, 0, 0, 0])
    with pytest.raises(js.DataError, match="'1/age', '2/age'"):
        names.restrictions("age = 1")


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("xx = 0", "no parameter 'xx'"),
        ("x * z = 0", "linear"),
        ("x = ", "linear"),
        ("", "linear"),
        ("x = 1, x = 2", "contradict"),
        ("x = x", "involve a parameter"),
        ("centre = -1", "cannot be -1"),
        ("centre + centre:doctor = 0", "restrict each"),
        ([[1, 0, 0]], "2 coefficients"),
        (None, "2 coefficients"),
    ],
)
def test_bad_hypotheses_are_refused(nested, hypothesis, message):
    with pytest.raises(js.DataError, match=message):
        nested.test(hypothesis, method="lr")


def test_a_fit_saved_without_data_gives_only_walds_test(plain, tmp_path):
    plain.save(tmp_path / "fit")
    loaded = js.load(tmp_path / "fit", definitions=[Weibull])
    assert loaded.test("x") == plain.test("x")
    for refit in (loaded.profile, loaded.bootstrap):
        with pytest.raises(js.DataError, match="include_data"):
            refit()


def test_robust_fits_are_compared_without_a_test(table):
    fits = [js.fit(Weibull(), PLAIN, table, cluster="centre", fixed=f) for f in ("log_shape", ())]
    row = js.compare(*fits).iloc[1]
    assert np.isnan(row.p_value)
    assert "cluster-robust" in row.null
