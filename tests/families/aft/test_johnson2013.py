from pathlib import Path

import pytest
from scipy import stats

from jaxsurv.core.batch import as_key, key_data
from jaxsurv.core.runtime import compiled
from jaxsurv.studies.config import Config
from jaxsurv.studies.papers import johnson2013
from jaxsurv.studies.published import Published

CONFIGS = Path(__file__).parents[3] / "configs" / "johnson2013"
TABLES = ["2_1", *(f"3_{k}" for k in range(1, 7)), *(f"4_{k}" for k in range(1, 8))]


@pytest.mark.parametrize("name", TABLES)
def test_every_scenario_has_published_values(name):
    config = Config.of(CONFIGS / f"table{name}.toml")
    published = Published.of(config).values
    assert set(published.scenario) == {scenario.label for scenario in config.scenarios}
    assert set(published.method) <= set(config.raw["methods"])


def test_gamma_frailties_have_their_law():
    @compiled
    def draw(seed):
        return johnson2013._log_gamma(as_key(seed), 0.1, 20_000)

    assert stats.kstest(draw(key_data(0)), stats.loggamma(0.1).cdf).pvalue > 0.001
