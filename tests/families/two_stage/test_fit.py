import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxsurv as js

FORMULA = "y ~ x + z"


@pytest.fixture(scope="module")
def sample(cohort):
    chosen = js.two_stage_sample("y ~ x", cohort[["y", "x"]], allocation=(90, 60, 90))
    return chosen.assign(z=cohort.z.where(chosen.selected))


@pytest.fixture(scope="module")
def fit(sample):
    return js.two_stage_fit(FORMULA, sample)


def matrices(sample):
    rows = sample[sample.selected]
    return (
        rows,
        np.column_stack([np.ones(len(rows)), rows.x, rows.z]),
        rows.sampling_weight.to_numpy(),
    )


def written_covariance(rows, scores, information):
    """Equation C.3, with G as the thesis's difference of two raw sums."""
    price = 0
    for stratum in rows.stratum.unique():
        own = scores[(rows.stratum == stratum).to_numpy()]
        n, size = len(own), rows.sampling_weight[rows.stratum == stratum].sum()
        price += size * (size - n) / n**2 * (own.T @ own - np.outer(own.sum(0), own.sum(0)) / n)
    inverse = np.linalg.inv(information)
    return inverse + inverse @ price @ inverse


def test_linear_fit_matches_the_written_formulas(fit, sample):
    rows, x, weight = matrices(sample)
    beta = np.linalg.solve(weight * x.T @ x, weight * x.T @ rows.y)
    residual = rows.y.to_numpy() - x @ beta
    variance = weight @ residual**2 / 2000
    expected = written_covariance(
        rows, x * residual[:, None] / variance, weight * x.T @ x / variance
    )
    np.testing.assert_allclose(fit.coef, beta, rtol=1e-10)
    np.testing.assert_allclose(fit.vcov, expected, rtol=1e-8)
    assert fit.tidy().estimate.iloc[-1] == pytest.approx(variance)
    np.testing.assert_allclose(fit.residuals().dropna(), residual, atol=1e-10)
    assert fit.predict({"x": [1], "z": [0]}).estimate[0] == pytest.approx(beta[0] + beta[1])
    assert fit.strata["size"].to_dict() == {"low": 500, "middle": 1000, "high": 500}


def test_measuring_everyone_or_ignoring_the_design_gives_least_squares(sample):
    rows, x, _ = matrices(sample)
    beta, squares = np.linalg.lstsq(x, rows.y)[:2]
    everyone = js.two_stage_fit(FORMULA, rows.drop(columns="sampling_weight"))
    for fit in (everyone, js.two_stage_fit(FORMULA, sample, weighted=False)):
        np.testing.assert_allclose(fit.coef, beta)
        np.testing.assert_allclose(fit.vcov, squares / 240 * np.linalg.inv(x.T @ x))
        np.testing.assert_allclose(fit.se, fit.complete_data_se)


def test_selected_rows_alone_a_file_and_a_saved_fit_give_the_same(fit, sample, tmp_path):
    sample.to_csv(tmp_path / "sample.csv", index=False)
    fit.save(tmp_path / "fit.jaxsurv")
    others = (
        js.two_stage_fit("y ~ .", d) for d in (sample[sample.selected], tmp_path / "sample.csv")
    )
    for other in (*others, js.load(tmp_path / "fit.jaxsurv")):
        pd.testing.assert_frame_equal(other.tidy(), fit.tidy())
        assert "240 measured of 2,000" in other.summary()


def test_own_loss_of_any_scale_matches_the_robust_linear_fit(sample):
    own = js.two_stage_fit(FORMULA, sample, loss=lambda beta, y, x: 1e-12 * (y - x @ beta) ** 2)
    robust = js.two_stage_fit(FORMULA, sample, variance="robust")
    np.testing.assert_allclose(own.coef, robust.coef, rtol=1e-9)
    np.testing.assert_allclose(own.vcov, robust.vcov, rtol=1e-7)


