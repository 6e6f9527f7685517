"""Awkward data give the right limit or a message that names the cause."""

import numpy as np
import pytest

import jaxsurv as js
from tests.families.missing_cause.dense import FORMULA, NEW, log_scale_se, three_causes

DATA = three_causes()
BOTH = pytest.mark.parametrize("model", [js.missing_cause, js.vertical])


def with_notes(model, data, **options):
    with pytest.warns(js.FitWarning):
        fit = model(FORMULA, data, **options)
    return fit, " ".join(fit.notes)


@BOTH
@pytest.mark.parametrize(
    ("codes", "message"),
    [
        ({1: 9, 2: 9, 3: 9}, "Every failure .* is of unknown cause"),
        ({2: 9, 3: 9}, "only known cause is 1"),
        ({1: 0, 2: 0, 3: 0, 9: 0}, "no events"),
    ],
)
def test_too_few_known_causes_are_refused(model, codes, message):
    with pytest.raises(js.DataError, match=message):
        model(FORMULA, DATA.replace({"masked": codes}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "aipw"}, "not supported"),
        ({"method": "wcc", "cause_model": "~ x"}, "cause_model= has no use in method='wcc'"),
        ({"imputations": 5}, "applies to 'mi'"),
        ({"ties": "efron"}, "ties= has no use"),
        ({"variance": "tang"}, "With method='dr', variance='tang'"),
        ({"variance": "model", "cluster": "centre"}, "takes no clusters"),
        ({"selection": "~ x", "probabilities": "x"}, "not both"),
        ({"probabilities": "x"}, "above 0 and at most 1"),
        ({"selection": "~ 0 + x"}, "always has an intercept"),
        ({"selection": "~ x + I(2 * x)"}, "collinear"),
        ({"selection": [0.5] * 150}, "must be a formula"),
        ({"method": "recode"}, "recode_as must name one of the causes"),
        ({"method": "ml", "baseline_ratio": "~ x"}, "only time and strata"),
        ({"method": "ml", "knots": 2}, "needs a smooth baseline"),
        ({"method": "ml", "baseline": "spline", "knots": 19}, "For cause"),
        ({"method": "mi", "proper": True, "imputations": 1}, "from 2"),
        ({"formulas": {4: "~ x"}}, "must name one of the causes"),
        ({"formulas": {1: "~ centre"}}, "main formula must have"),
    ],
)
def test_options_are_checked(options, message):
    with pytest.raises(js.DataError, match=message):
        js.missing_cause(FORMULA, DATA, **options)


@BOTH
@pytest.mark.parametrize("term", ["(1 | centre)", "offset(x)"])
def test_unhandled_terms_are_refused(model, term):
    with pytest.raises(js.DataError, match="does not support"):
        model(f"{FORMULA} + {term}", DATA)


@BOTH
def test_a_working_covariate_is_needed_for_failures_only(model):
    data = DATA.assign(autopsy=DATA.z.where(DATA.masked > 0))
    fit = model(FORMULA, data, cause_model="~ time + x + autopsy")
    np.testing.assert_allclose(fit.se, model(FORMULA, DATA).se, rtol=1e-9)
    data.loc[data.masked.idxmax(), "autopsy"] = np.nan
    with pytest.raises(js.DataError, match="needs 'autopsy' for every failure"):
        model(FORMULA, data, cause_model="~ time + x + autopsy")


@BOTH
def test_a_column_aliased_among_failures_is_left_out(model):
    data = DATA.assign(copy=np.where(DATA.masked > 0, 2 * DATA.x, 0.0))
    other = DATA.assign(copy=np.where(DATA.masked > 0, 1.0, DATA.x))
    fit, notes = with_notes(model, data, cause_model="~ time + x + copy")
    assert "copy' is aliased" in notes
    assert "copy" not in set(fit.tidy().term)
    constant, _ = with_notes(model, other, cause_model="~ time + x + copy")
    np.testing.assert_allclose(fit.tidy().iloc[:, 2:], constant.tidy().iloc[:, 2:], atol=1e-8)


