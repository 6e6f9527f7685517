"""The rejection rate of a null on the edge of its parameter's range."""

import shutil
import tomllib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2, norm

import jaxsurv as js
from jaxsurv.core.estimate import Label
from jaxsurv.studies.boundary import BoundaryTest

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")

HERE = Path(__file__).parent
CONFIG = tomllib.loads((HERE / "variance.toml").read_text())
FORMULA = CONFIG["methods"]["gamma"]["formula"]


def rates(study):
    rows = study.summary.query("statistic == 'rejection_rate' and parameter == 'theta'")
    return rows["value"].tolist()


def decisions(study, name="theta"):
    return study.replicates.query("parameter == @name")["boundary_rejected"].tolist()


def test_a_variance_of_zero_is_rejected_at_the_nominal_rate_and_a_large_one_nearly_always():
    study = js.study(CONFIG | {"grid": {"theta1": [0.0, 1.0]}}, replicates=400)
    size, power = rates(study)
    # The test is conservative with few clusters; the intervals exclude zero in over a fifth.
    assert 0.005 < size < 0.05 + 2 * np.sqrt(0.05 * 0.95 / 400)
    assert power > 0.98


def test_each_decision_is_that_of_comparing_two_single_fits():
    study = js.study(CONFIG | {"grid": {"theta1": [0.15]}}, replicates=40)
    expected = []
    for data in map(study.data, range(40)):
        full = js.frailty(FORMULA, data, baseline="weibull", distribution="gamma")
        null = js.frailty(FORMULA.removesuffix(" + (1 | hospital)"), data, baseline="weibull")
        expected.append(2 * (full.loglik - null.loglik) > chi2.ppf(0.9, 1))
    assert 8 < sum(expected) < 32
    assert decisions(study) == expected
    assert rates(study) == [np.mean(expected)]
    assert np.isnan(decisions(study, "beta3")).all()


def test_the_law_of_the_statistic_counts_the_correlations_that_vanish():
    job = js.frailty.plan("Surv(time, status) ~ (1 | id)", js.datasets.load("kidney"))
    variances = ("g", "g[a]", "g[b]", "h")
    labels = [Label("variance", term, "variance", "log") for term in variances]
    labels += [Label("correlation", "g[intercept, a]", "other", "atanh")]
    tests = [BoundaryTest.of(job.estimator, job.data.design, labels, k, 0, 0.95) for k in range(4)]
    for test, df in zip(tests, (2, 2, 1, 1), strict=True):
        tails = [chi2.sf(test.critical, n) if n else 0 for n in (df - 1, df)]
        assert np.mean(tails) == pytest.approx(0.05)


def test_a_folder_of_format_1_keeps_its_tables_and_says_what_is_wrong_with_them(tmp_path):
    folder = shutil.copytree(HERE / "format1" / "variance", tmp_path / "out")
    stored = pd.read_csv(folder / "summary.csv")
    with pytest.warns(UserWarning, match="rejection_rate for 'theta' is not valid"):
        pd.testing.assert_frame_equal(js.study(HERE / "variance.toml", out=folder).summary, stored)
    # Drawn and fitted anew, a replicate is still what it was.
    for path in (folder / "summary.csv", *sorted(folder.glob("chunks/*"))[::2]):
        path.unlink()
    with pytest.warns(UserWarning, match="not valid|other versions"):
        resumed = js.study(HERE / "variance.toml", out=folder, plots=False)
    pd.testing.assert_frame_equal(resumed.summary, stored)


def test_stored_folder_of_format_2_opens_whole(tmp_path):
    folder = shutil.copytree(HERE / "format2", tmp_path / "out")
    study = js.study(HERE / "variance.toml", out=folder)
    pd.testing.assert_frame_equal(study.summary, pd.read_csv(folder / "summary.csv"))


def clustered(key, theta=0.0, cured=0.0):
    keys, centre = jax.random.split(key, 4), jnp.arange(200) // 10
    x = jax.random.normal(keys[0], (200,))
    effect = jnp.sqrt(theta) * jax.random.normal(keys[1], (20,))[centre]
    time = jax.random.exponential(keys[2], (200,)) / jnp.exp(0.5 * x + effect)
    time = jnp.where(jax.random.uniform(keys[3], (200,)) < cured, jnp.inf, time)
    columns = {"time": jnp.minimum(time, 8.0), "status": time < 8, "x": x}
    return columns | {"centre": centre, "ward": jnp.arange(200) // 5}


class Exponential(js.Model):
    log_rate: jax.Array

    def log_cumulative_hazard(self, time):
        return self.log_rate + jnp.log(time)


class LogGamma(js.FrailtyLaw):
    log_variance: jax.Array

    def log_laplace(self, s):
        return -jnp.log1p(jnp.exp(self.log_variance) * s) / jnp.exp(self.log_variance)


WEIBULL = {"model": "frailty", "baseline": "weibull"}
FAMILIES = {
    "nested": (WEIBULL, "(1 | centre/ward)"),
    "slopes": (WEIBULL | {"nodes": 5}, "(1 + x | centre)"),
    "stable": (WEIBULL | {"distribution": "positive-stable"}, "(1 | centre)"),
    "own law": (WEIBULL | {"distribution": LogGamma(-1.0)}, "(1 | centre)"),
    "robust": (WEIBULL | {"cluster": "centre"}, "(1 | centre)"),
    "own model": ({"model": Exponential(0.0)}, "(1 | centre)"),
    "cure": ({"model": "cure"}, "(1 | centre)"),
    "cox": ({"model": "cox_frailty"}, "(1 | centre)"),
    "cox, nested": ({"model": "cox_frailty"}, "(1 | centre/ward)"),
    "aft": ({"model": "aft_frailty", "resamples": 20}, "(1 | centre)"),
}


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_holds_its_size_and_has_power(family):
    options, term = FAMILIES[family]
    study = js.study(
        {
            "generator": clustered,
            "replicates": 100,
            "parameters": {"cured": 0.2 * (family == "cure")},
            "grid": {"theta": [0.0, 1.0]},
            "estimands": {"theta": {"term": "centre", "truth": "theta"}},
            "methods": {family: options | {"formula": f"Surv(time, status) ~ x + {term}"}},
        }
    )
    size, power = rates(study)
    assert study.replicates["boundary_rejected"].isna().mean() < 0.02
    assert size < 0.05 + 2.5 * np.sqrt(0.05 * 0.95 / 100)
    assert power > 0.7
    if family == "robust":
        z = study.replicates["estimate"] / study.replicates["std_error"]
        assert decisions(study) == (z > norm.ppf(0.95)).tolist()
