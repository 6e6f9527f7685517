"""Generators without code, held to the laws that they describe, and a fit as the truth."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsurv as js
from jaxsurv.studies.described import Described

ROWS, RARE = 20_000, 1e-4
HAZARD = {"rate": 1}


def drawn(values=None, **spec):
    spec = {"subjects": ROWS} | ({} if "causes" in spec else {"hazard": HAZARD}) | spec
    return pd.DataFrame(Described(spec)(np.random.default_rng(1), **(values or {})))


def has_share(flags, share):
    return stats.binomtest(int(flags.sum()), len(flags), share).pvalue > RARE


class Lomax(js.Baseline):
    log_shape: jax.Array

    def log_cumulative_hazard(self, time):
        return self.log_shape + jnp.log(jnp.log1p(time))


@pytest.mark.parametrize(
    ("hazard", "law"),
    [
        ({"median": 2}, stats.expon(scale=2 / np.log(2))),
        ({"baseline": "weibull", "shape": 4, "scale": 1e4}, stats.weibull_min(4, scale=1e4)),
        ({"baseline": "weibull", "shape": 0.5, "rate": 2}, stats.weibull_min(0.5, scale=0.25)),
        ({"baseline": "gompertz", "rate": 0.1, "slope": 0.5}, stats.gompertz(0.2, scale=2)),
        ({"baseline": "lognormal", "location": 1, "scale": 0.5}, stats.lognorm(0.5, scale=np.e)),
        ({"baseline": "loglogistic", "median": 3, "scale": 0.5}, stats.fisk(2, scale=3)),
        ({"baseline": "gamma", "shape": 3, "rate": 2}, stats.gamma(3, scale=0.5)),
        ({"cumulative_hazard": "2 * log1p(time)"}, stats.lomax(2)),
        ({"baseline": Lomax(0.0), "predictor": "log(2)"}, stats.lomax(2)),
    ],
)
def test_times_follow_the_baseline(hazard, law):
    assert stats.kstest(drawn(hazard=hazard).time, law.cdf).pvalue > RARE


def test_a_piecewise_hazard_may_pause_and_end():
    hazard = {"baseline": "piecewise", "cuts": [1, 2, 3], "rates": [0.5, 0, "late", 0]}
    data = drawn({"late": 1.0}, hazard=hazard, follow_up=9)
    assert has_share(data.time < 1, 1 - np.exp(-0.5))
    assert not data.time.between(1.003, 1.997).any()
    assert has_share(data.status == 0, np.exp(-1.5))


@pytest.mark.parametrize(
    ("law", "laplace"),
    [
        ("gamma", lambda s: (1 + 0.5 * s) ** -2),
        ("inverse-gaussian", lambda s: np.exp(2 - 2 * np.sqrt(1 + s))),
        ("positive-stable", lambda s: np.exp(-np.sqrt(s))),
        ("lognormal", lambda s: stats.lognorm(0.5**0.5).expect(lambda z: np.exp(-s * z))),
    ],
)
def test_a_cluster_shares_one_frailty_of_its_law(law, laplace):
    clusters = {"pair": {"count": ROWS, "variance": 0.5, "distribution": law}}
    alive = drawn(clusters=clusters, subjects=2).time.to_numpy().reshape(-1, 2) > 2
    assert has_share(alive[:, 0], laplace(2))
    assert has_share(alive.all(axis=1), laplace(4))


def test_nested_clusters_of_varying_size_and_their_arms():
    data = drawn(
        {"k": 300},
        clusters={"hospital": {"count": "2 * k"}, "ward": {"count": [2, 4]}},
        subjects={"mean": 20, "cv": 0.5},
        covariates={
            "arm": {"distribution": "arms", "values": ["usual", "new"], "ratio": [1, 2]}
            | {"per": "hospital"},
            "side": {"distribution": "arms", "per": "ward", "within": "hospital"},
            "beds": {"distribution": "normal", "mean": "10 * (arm == 'new')", "per": "ward"},
            "stage": {"distribution": "categorical", "probabilities": [0.2, 0.3, 0.5]},
            "late": "stage > 0",
        },
    )
    wards, sizes = data.drop_duplicates("ward"), data.groupby("ward").size()
    assert wards.groupby("hospital").size().tolist() == [2, 4] * 300
    assert data.drop_duplicates("hospital").arm.value_counts().to_dict() == {
        "new": 400,
        "usual": 200,
    }
    assert (wards.groupby("hospital").side.mean() == 0.5).all()
    assert has_share(wards.drop_duplicates("hospital").side, 0.5)
    assert len(data.drop_duplicates(["ward", "hospital", "arm", "side", "beds"])) == len(wards)
    assert stats.kstest(wards.beds - 10 * (wards.arm == "new"), "norm").pvalue > RARE
    assert abs(sizes.mean() - 20) < 4 * sizes.sem()
    assert abs(sizes.std() - 10) < 4 * 10 * np.sqrt(3.5 / 4 / len(sizes))  # Its kurtosis is 4.5.
    assert has_share(data.late, 0.8)


def test_competing_causes_a_cured_share_and_dropout():
    data = drawn(
        covariates={"x": {"distribution": "bernoulli", "p": 0.3}},
        causes=[{"rate": 1, "predictor": "log(3) * x"}, {"rate": 2}],
        cured="0.1 + 0.2 * x",
        dropout=1,
    )
    assert has_share(data.x, 0.3)
    for x, first in ((0, 1), (1, 3)):
        for cause, rate in ((1, first), (2, 2)):
            assert has_share(
                data.status[data.x == x] == cause, (0.9 - 0.2 * x) * rate / (first + 3)
            )


def test_staggered_entry_and_the_end_of_follow_up():
    data = drawn(hazard={"rate": 0.3}, accrual=2, follow_up=1)
    assert has_share(data.status == 0, (np.exp(-0.3) - np.exp(-0.9)) / 0.6)
    np.testing.assert_allclose((data.time + data.enrolled)[data.status == 0], 3)
    assert drawn(accrual=2, follow_up=1, longest_follow_up=1.5).time.max() == 1.5


def test_a_study_of_a_described_design_recovers_its_truth():
    generator = {
        "subjects": 300,
        "covariates": {"arm": {"distribution": "arms", "values": ["usual", "new"]}},
        "hazard": {"rate": 1, "predictor": "beta * (arm == 'new')"},
        "dropout": "censoring_rate",
    }
    study = js.study(
        {
            "generator": generator,
            "replicates": 300,
            "parameters": {"beta": -0.5, "censoring": 0.3},
            "estimands": {"arm[T.new]": "beta"},
            "methods": {"cox": {"model": "cox", "formula": "Surv(time, status) ~ arm"}},
        }
    )
    found = study.summary.set_index("statistic")
    assert abs(found.value["bias"]) < 4 * found.mcse["bias"]
    assert abs(found.value["coverage"] - 0.95) < 4 * np.sqrt(0.05 * 0.95 / 300)
    assert has_share(pd.concat(map(study.data, range(10))).status == 0, 0.3)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"subject": 5}, "unknown key 'subject'.*'subjects'"),
        ({"subjects": 2.5}, "whole number"),
        ({"subjects": 10**9}, "1,000,000,000 rows"),
        ({"subjects": {"mean": 5}}, "'mean' and 'cv'"),
        ({"subjects": "__import__('os')"}, "subjects|__import__"),
        ({"causes": [HAZARD]}, "either 'hazard' or 'causes'"),
        ({"hazard": {"rate": -1}}, "rate must be positive"),
        ({"hazard": {"baseline": "weibul"}}, "Did you mean 'weibull'"),
        ({"hazard": {"baseline": "weibull", "rate": 1}}, "needs 'shape', 'rate'"),
        ({"hazard": {"cumulative_hazard": "exp(-time)"}}, "must start at zero"),
        ({"hazard": {"rate": 1, "predictor": "0.5 * agee"}}, "needs a value for 'agee'"),
        ({"hazard": {"rate": "x"}, "covariates": {"x": 1}}, "cannot use 'x', which is a column"),
        ({"covariates": {"x": "2 * y", "y": 1}}, "'y', which is not yet drawn"),
        ({"covariates": {"time": 1}}, "two columns named 'time'"),
        ({"covariates": {"x": {"distribution": "arms", "per": "site"}}}, "not among"),
        ({"covariates": {"x": {"distribution": "bernoulli", "p": 2}}}, "x.p must lie from 0 to 1"),
        ({"covariates": {"x": {"distribution": "categorical", "probabilities": [1, 1]}}}, "add up"),
        ({"clusters": {"g": {"count": 3, "variance": -1}}}, "cannot have the variance -1"),
        ({"cured": 0.5}, "never fail"),
    ],
)
def test_a_wrong_design_is_named(spec, message):
    config = {"generator": {"subjects": 50, "hazard": HAZARD} | spec, "replicates": 2}
    method = js.uncompiled(lambda data: {"rows": len(data)})
    with pytest.raises(js.DataError, match=message):
        js.study(config | {"estimands": {"rows": {}}, "methods": {"count": method}})


FORMULA, OPTIONS = "Surv(gap, status) ~ treat + (1 | id)", {"baseline": "exponential"}


@pytest.fixture(scope="module")
def pilot():
    return js.frailty(FORMULA, js.datasets.load("cgd"), distribution="gamma", **OPTIONS)


def test_a_fit_is_the_truth_at_its_own_size_or_another(pilot, tmp_path):
    pilot.save(tmp_path / "pilot.fit", include_data=True)
    (tmp_path / "study.toml").write_text(f"""
        generator.fit = "pilot.fit"
        replicates = 40
        grid.n = [100, 128, 300]
        estimands.effect.term = "{pilot.coef.index[0]}"
        estimands.ratio.function = "exp(`{pilot.coef.index[0]}`)"
        methods.count = "count"
    """)
    (tmp_path / "own.py").write_text(f"""import jaxsurv as js
