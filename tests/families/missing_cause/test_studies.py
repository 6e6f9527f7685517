"""The simulation designs, and what the estimators do on them."""

from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.core.runtime import compiled
from jaxsurv.studies.papers import nicolaie2014
from jaxsurv.studies.papers.tang2012_missing import Mechanism, strong_effects, two_causes
from tests.families.missing_cause.dense import log_scale_se

CONFIGS = Path(__file__).parents[3] / "configs"
FORMULA = "Surv(time, status, unknown=9) ~ z"
slow = pytest.mark.slow


@compiled
def draw(generator, seed, *arguments):
    return generator(jax.random.key(seed), *arguments)


def measures(config, replicates):
    summary = js.study(CONFIGS / config, replicates=replicates).summary
    return summary.set_index(["statistic", "method"]).sort_index()


@pytest.mark.parametrize("mechanism", Mechanism)
def test_tangs_design_has_the_stated_shares(mechanism):
    table = draw(two_causes, np.array(1), 40_000, np.array(mechanism))
    shares = np.bincount(table["cause"]) / 40_000
    np.testing.assert_allclose(shares, [0.3, 0.42, 0.28], atol=3 * np.sqrt(0.25 / 40_000))
    assert 0.20 < np.mean(table["status"] == 9) < 0.23


@slow
def test_one_right_working_model_is_enough():
    found = measures("tang2012/double_robustness.toml", 300)
    for method in ("both_right", "selection_right", "cause_model_right"):
        bias, coverage = found.loc["bias", method], found.loc["coverage", method]
        assert (abs(bias.value) < 3.5 * bias.mcse).all()
        assert (abs(coverage.value - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 300)).all()
    bias = found.loc["bias", "both_wrong"]
    assert (abs(bias.value) > 10 * bias.mcse).all()


@slow
def test_the_studys_incidence_is_the_predicted_one():
    table = draw(nicolaie2014.constant_hazards, np.array(1))
    value, error = compiled(nicolaie2014.vertical_incidence)(table)["incidence"]
    predicted = js.vertical(FORMULA, table).predict({"z": [1.0]}, 6.0, kind="incidence")[:1]
    np.testing.assert_allclose([value, error], [predicted.estimate[0], log_scale_se(predicted)[0]])


@slow
@pytest.mark.parametrize(
    "options",
    [{}, {"method": "wcc"}, {"method": "mi", "proper": True, "imputations": 10}],
    ids=["dr", "wcc", "proper"],
)
def test_intervals_cover_the_coefficients_and_the_baselines(options):
    if options.get("method") != "wcc":
        options = options | {"cause_model": "~ log(time) + z"}
    truth, replicates = np.array([1.0, -0.5, 1.0, (0.1 / 0.13121) ** 2]), 300
    covered = []
    for seed in range(replicates):
        table = draw(strong_effects, np.array(seed), 500, 1.0, -0.5, 0.13121, 3.0, 1.0, -0.4)
        fit = js.missing_cause(FORMULA, table, **options)
        curves = fit.predict({"z": [0.0]}, 0.1, kind="cumulative_hazard")
        low, high = np.vstack([fit.confint(), curves[["conf_low", "conf_high"]]]).T
        covered.append((low < truth) & (truth < high))
    error = np.sqrt(0.95 * 0.05 / replicates)
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=3 * error)
