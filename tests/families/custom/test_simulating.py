"""Times drawn from semiparametric fits, against the fits' own predictions."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.contract.cases import clustered_table

END = 12


@pytest.fixture(scope="module")
def data():
    """Censored only at the end of follow-up, so the share that has failed needs no estimator."""
    table = clustered_table()
    followed = table.time < END
    cause = followed * np.maximum(table.cause, 1)
    return table.assign(time=table.time.clip(upper=END), status=1 * followed, cause=cause)


def assert_share(fit, cause, expected):
    tables = (fit.simulate(seed) for seed in range(200))
    shares = pd.Series([((t.time <= 6) & (t.status == cause)).mean() for t in tables])
    assert shares.mean() == pytest.approx(expected, abs=3 * shares.sem())


@pytest.mark.filterwarnings("ignore:.*cannot all hold:jaxsurv.DataWarning")
def test_fine_gray_has_its_incidence_and_the_rest_compete_as_observed(data):
    fit = js.fine_gray("Surv(time, cause) ~ x + z", data, cause=2)
    assert_share(fit, 2, fit.predict(data, [6], kind="incidence").estimate.mean())
    spared = 1 - fit.predict(data, [END], kind="incidence").estimate.mean()
    others = data[data.cause != 2]
    assert_share(fit, 1, spared * ((others.time <= 6) & (others.cause == 1)).mean())


def test_censoring_groups_are_not_simulated(data):
    fit = js.fine_gray("Surv(time, cause) ~ x + z", data, cause=2, censoring_by="z")
    with pytest.raises(js.DataError, match="censoring_by"):
        fit.simulate()


def test_rank_regression_has_its_survival_curve(data):
    fit = js.aft_rank("Surv(time, status) ~ x + z", data)
    assert_share(fit, 1, 1 - fit.predict(data, [6]).estimate.mean())


@pytest.mark.slow
def test_rank_regression_with_a_frailty_has_its_marginal_curve(data):
    fit = js.aft_frailty("Surv(time, status) ~ x + z + (1 | doctor)", data, resamples=0)
    assert_share(fit, 1, 1 - fit.predict(data, [6]).estimate.mean())