@js.uncompiled
def count(data):
    return {{"{pilot.coef.index[0]}": data["id"].nunique(), "ratio": len(data)}}
""")
    study = js.study(tmp_path / "study.toml", code=tmp_path / "own.py", replicates=3)
    rows = study.replicates.set_index("parameter")
    assert rows.loc["effect"].estimate.tolist() == [100] * 3 + [128] * 3 + [300] * 3
    np.testing.assert_allclose(rows.truth[:2], [pilot.coef.iloc[0], np.exp(pilot.coef.iloc[0])])
    cgd, same_size = js.datasets.load("cgd"), study.data(0, "n=128")
    assert same_size[["id", "treat"]].values.tolist() == cgd[["id", "treat"]].values.tolist()
    assert not same_size.gap.equals(study.data(1, "n=128").gap)


def test_refitting_a_fit_s_own_data_recovers_it(pilot, tmp_path):
    method = {"model": "frailty", "formula": FORMULA, "distribution": "gamma", **OPTIONS}
    config = {"generator": pilot, "replicates": 100, "parameters": {"n": 300}}
    config |= {"estimands": {pilot.coef.index[0]: {}}, "methods": {"same": method}}
    bias = js.study(config, out=tmp_path, plots=False).summary.query("statistic == 'bias'").iloc[0]
    assert abs(bias.value) < 4 * bias.mcse < 0.1
    other = js.frailty(FORMULA, js.datasets.load("cgd")[5:], distribution="gamma", **OPTIONS)
    with pytest.raises(js.DataError, match="'generator' changed"):
        js.study(config | {"generator": other}, out=tmp_path)


def test_a_fit_without_its_rows_cannot_generate(pilot, tmp_path):
    pilot.save(tmp_path / "bare.fit")
    with pytest.raises(js.DataError, match="include_data=True"):
        js.sample_size({"generator": {"fit": tmp_path / "bare.fit"}}, "n")
