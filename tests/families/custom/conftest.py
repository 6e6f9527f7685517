import pytest

import jaxsurv as js
from tests.contract.cases import clustered_table
from tests.families.custom.models import NESTED, PLAIN, Weibull


@pytest.fixture(scope="session")
def table():
    return clustered_table()


@pytest.fixture(scope="session")
def plain(table):
    return js.fit(Weibull(), PLAIN, table)


@pytest.fixture(scope="session")
def nested(table):
    return js.fit(Weibull(), NESTED, table)
