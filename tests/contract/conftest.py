import pytest

from tests.contract.cases import all_cases

CASES = all_cases()


@pytest.fixture(
    scope="session",
    params=[pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in CASES],
)
def case(request):
    return CASES[request.param]


@pytest.fixture(scope="session")
def fit(case):
    return case.fit()
