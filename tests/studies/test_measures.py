"""Performance measures, on a design where each is known exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxsurv as js
from tests.studies.designs import mean_config, sample_mean


def cell(study, scenario="mean=1"):
    return study.summary.query("scenario == @scenario").set_index("statistic")


def test_measures_and_their_errors_match_theory():
    n, sd = 20_000, 0.4
    found = cell(js.study(mean_config(replicates=n)))
    power = norm.sf(1.959964 - 1 / sd) + norm.cdf(-1.959964 - 1 / sd)
    rates = {"coverage": 0.95, "lb_error": 0.025, "ub_error": 0.025, "rejection_rate": power}
    exact = {name: (rate, np.sqrt(rate * (1 - rate) / n)) for name, rate in rates.items()}
    exact |= {"mean": (1, sd / np.sqrt(n))}
    exact |= dict.fromkeys(("bias", "rel_bias"), (0, sd / np.sqrt(n)))
    exact |= dict.fromkeys(("sd", "rmse"), (sd, sd / np.sqrt(2 * n)))
    for name, (value, error) in exact.items():
        assert abs(found.value[name] - value) < 4 * error, name
        assert_allclose(found.mcse[name], error, rtol=0.1)
    assert_allclose(found.value[["mean_se", "convergence_rate"]], [sd, 1])


def test_lower_bound_error_is_the_truth_below_the_interval():
    found = cell(js.study(mean_config(estimands={"mean": -10.0})))
    assert list(found.value[["lb_error", "ub_error", "coverage"]]) == [1, 0, 0]


def test_failed_replicates_are_kept_counted_and_left_out_of_the_measures():
    def fragile(table):
        estimate, error = sample_mean(table)["mean"]
        return {"mean": (jnp.where(table["y"][0] > 2, jnp.nan, estimate), error)}

    with pytest.warns(js.FitWarning, match="did not converge"):
        study = js.study(mean_config(methods={"average": sample_mean, "fragile": fragile}))
    rows = study.replicates.query("scenario == 'mean=1'").set_index(["method", "replicate"])
    kept = rows.loc["fragile"].converged
    assert len(kept) == 200
    assert (~kept[:5]).tolist() == [study.data(k, "mean=1").y[0] > 2 for k in range(5)]
    found = cell(study).query("method == 'fragile'").value
    assert found["convergence_rate"] == kept.mean() < 0.8
    assert_allclose(found["mean"], rows.loc["average"].estimate[kept].mean())
    assert f"{(~kept).sum()} failed" in study.table()


def test_published_values_are_compared_in_combined_errors():
    value = {"scenario": "mean=1", "method": "average", "parameter": "mean", "statistic": "mean"}
    published = {"values": [value | {"value": "1.2000001"}], "replicates": 50}
    study = js.study(mean_config(published=published))
    ours = cell(study).loc["mean"]
    z = (ours.value - 1.2) / (ours.mcse * np.sqrt(1 + 200 / 50))
    assert_allclose(study.comparison.z, z, rtol=1e-5)
    assert f"{int(abs(z) <= 3)} of 1 published cells" in study.table()


@pytest.mark.parametrize("separator", [",", "; ", "\t"])
def test_a_published_file_may_come_from_a_spreadsheet(tmp_path, separator):
    rows = ["Scenario Method Parameter Statistic Value", "mean=1 average mean sd 0.40"]
    (tmp_path / "paper.csv").write_text("\n".join(rows).replace(" ", separator))
    published = {"file": str(tmp_path / "paper.csv"), "replicates": 50}
    assert js.study(mean_config(published=published)).comparison.published.tolist() == [0.4]


def test_results_do_not_depend_on_chunks_or_on_other_scenarios():
    whole = js.study(mean_config()).replicates
    pd.testing.assert_frame_equal(
        js.study(mean_config(), chunk_size=7).replicates, whole, check_exact=True
    )
    alone = js.study(mean_config(grid={"mean": [1.0]}), replicates=50).replicates
    assert alone.estimate.tolist() == whole.query("scenario == 'mean=1'").estimate.head(50).tolist()
    assert whole.estimate.nunique() == 400
    assert not js.study(mean_config(seed=6)).replicates.estimate.isin(whole.estimate).any()


def test_scenarios_that_differ_in_numbers_share_one_trace():
    traces = []

    def counted(table):
        traces.append(None)
        return sample_mean(table)

    js.study(mean_config(methods={"average": counted}, grid={"mean": [0.5]}))
    first = len(traces)
    js.study(mean_config(methods={"average": counted}, grid={"mean": [1.5, 2, 3]}))
    assert len(traces) - first <= 3  # Each scenario's shapes are checked, and none is compiled.


def test_each_scenario_is_calibrated_to_its_own_parameters():
    def censored(key, rate=1.0, censoring_rate=1.0):
        failure, censoring = jax.random.exponential(key, (2, 100))
        status = failure / rate <= censoring / censoring_rate
        return {"status": status, "y": jnp.full(100, censoring_rate)}

    grid = {"rate": [1.0, 3.0], "censoring": [0.2, 0.5]}
    config = mean_config(generator=censored, grid=grid, estimands={"mean": {}}, replicates=2)
    rates = js.study(config).summary.query("statistic == 'mean'").value
    # The share censored is c / (rate + c).
    assert_allclose(rates, [0.25, 1, 0.75, 3], rtol=0.02)