def test_a_separated_selection_model_gives_the_limit():
    # Every cause is known where z is zero, so those rows have weight one.
    data = DATA.assign(masked=DATA.masked.where(DATA.z == 1, DATA.cause))
    fit, notes = with_notes(js.missing_cause, data, method="wcc")
    assert "selection: z" in notes
    assert "separated" in notes
    assert fit.status == "boundary"
    # The same limit, with the separated direction along one axis of the selection model.
    data = data.assign(late=data.time * data.z, own=data.x * data.z)
    other, _ = with_notes(js.missing_cause, data, method="wcc", selection="~ late + own + z")
    np.testing.assert_allclose(fit.coef, other.coef, atol=1e-7)
    np.testing.assert_allclose(fit.vcov, other.vcov, atol=1e-6)


def test_separated_relative_hazards_still_predict():
    data = DATA.assign(masked=DATA.masked.mask((DATA.masked == 2) & (DATA.z == 1), 1))
    fit, notes = with_notes(js.vertical, data)
    assert fit.status == "diverging"
    assert "2: z" in notes
    table = fit.predict(NEW, 3.0, kind="incidence").set_index(["row", "cause"])
    assert table.estimate[1, 2] < 1e-9
    assert (table.conf_high - table.conf_low).drop((1, 2)).between(0.05, 0.6).all()


def test_extreme_weights_are_reported():
    chance = np.where(DATA.index == DATA.index[DATA.masked == 1][0], 0.02, 0.7)
    fit, notes = with_notes(js.missing_cause, DATA, method="wcc", probabilities=chance)
    assert "stands for 50" in notes
    assert f"{(DATA.masked == 9).sum()} of {(DATA.masked > 0).sum()} failures" in str(fit)


def test_failures_that_nobody_stands_for_are_reported():
    data = DATA.assign(site=1 * (DATA.index.isin(DATA.index[DATA.masked == 9][:4])))
    _, notes = with_notes(js.missing_cause, data, method="wcc", selection="~ time + x + site")
    assert "no weighted row stands for them" in notes


@BOTH
def test_words_and_empty_cells_may_code_the_causes(model):
    words = {0: "alive", 1: "cancer", 2: "heart", 3: "other", 9: None}
    data = DATA.assign(outcome=DATA.masked.map(words))
    fit = model('Surv(time, outcome, censored="alive", unknown=NA) ~ x + z', data)
    np.testing.assert_allclose(fit.coef["heart"], model(FORMULA, DATA).coef[2])
    assert list(fit.predict(times=1, kind="incidence").cause) == ["cancer", "heart", "other"]


@BOTH
def test_a_saved_fit_predicts_the_same(model, tmp_path):
    fit = model(FORMULA, DATA)
    fit.save(tmp_path / "fit")
    loaded = js.load(tmp_path / "fit")
    assert str(loaded) == str(fit)
    assert loaded.predict(NEW, kind="incidence").equals(fit.predict(NEW, kind="incidence"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in ("dr", "wcc", "mi", "gr", "ml")),
        {"method": "mi", "proper": True},
        {"method": "ml", "baseline": "weibull"},
    ],
    ids=str,
)
def test_no_covariates(options):
    fit = js.missing_cause("Surv(time, masked, unknown=9) ~ 1", DATA, **options)
    assert fit.coef.empty
    assert fit.converged
    table = fit.predict(times=4.1, kind="incidence")
    unmasked = js.cumulative_incidence("Surv(time, cause) ~ 1", DATA).predict(
        times=4.1, kind="incidence"
    )
    assert (abs(table.estimate - unmasked.estimate) < log_scale_se(table)).all()


def test_em_stops_short_of_an_overflow_when_the_causes_are_separated():
    rng = np.random.default_rng(0)
    time, x = rng.exponential(size=(2, 24))
    data = {"time": time, "x": x, "status": np.where(rng.random(24) < 0.3, 9, 1 + (time + x > 3))}
    options = {"method": "ml", "optimizer": "em", "baseline_ratio": "~ time"}
    with pytest.warns(js.FitWarning, match="did not converge|diverging"):
        fit = js.missing_cause("Surv(time, status, unknown=9, censored=0) ~ x", data, **options)
    assert np.isfinite([*fit.coef, fit.loglik]).all()
