"""Each model from the command line, through a saved file, and in a study."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.cli import main
from tests.families.cox.data import competing

CALLS = {
    "cox": ("Surv(time, cause) ~ x + z", {}),
    "fine_gray": ("Surv(time, cause) ~ x + z", {"cause": 1}),
    "kaplan_meier": ("Surv(time, status) ~ z", {}),
    "cumulative_incidence": ("Surv(time, cause) ~ z", {}),
}


@pytest.mark.parametrize("model", CALLS)
def test_a_saved_fit_predicts_and_prints_without_its_rows(model, tmp_path):
    formula, options = CALLS[model]
    fit = getattr(js, model)(formula, competing(), **options)
    fit.save(tmp_path / "fit.jaxsurv")
    loaded = js.load(tmp_path / "fit.jaxsurv")
    assert str(loaded) == str(fit)
    for kind in ("incidence", "restricted_mean"):
        pd.testing.assert_frame_equal(
            loaded.predict(times=4, kind=kind), fit.predict(times=4, kind=kind)
        )


@pytest.mark.parametrize("model", CALLS)
def test_command_line(model, tmp_path, capsys):
    formula, options = CALLS[model]
    competing().to_csv(tmp_path / "rows.csv", index=False)
    settings = [f"--set={name}={value}" for name, value in options.items()]
    arguments = ["fit", model, str(tmp_path / "rows.csv"), formula, "--json", *settings]
    with pytest.raises(SystemExit) as ended:
        main(arguments)
    assert not ended.value.code
    printed = pd.DataFrame(json.loads(capsys.readouterr().out)["parameters"])
    assert_allclose(
        printed.estimate, getattr(js, model)(formula, competing(), **options).tidy().estimate
    )


def constant_hazards(key):
    """Each of two causes and censoring has rate one, whatever x and z."""
    keys = jax.random.split(key)
    latent = jax.random.exponential(keys[0], (3, 200))
    cause = latent.argmin(axis=0)
    table = {"time": latent.min(axis=0), "cause": cause, "status": 1 * (cause > 0)}
    return table | {"x": jax.random.normal(keys[1], (200,)), "z": jnp.arange(200) % 2}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options", "estimand"),
    [
        ("cox", {}, {"part": 2, "term": "x", "truth": 0.0}),
        ("fine_gray", {}, {"term": "x", "truth": 0.0}),
        ("kaplan_meier", {"horizon": 0.5}, {"term": "1", "truth": -np.expm1(-1) / 2}),
        (
            "cumulative_incidence",
            {"horizon": 0.5},
            {"part": 2, "term": "1", "truth": -np.expm1(-1) / 2},
        ),
    ],
)
def test_study_recovers_the_truth(model, options, estimand):
    formula, own = CALLS[model]
    method = {"model": model, "formula": formula, **own, **options}
    config = {"generator": constant_hazards, "replicates": 400, "seed": 1}
    result = js.study(config | {"estimands": {"it": estimand}, "methods": {model: method}})
    found = result.summary.set_index("statistic")
    for statistic, truth in (("mean", estimand["truth"]), ("coverage", 0.95)):
        assert abs(found.value[statistic] - truth) < 3.5 * found.mcse[statistic]
