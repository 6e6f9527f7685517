"""Relationship matrices and case weights: against coxme, the textbook, and equivalent models."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

import jaxsurv as js
from tests.families.cox_frailty.conftest import COMPETING, FORMULA
from tests.families.cox_frailty.pedigrees import pedigrees
from tests.families.cox_frailty.test_resampling import multiplied
from tests.families.cox_frailty.textbook import indicators, per_cause, textbook
from tests.reference import cases

pytestmark = pytest.mark.xdist_group("cox_frailty")

slow = pytest.mark.slow

RELATED = "Surv(time, status) ~ x + (1 | id)"
DATA, MATRIX = pedigrees()
FITTED = MATRIX.loc[np.sort(DATA.id), np.sort(DATA.id)].to_numpy()


@pytest.fixture(scope="module")
def related():
    return js.cox_frailty(RELATED, DATA, relationship={"id": MATRIX}, method="PPL")


def assert_same(fit, other, atol=1e-5):
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(fit.tidy()[columns], other.tidy()[columns], atol=atol)
    assert fit.loglik == pytest.approx(other.loglik, abs=atol)


def assert_matches_coxme(fit, name, atol):
    expected = cases("relationship")[name]["results"]
    np.testing.assert_allclose([*fit.coef, *fit.se], expected["coef"] + expected["se"], atol=atol)
    assert fit.loglik == pytest.approx(expected["loglik"], abs=atol)
    effects = fit.random_effects().set_index("group").estimate
    for group, variance in expected["variances"].items():
        assert fit.variances[group] == pytest.approx(variance, abs=atol)
        np.testing.assert_allclose(effects[group], expected["effects"][group], atol=atol)


def test_a_relationship_matrix_matches_coxme(related):
    assert_matches_coxme(related, "related", 1e-4)


def test_weights_and_a_crossed_term_beside_it_match_coxme():
    options = {"weights": "w", "relationship": {"id": MATRIX}, "method": "PPL", "ties": "efron"}
    fit = js.cox_frailty(f"{RELATED} + (1 | centre)", DATA, **options)
    assert_matches_coxme(fit, "related_crossed_weighted", 1e-3)


def test_effects_errors_and_likelihoods_are_the_textbooks(related):
    covariance = related.variances["id"] * FITTED
    book = textbook(DATA.time, DATA.status, DATA[["x"]].values, [indicators(DATA.id)], covariance)
    effects, likelihoods = related.random_effects(), related.likelihoods
    np.testing.assert_allclose(effects.estimate, book.point[:-1], atol=1e-6)
    np.testing.assert_allclose(effects.std_error, np.diag(book.inverse)[:-1] ** 0.5, atol=1e-6)
    assert likelihoods.restricted == pytest.approx(book.restricted, abs=1e-6)
    logdet = np.linalg.slogdet(2 * np.pi * book.inverse)[1]
    assert likelihoods.h == pytest.approx(book.restricted - logdet / 2, abs=1e-5)
    shrunk = np.trace(np.linalg.solve(covariance, book.inverse[:-1, :-1]))
    assert related.effective_df == pytest.approx(len(book.point) - shrunk, abs=1e-4)


def test_a_multiple_of_the_matrix_changes_only_the_variance(related, tmp_path):
    scaled = js.cox_frailty(RELATED, DATA, relationship=MATRIX / 2000, method="PPL")
    assert scaled.variances["id"] == pytest.approx(2000 * related.variances["id"], rel=1e-6)
    scaled.save(tmp_path / "scaled.fit")
    for frailty in ("marginal", "cluster"):
        found, expected = (
            fit.predict(DATA[:5], [20, 60], frailty=frailty)
            for fit in (js.load(tmp_path / "scaled.fit"), related)
        )
        pd.testing.assert_frame_equal(found, expected, atol=1e-6)


def test_a_singular_matrix_of_twins_is_a_shared_frailty(data, fit):
    twins = 1.0 * np.equal.outer(*[data.doctor.to_numpy()] * 2)
    found = js.cox_frailty(
        FORMULA.replace("doctor", "id"), data.assign(id=data.index), relationship=twins
    )
    assert_same(found, fit)
    columns = ["estimate", "std_error"]
    expected = fit.random_effects()[columns].to_numpy()[data.doctor]
    np.testing.assert_allclose(found.random_effects()[columns], expected, atol=1e-5)
    assert np.isnan(found.likelihoods.h)


def test_fits_nest_only_if_their_matrices_agree(related):
    plain = js.cox("Surv(time, status) ~ x", DATA, ties="breslow")
    assert js.compare(plain, related).p_value[1] == pytest.approx(related.frailty_test().p_value)
    options = {"method": "PPL"}
    same, other = (
        js.cox_frailty(RELATED, DATA, relationship=m, **options) for m in (MATRIX * 2, MATRIX**2)
    )
    assert related._record.nests_in(same._record)
    assert not related._record.nests_in(other._record)


def test_relatives_are_never_parted(related):
    with pytest.raises(js.DataError, match="'related id' do not each lie within"):
        related.bootstrap(10, cluster="id")
    with pytest.raises(js.DataError, match="split among folds"):
        js.validate(related, None, [20], folds=2, cluster="id")
    with pytest.raises(js.DataError, match="cannot replace them"):
        related.refit({"id": DATA.id[::-1].to_numpy()})


@slow
def test_the_sparse_solver_is_exact_at_given_variances_of_several_effects():
    formula, sigma = "Surv(time, cause) ~ x + (1 | id) + (1 | centre)", [[0.8, 0.3], [0.3, 0.5]]
    centres = 0.5 ** np.abs(np.subtract.outer(range(6), range(6)))
    options = {"relationship": {"id": MATRIX, "centre": centres}, "covariance": "unstructured"}
    variances = {"id": sigma, "centre": sigma}
    fit = js.cox_frailty(formula, DATA, variances=variances, solver="sparse", **options)
    z = per_cause(np.hstack([indicators(DATA.centre), indicators(DATA.id)]), 2)
    covariance = np.kron(block_diag(centres, FITTED), sigma)
    book = textbook(DATA.time, DATA.cause, DATA[["x"]].values, z, covariance)
    errors, effects = np.diag(book.inverse) ** 0.5, fit.random_effects()
    np.testing.assert_allclose([*fit.coef, *fit.se], [*book.point[-2:], *errors[-2:]], atol=1e-6)
    order = np.concatenate(
        [np.arange(k, n, 2) + first for first, n in ((0, 12), (12, 2 * len(DATA))) for k in (0, 1)]
    )
    np.testing.assert_allclose(effects.estimate, book.point[order], atol=1e-6)
    np.testing.assert_allclose(effects.std_error, errors[order], rtol=1e-2)


@slow
def test_the_sparse_solver_finds_the_variance_to_within_a_hundredth_of_its_error(related):
    found = js.cox_frailty(RELATED, DATA, relationship=MATRIX, method="PPL", solver="sparse").tidy()
    expected = related.tidy()
    assert (abs(found.estimate - expected.estimate) < 0.01 * expected.std_error).all()


@slow
def test_a_bootstraps_counts_are_copies_of_whole_families_with_their_weights():
    copies, options = np.array([1, 2, 0, 1, 3, 1, 1, 2, 0, 1, 1, 0, 1, 1]), {"weights": "w"}
    job = js.cox_frailty.plan(RELATED, DATA, relationship=MATRIX, **options)
    counts = np.zeros(len(job.data.design.mask))
    counts[: len(DATA)] = copies[DATA.family][job.data.table.rows]
    values, _, loglik = multiplied(job.estimator, job.data.design, counts)

    rows = DATA.loc[DATA.index.repeat(copies[DATA.family])]
    rows = rows.assign(id=rows.id + 1000 * rows.groupby(level=0).cumcount())
    labels = np.concatenate([MATRIX.index + 1000 * k for k in range(3)])
    expected = js.cox_frailty(
        RELATED, rows, relationship=(np.kron(np.eye(3), MATRIX), labels), **options
    )
    np.testing.assert_allclose(values, expected.tidy().estimate, atol=1e-5)
    assert loglik == pytest.approx(expected.loglik, abs=1e-6)


def test_weights_match_coxme():
    fit = js.cox_frailty("Surv(time, status) ~ x + (1 | family)", DATA, weights="w", method="PPL")
    assert_matches_coxme(fit, "weighted", 1e-4)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        *[(FORMULA, {"method": name}) for name in ("HL(0,1)", "HL(0,2)", "order0", "order2")],
        pytest.param(FORMULA, {"distribution": "gamma"}, marks=slow),
        pytest.param(COMPETING, {"hazard": "subdistribution", "cause": 1}, marks=slow),
    ],
)
def test_whole_weights_are_repeated_rows(data, formula, options):
    data = data.assign(w=np.arange(len(data)) % 7 % 3)
    fit = js.cox_frailty(formula, data, weights="w", **options)
    repeated = js.cox_frailty(formula, data.loc[data.index.repeat(data.w)], **options)
    assert_same(fit, repeated)
    found, expected = (one.predict(data[:3], [5, 10], frailty="cluster") for one in (fit, repeated))
    pd.testing.assert_frame_equal(found, expected, atol=1e-5)
