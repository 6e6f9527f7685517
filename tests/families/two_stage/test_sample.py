import numpy as np
import pandas as pd
import pytest

import jaxsurv as js

QUOTAS = (150, 100, 150)


@pytest.fixture(scope="module")
def first(cohort):
    return cohort[["y", "x"]]


def counts(sample):
    by_stratum = sample.groupby("stratum", observed=False).selected
    return by_stratum.size().tolist(), by_stratum.sum().tolist()


def test_residual_design_has_exact_strata_quotas_and_weights(first):
    sample = js.two_stage_sample("y ~ x", first, allocation=QUOTAS)
    residual = first.y - np.polyval(np.polyfit(first.x, first.y, 1), first.x)
    expected = pd.cut(residual.rank(), [0, 500, 1500, 2000], labels=["low", "middle", "high"])
    assert list(sample.stratum) == list(expected)
    assert counts(sample) == ([500, 1000, 500], list(QUOTAS))
    np.testing.assert_allclose(np.unique(sample.sampling_weight), [0, 10 / 3, 10])
    assert list(first.columns) == ["y", "x"]


def test_the_seed_decides_and_the_cheap_coefficients_do_not(first):
    one, shifted, other = (
        js.two_stage_sample("y ~ x", table, size=400, seed=seed).selected
        for table, seed in ((first, 1), (first.assign(y=first.y + 5 - 3 * first.x), 1), (first, 2))
    )
    assert one.equals(shifted)
    assert not one.equals(other)


def test_every_member_of_a_stratum_is_equally_likely():
    data, draws = {"y": np.arange(12.0)}, 300
    options = {"design": "outcome", "cuts": [3], "allocation": {"high": 2, "low": 3}}
    shares = np.mean(
        [js.two_stage_sample("y ~ 1", data, seed=k, **options).selected for k in range(draws)],
        axis=0,
    )
    np.testing.assert_allclose(shares, [0.75] * 4 + [0.25] * 8, atol=4 * np.sqrt(0.1875 / draws))


def test_other_designs(first):
    def sample(**options):
        return js.two_stage_sample("y ~ x", first.assign(site=np.arange(2000) % 4 > 0), **options)

    assert counts(sample(design="random", size=400)) == ([2000], [400])
    assert counts(sample(design="outcome", size=400, allocation="proportional"))[1] == [
        100,
        200,
        100,
    ]
    assert counts(sample(design="stratified", strata="site", size=100, allocation="equal")) == (
        [500, 1500],
        [50, 50],
    )
    cells = sample(design="outcome-covariate", allocation=(150, 50, 50, 150))
    expected = (first.x > first.x.median()) & (first.y <= first.y.median())
    assert (cells.stratum == "x high, y low").equals(expected)
    oracle = sample(coefficients=(1, 2), cuts=[0], size=100)
    assert (oracle.stratum == "high").equals(first.y - 1 - 2 * first.x > 0)


def test_optimal_allocation_is_neymans_rule_for_the_true_influence():
    x, z, error = np.random.default_rng(0).normal(size=(3, 200_000))
    data = {"y": x + 0.75 * z + error, "x": x}
    sample = js.two_stage_sample("y ~ x", data, size=1000, correlation=0.6)
    groups = pd.Series(z * error).groupby(sample.stratum, observed=True)
    share = groups.size() * groups.std()
    np.testing.assert_allclose(counts(sample)[1], 1000 * share / share.sum(), rtol=0.02)


def test_optimal_allocation_stops_at_a_whole_stratum(first):
    sample = js.two_stage_sample("y ~ x", first, size=1600)
    assert counts(sample)[1] == [500, 600, 500]


def test_a_short_stratum_is_refused_by_name_or_taken_whole(first):
    options = {"quantiles": (0.25, 0.95), "allocation": QUOTAS}
    with pytest.raises(js.DataError, match=r"'high' has 100 subjects, fewer than its quota of 150"):
        js.two_stage_sample("y ~ x", first, **options)
    with pytest.warns(js.DataWarning, match="'high'"):
        sample = js.two_stage_sample("y ~ x", first, if_short="take-all", **options)
    assert (sample.sampling_weight[sample.stratum == "high"] == 1).all()


def test_ties_stay_together_and_incomplete_rows_stay_out():
    data = pd.DataFrame({"y": [1, 1, 1, np.nan, 1, 2, 3, 3]}, index=list("abcdefgh"))
    with pytest.warns(js.DataWarning, match="'y'"):
        sample = js.two_stage_sample("y ~ 1", data, design="outcome", quantiles=[0.3], size=4)
    assert counts(sample) == ([4, 3], [2, 2])
    assert pd.isna(sample.stratum["d"])
    assert not sample.selected["d"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give size="),
        ({"size": 2001}, "from 1 to 2000"),
        ({"size": 5}, "at least 6"),
        ({"size": 300, "allocation": QUOTAS}, "adds up to 400"),
        ({"allocation": (150, 0, 150)}, "'middle' has a quota of 0"),
        ({"allocation": (150, 150)}, "'low', 'middle', 'high'"),
        ({"size": 400, "quantiles": (25, 75)}, "between 0 and 1"),
        ({"size": 400, "cuts": (1, 0)}, "must increase"),
        ({"size": 400, "design": "random", "cuts": [0]}, "no use"),
        ({"size": 400, "design": "stratified"}, "needs strata="),
        ({"size": 400, "correlation": 1}, "between -1 and 1"),
    ],
)
def test_refusals(first, options, message):
    with pytest.raises(js.DataError, match=message):
        js.two_stage_sample("y ~ x", first, **options)


def test_compare_designs_gives_the_thesis_standard_errors():
    x, z, error = np.random.default_rng(1).normal(size=(3, 200_000))
    data = {"y": 1 + 2 * x + 0.5 * z + error, "x": x, "z": z}
    designs = {name: {"design": name, "allocation": QUOTAS} for name in ("outcome", "residual")}
    designs |= {"random": {"design": "random"}, "best": {}}
    found = js.compare_designs(
        "y ~ x + z", data, stage_one="y ~ x", size=400, cohort=2000, designs=designs
    ).set_index("design")
    # Table 4.7, where beta1 is 2.
    np.testing.assert_allclose(found.std_error["outcome"], [0.053, 0.046, 0.054], atol=0.0015)
    np.testing.assert_allclose(found.std_error["residual"], [0.038, 0.047, 0.046], atol=0.0015)
    np.testing.assert_allclose(found.relative_efficiency["random"], 1)
    assert found.std_error["best"].iloc[2] < found.std_error["residual"].iloc[2]
