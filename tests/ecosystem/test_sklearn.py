"""The scikit-learn adapter. Every fit has two covariates, so that they share one program."""

import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxsurv as js
from jaxsurv.sklearn import SurvivalEstimator, outcome
from tests.contract.cases import clustered_table

TABLE = clustered_table()
X, Y = TABLE[["x", "z"]], outcome(TABLE.status, TABLE.time)


def harrell(y, risk):
    earlier = y["event"][:, None] & (y["time"][:, None] < y["time"])
    return (np.sign(risk[:, None] - risk)[earlier].mean() + 1) / 2


@pytest.fixture(scope="module")
def estimator():
    return SurvivalEstimator().fit(X, Y)


def test_it_is_the_same_fit_and_ranks_as_the_linear_predictor(estimator):
    direct = js.cox("Surv(time, status) ~ x + z", TABLE)
    np.testing.assert_array_equal(estimator.coef_, direct.coef)
    np.testing.assert_array_equal(estimator.predict(X).argsort(), (X @ direct.coef).argsort())
    assert estimator.score(X, Y) == pytest.approx(harrell(Y, (X @ direct.coef).to_numpy()))
    curves = estimator.predict_survival_function(X[:2])
    expected = direct.predict(X[:2], [0, 5]).estimate
    np.testing.assert_allclose(np.ravel([curve([0, 5]) for curve in curves]), expected)


def test_columns_go_by_name_in_a_frame_and_by_place_in_an_array(estimator):
    for same in (X[["z", "x"]], X.to_numpy()):
        np.testing.assert_array_equal(estimator.predict(same), estimator.predict(X))
    with pytest.raises(js.DataError, match="1 columns, not 2"):
        estimator.predict(X.to_numpy()[:, :1])


def test_cross_validation_of_a_pipeline():
    renamed = Y.astype([("Status", "?"), ("Survival_in_days", "<f8")])
    scores = cross_val_score(make_pipeline(StandardScaler(), SurvivalEstimator()), X, renamed, cv=3)
    for score, (train, test) in zip(scores, KFold(3).split(X), strict=True):
        coef = js.cox("Surv(time, status) ~ x + z", TABLE.iloc[train]).coef
        assert score == pytest.approx(harrell(Y[test], (X.iloc[test] @ coef).to_numpy()))


def test_grid_search_over_formulas_and_the_models_own_options():
    noisy = X.assign(noise=np.random.default_rng(0).normal(size=len(X)))
    grid = {"formula": ["noise + z", "x + z"], "tie_tolerance": [0.0, 1e-8]}
    search = GridSearchCV(SurvivalEstimator(), grid, cv=2, error_score="raise").fit(noisy, Y)
    assert list(search.best_estimator_.fit_.coef.index) == ["x", "z"]
    assert search.best_estimator_.get_params() == {"model": "cox", **search.best_params_}


def test_clone_and_pickle(estimator):
    with pytest.raises(NotFittedError):
        clone(estimator).predict(X)
    assert clone(SurvivalEstimator("frailty", nodes=5)).get_params()["nodes"] == 5
    assert pickle.loads(pickle.dumps(estimator)).score(X, Y) == estimator.score(X, Y)


@pytest.mark.parametrize("y", [TABLE.time, Y[1:], Y[["time", "event"]]])
def test_a_wrong_y_is_refused(y):
    with pytest.raises(js.DataError, match="event"):
        SurvivalEstimator().fit(X, y)


def test_options_are_attributes():
    tied = outcome(TABLE.status, np.ceil(TABLE.time))
    estimator = SurvivalEstimator(tie_tolerance=0.0)
    estimator.ties = "breslow"
    assert estimator.set_params(formula="x + z").tie_tolerance == 0.0
    params = {"model": "cox", "formula": "x + z", "tie_tolerance": 0.0, "ties": "breslow"}
    assert clone(estimator).get_params() == estimator.fit(X, tied).get_params() == params
    direct = js.cox("Surv(ceil(time), status) ~ x + z", TABLE, ties="breslow")
    np.testing.assert_array_equal(estimator.coef_, direct.coef)
    with pytest.raises(ValueError, match="'fit' is not a parameter"):
        estimator.set_params(fit=1)
    with pytest.raises(ValueError, match="no option 'tise'"):
        estimator.set_params(tise="efron").fit(X, Y)


def test_a_weight_in_the_score_counts_as_repeated_rows(estimator):
    weight = np.random.default_rng(0).integers(0, 4, len(Y))
    expected = harrell(Y.repeat(weight), estimator.predict(X).repeat(weight))
    assert estimator.score(X, Y, sample_weight=weight) == pytest.approx(expected, rel=1e-12)
    for wrong in (-weight, weight[1:]):
        with pytest.raises(js.DataError, match="sample_weight"):
            estimator.score(X, Y, sample_weight=wrong)