def test_own_loss_follows_a_global_and_may_not_draw(sample):
    outside = {}

    def loss(beta, y, x):
        return (outside["unit"]() * y - x @ beta) ** 2

    fits = [
        js.two_stage_fit(FORMULA, sample, loss=loss) for outside["unit"] in (lambda: 1, lambda: 3)
    ]
    np.testing.assert_allclose(fits[1].coef, 3 * fits[0].coef, rtol=1e-9)
    outside["unit"] = np.random.normal
    with pytest.raises(js.DataError, match="The loss draws random numbers outside JAX"):
        js.two_stage_fit(FORMULA, sample, loss=loss)


def test_logistic_loss_matches_the_written_formulas_and_flags_separation(sample):
    fit = js.two_stage_fit("y > 1 ~ x + z", sample, loss="logistic")
    rows, x, weight = matrices(sample)
    share = expit(x @ fit.coef)
    scores = x * ((rows.y > 1).to_numpy() - share)[:, None]
    np.testing.assert_allclose(weight @ scores, 0, atol=1e-7)
    information = weight * share * (1 - share) * x.T @ x
    np.testing.assert_allclose(fit.vcov, written_covariance(rows, scores, information), rtol=1e-6)
    with pytest.warns(js.FitWarning, match="diverging"):
        assert js.two_stage_fit("z > 0 ~ x + z", sample, loss="logistic").status == "diverging"


def test_a_lost_measurement_is_made_up_within_its_stratum(sample):
    lost = sample.index[sample.selected & (sample.stratum == "middle")][:10]
    with pytest.warns(js.DataWarning, match="'z'"):
        fit = js.two_stage_fit(FORMULA, sample.assign(z=sample.z.drop(lost)))
    assert fit.strata.loc["middle"].tolist() == pytest.approx([1000, 50, 20])


def test_refusals(fit, sample):
    unmeasured = sample.assign(selected=sample.selected & (sample.stratum != "low"))
    refused = {
        "no column 'stratum'": (FORMULA, sample.drop(columns="stratum"), {}),
        "its weights total": (FORMULA, sample.iloc[:1500], {}),
        "'low' has no measured": (FORMULA, unmeasured.drop(columns="sampling_weight"), {}),
        "without censoring": ("Surv(y) ~ x", sample, {}),
        "random term": ("y ~ x + (1 | stratum)", sample, {}),
        "from 0 to 1": (FORMULA, sample, {"loss": "logistic"}),
        "of one subject": (FORMULA, sample, {"loss": lambda y, mean: y - mean}),
        "one number": (FORMULA, sample, {"loss": lambda beta, y, x: jnp.abs(y - x * beta)}),
    }
    for message, (formula, data, options) in refused.items():
        with pytest.raises(js.DataError, match=message):
            js.two_stage_fit(formula, data, **options)
    with pytest.raises(js.DataError, match="sampled at stage two"):
        fit.bootstrap(method="parametric")


@pytest.mark.parametrize("method", ["cluster", "multiplier"])
def test_the_bootstrap_repeats_both_stages(sample, method):
    fit = js.two_stage_fit(FORMULA, sample, variance="robust")
    np.testing.assert_allclose(fit.bootstrap(1000, method=method).se, fit.se, rtol=3 / 2000**0.5)


def test_small_quotas_are_warned_of(cohort):
    chosen = js.two_stage_sample("y ~ x", cohort, allocation=(30, 4, 30))
    with pytest.warns(js.FitWarning, match="too small, by roughly .* 'middle' has 4 of 1,000"):
        js.two_stage_fit(FORMULA, chosen)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:So few subjects:jaxsurv.FitWarning")
@pytest.mark.parametrize(("quota", "is_warned"), [(6, True), (25, True), (50, False)])
def test_intervals_cover_unless_they_are_warned_of(quota, is_warned):
    rng, count, hits = np.random.default_rng(0), 300, []
    for seed in range(count):
        x, z, error = rng.normal(size=(3, 1000))
        cohort = pd.DataFrame({"y": 2 * x + 0.5 * z + error, "x": x, "z": z})
        chosen = js.two_stage_sample("y ~ x", cohort, allocation=(quota,) * 3, seed=seed)
        fit = js.two_stage_fit(FORMULA, chosen)
        assert bool(fit.notes) == is_warned
        hits.append(abs(fit.coef["z"] - 0.5) < 1.96 * fit.se["z"])
    assert (np.mean(hits) < 0.95 - 3 * (0.05 * 0.95 / count) ** 0.5) == is_warned
