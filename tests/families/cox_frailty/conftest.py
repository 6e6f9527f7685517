import pytest

import jaxsurv as js
from tests.contract.cases import clustered_table

FORMULA = "Surv(time, status) ~ x + z + (1 | doctor)"
COMPETING = "Surv(time, cause) ~ x + z + (1 | centre)"


@pytest.fixture(scope="package")
def data():
    return clustered_table()


@pytest.fixture(scope="package")
def fit(data):
    return js.cox_frailty(FORMULA, data)


@pytest.fixture(scope="package")
def competing(data):
    return js.cox_frailty(COMPETING, data, covariance="independent", method="exact")
