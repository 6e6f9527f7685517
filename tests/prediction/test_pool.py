"""`js.pool`, against Rubin's rules written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from scipy.stats import norm, t

import jaxsurv as js
from tests.prediction.test_every_family import DATA, NAMES, stored

FORMULA, NEW = "Surv(time, status) ~ x + z", {"x": [0.3, -1.0], "z": [1, 0]}
TABLES = [
    DATA.assign(x=DATA.x.mask(DATA.index % 3 == 0, np.random.default_rng(k).normal(size=120)))
    for k in range(5)
]
COMPLETE = DATA.status.sum() - 2


@pytest.fixture(scope="module")
def fits():
    return [js.cox(FORMULA, table) for table in TABLES]


def by_hand(values, errors):
    between = 1.2 * np.var(values, axis=0, ddof=1)
    total = np.mean(np.square(errors), axis=0) + between
    old, seen = (
        4 * (total / between) ** 2,
        (COMPLETE + 1) / (COMPLETE + 3) * COMPLETE * (1 - between / total),
    )
    return np.mean(values, axis=0), np.sqrt(total), old * seen / (old + seen), old


def test_coefficients(fits):
    value, error, df, old = by_hand([f.coef for f in fits], [f.se for f in fits])
    pooled = js.pool(iter(fits))
    table = pooled.tidy(0.9)
    assert_allclose(table[["estimate", "std_error", "df"]].T, [value, error, df])
    assert_allclose([pooled.coef, pooled.se, np.diag(pooled.vcov) ** 0.5], [value, error, error])
    assert_allclose(table.p_value, 2 * t.sf(abs(value / error), df))
    assert_allclose(table.conf_high, value + t.ppf(0.95, df) * error)
    assert_allclose(pooled.confint(0.9), table[["conf_low", "conf_high"]])
    increase = error**2 / np.mean([f.se**2 for f in fits], axis=0) - 1
    assert_allclose(table.fmi, (increase + 2 / (df + 3)) / (increase + 1))
    assert_allclose(js.pool(fits, complete_df=np.inf).tidy().df, old)
    assert "5 imputed tables of 120 rows" in str(pooled)


def test_predictions(fits):
    plain = [f.predict(NEW, [1, 4], interval="plain") for f in fits]
    errors = [(p.conf_high - p.estimate) / norm.ppf(0.975) for p in plain]
    value, error, df, _ = by_hand([p.estimate for p in plain], errors)
    found = js.pool(fits).predict(NEW, [1, 4])
    assert list(found) == list(plain[0])
    assert_allclose(found.estimate, value)
    low = expit(logit(value) - t.ppf(0.975, df) * error / (value * (1 - value)))
    assert_allclose(found.conf_low, low, rtol=1e-7)


def test_standardised_ratios_are_pooled_as_logs(fits):
    each = [f.standardize({"z": [0, 1]}, [1, 4], contrast="ratio") for f in fits]
    logs, errors = [np.log(e.estimate) for e in each], [e.std_error / e.estimate for e in each]
    value, error, df, _ = by_hand(logs, errors)
    found = js.pool(fits).standardize({"z": [0, 1]}, [1, 4], contrast="ratio")
    assert_allclose(np.log(found.estimate), value)
    assert_allclose(np.log(found.conf_low), value - t.ppf(0.975, df) * error)


@pytest.mark.parametrize("name", NAMES)
def test_copies_of_any_fit_pool_to_that_fit(name):
    fit = stored(name)
    pooled = js.pool([fit, stored(name)], complete_df=np.inf)
    assert_allclose([pooled.coef, pooled.se], [fit.coef, fit.se])
    both = pooled.tidy().merge(fit.tidy(), on=["part", "term"])
    assert_allclose(both.conf_low_x.astype(float), both.conf_low_y)
    assert str(pooled).startswith("Pooled: ")


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        ("Surv(time, status) ~ x", DATA, {}, "terms"),
        ("Surv(time, cause == 1) ~ x + z", DATA, {}, "outcome"),
        (f"{FORMULA} + strata(arm)", DATA, {}, "strata"),
        (FORMULA, DATA[:100], {}, "number of rows"),
        (FORMULA, DATA, {"ties": "breslow"}, "kind of model|options"),
        (FORMULA, DATA, {"cluster": "doctor"}, "weights or clusters"),
    ],
)
def test_different_models_are_refused(fits, formula, data, options, message):
    with pytest.raises(js.DataError, match=f"Fits 1 and 6 differ in their ({message})"):
        js.pool([*fits, js.cox(formula, data, **options)])


def test_terms_that_each_table_defines_for_itself_are_refused():
    def pooled(term):
        return js.pool(js.cox(f"Surv(time, status) ~ {term}", table) for table in TABLES[:2])

    for term in ("ns(x, df=2)", "scale(x)"):
        with pytest.raises(js.DataError, match="other knots, scales or levels"):
            pooled(term)
    assert len(pooled("ns(x, knots=[0], Boundary.knots=[-2, 2])").coef) == 2


def test_bad_input_is_refused(fits):
    for bad in (fits[0], fits[:1], [fits[0], "fit"]):
        with pytest.raises(js.DataError, match="two or more fits"):
            js.pool(bad)
    with pytest.raises(js.DataError, match="kind of model"):
        js.pool([fits[0], stored("frailty-gamma")])
    with pytest.raises(js.DataError, match="complete_df"):
        js.pool(fits, complete_df=0)
    with pytest.raises(js.DataError, match="typical row"):
        js.pool(fits).predict(times=1)
