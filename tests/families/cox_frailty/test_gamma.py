"""The exact marginal likelihood of gamma frailties, against R and against its definition."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import gammaln

import jaxsurv as js
from tests.families.cox_frailty.conftest import COMPETING, FORMULA
from tests.families.cox_frailty.textbook import slopes
from tests.reference import cases, table

slow = pytest.mark.slow

KIDNEY = "Surv(time, status) ~ female + age + (1 | id)"
RECURRENT = "Surv(tstart, tstop, status) ~ trt + strata(autosomal) + offset(age / 100) + (1 | id)"


def gamma(formula, data, **options):
    return js.cox_frailty(formula, data, distribution="gamma", **options)


def results(name):
    return cases("frailty_marginal")[name]["results"]


@pytest.fixture(scope="module")
def kidney():
    return gamma(KIDNEY, table("kidney"))


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("retinopathy", "Surv(futime, status) ~ trt + (1 | id)", {}),
        ("kidney", KIDNEY, {}),
        pytest.param("kidney", KIDNEY, {"solver": "sparse"}, marks=slow),
        pytest.param("kidney_efron", KIDNEY, {"ties": "efron"}, marks=slow),
        pytest.param("rats", "Surv(time, status) ~ rx + (1 | litter)", {}, marks=slow),
        pytest.param("cgd", "Surv(gap, status) ~ trt + (1 | id)", {}, marks=slow),
        pytest.param("cgd_startstop_strata", RECURRENT, {"ties": "efron"}, marks=slow),
    ],
)
def test_the_default_is_coxph(name, formula, options):
    fit = gamma(formula, table(name.split("_")[0]), **options)
    expected = results(f"coxph_gamma_{name}")
    assert_allclose(fit.variances, expected["variance"], atol=1e-5)
    assert_allclose(fit.coef, expected["coef"], atol=1e-5)
    assert_allclose(fit.se, expected["se"], atol=1e-5)
    assert fit.loglik == pytest.approx(expected["loglik_integrated"], abs=1e-7)


def test_the_variance_has_the_error_and_test_of_frailtyem(kidney):
    expected = results("frailtyem_gamma_kidney")
    assert_allclose(kidney.tidy().std_error.iloc[-1], expected["variance_se"], rtol=1e-4)
    statistic = 2 * (expected["loglik"] - expected["loglik_no_frailty"])
    assert kidney.frailty_test().statistic == pytest.approx(statistic, abs=1e-7)
    cox = js.cox("Surv(time, status) ~ female + age", table("kidney"), ties="breslow")
    compared = js.compare(cox, kidney)
    assert compared.statistic[1] == pytest.approx(statistic, abs=1e-7)
    assert (list(compared.parameters), compared.null[1]) == ([2, 3], "0.5 chi2(0) + 0.5 chi2(1)")
    means = expected["frailties"][0]["frailty_mean"]
    assert_allclose(np.exp(kidney.random_effects().estimate[:5]), means, atol=1e-5)
    assert kidney.summary().facts["Method"] == "ML, on the exact marginal likelihood"


@slow
def test_profiles_are_those_of_the_marginal_likelihood(kidney):
    limits = kidney.profile(["id", "female"]).set_index("term")[["conf_low", "conf_high"]]
    expected = results("frailtyem_gamma_kidney")["variance_profile_interval"]
    assert_allclose(limits.loc["id"], expected, rtol=0.005)  # Its search for them is rough.
    for limit in limits.loc["id"]:
        held = gamma(KIDNEY, table("kidney"), variances=limit)
        assert 2 * (kidney.loglik - held.loglik) == pytest.approx(3.841459, abs=1e-4)
    for limit in limits.loc["female"]:
        data = table("kidney").assign(held=lambda d, limit=limit: limit * d.female)
        held = gamma(KIDNEY.replace("female", "offset(held)"), data)
        assert 2 * (kidney.loglik - held.loglik) == pytest.approx(3.841459, abs=1e-4)


def integrated(data, coef, variances):
    """The marginal likelihood by its definition, at the jumps that EM finds; times are untied."""
    event = data.cause.to_numpy() == np.array([[1], [2]])
    at_risk = data.time.to_numpy() >= data.time.to_numpy()[:, None]
    member = pd.get_dummies(data.centre).to_numpy(float)
    risk, shape = np.exp(coef.reshape(2, 2) @ data[["x", "z"]].to_numpy().T), 1 / variances[:, None]

    def totals(values):
        return (values if len(variances) == 2 else values.sum(axis=0, keepdims=True)) @ member

    frailty, counts = 1.0, totals(1.0 * event)
    for _ in range(1500):
        jumps = event / ((frailty * risk) @ at_risk.T)
        hazards = totals(risk * (jumps @ at_risk))
        frailty = (shape + counts) / (shape + hazards) @ member.T
    clusters = gammaln(shape + counts) - gammaln(shape) + shape * np.log(shape)
    clusters -= (shape + counts) * np.log(shape + hazards)
    return np.log((jumps * risk)[event]).sum() + clusters.sum() + event.sum()


@slow
@pytest.mark.parametrize("covariance", ["shared", "independent"])
def test_several_causes_maximise_the_integral(data, covariance):
    fit = gamma(COMPETING, data, covariance=covariance)
    values = fit.tidy().estimate.to_numpy()
    assert fit.loglik == pytest.approx(integrated(data, values[:4], values[4:]), abs=1e-7)
    assert_allclose(slopes(lambda v: integrated(data, v[:4], v[4:]), values), 0, atol=1e-4)


@slow
def test_a_subdistribution_without_censoring_keeps_the_other_failures_at_risk(data):
    formula = "Surv(time, cause, censored=0) ~ x + (1 | doctor)"
    data = data.assign(cause=1 + 1 * (data.time > data.time.median()))
    fit = gamma(formula, data, hazard="subdistribution", cause=1)
    kept = data.assign(time=data.time.where(data.cause == 1, 1e3), cause=1 * (data.cause == 1))
    plain = gamma(formula, kept)
    assert_allclose(fit.tidy().estimate, plain.tidy().estimate, atol=1e-6)


@slow
def test_a_fixed_variance_and_a_sparse_search_give_the_same_fit(kidney):
    held = gamma(KIDNEY, table("kidney"), variances=kidney.variances.item())
    job = js.cox_frailty.plan(KIDNEY, table("kidney"), distribution="gamma")
    searched = replace(job, estimator=replace(job.estimator, search_spans=64)).run()
    for other in (held, searched):
        assert_allclose(other.coef, kidney.coef, atol=1e-7)
        assert_allclose(other.likelihoods, kidney.likelihoods, atol=1e-5)


def test_first_order_carries_a_note_and_is_not_tested_against_the_exact_likelihood(kidney):
    with pytest.warns(js.FitWarning, match="underestimates .* method='ML'"):
        first = gamma(KIDNEY, table("kidney"), method="HL(0,1)")
    assert first.variances.item() == pytest.approx(
        cases("frailty_hlik")["hl01_gamma_kidney"]["results"]["variance"][0], abs=1e-5
    )
    assert "restricted" in first.summary().facts["Method"]
    with pytest.warns(js.FitWarning, match="not tested against each other"):
        assert js.compare(kidney, first).p_value.isna().all()


def test_the_closed_form_is_for_one_gamma_term(data):
    nested = FORMULA + " + (1 | centre)"
    assert js.cox_frailty.plan(nested, data, distribution="gamma").estimator.method.restricted
    for formula, law in ((nested, "gamma"), (FORMULA, "lognormal")):
        with pytest.raises(js.DataError, match="'gamma' and a single random term"):
            js.cox_frailty(formula, data, distribution=law, method="ML")


def pairs(seed, variance, clusters=100):
    rng = np.random.default_rng(seed)
    pair, x = np.repeat(np.arange(clusters), 2), rng.normal(size=2 * clusters)
    frailty = rng.gamma(1 / variance, variance, clusters)[pair] if variance else 1.0
    time = rng.exponential(size=len(x)) / (frailty * np.exp(0.5 * x))
    return {"time": np.minimum(time, 3.0), "status": 1 * (time < 3), "x": x, "g": pair}


def lopsided(seed):
    """One cluster of 161 rows and 39 of one row, whose likelihood often has two maxima."""
    rng = np.random.default_rng(seed)
    cluster, x = np.maximum(np.arange(200) - 160, 0), rng.normal(size=200)
    time = rng.exponential(size=200) / (rng.gamma(2, 0.5, 40)[cluster] * np.exp(0.5 * x))
    return {"time": np.minimum(time, 3.0), "status": 1 * (time < 3), "x": x, "g": cluster}


@pytest.mark.filterwarnings("ignore:.*boundary:jaxsurv.FitWarning")
@pytest.mark.parametrize(
    "seeds", [(8, 38, 60, 107, 125, 188), pytest.param(range(250), marks=slow)]
)
@pytest.mark.usefixtures("default_effort")
def test_lopsided_clusters_converge_and_never_end_below_the_cox_model(seeds):
    for seed in seeds:
        fit = gamma("Surv(time, status) ~ x + (1 | g)", lopsided(seed))
        assert fit.converged, seed
        assert fit.frailty_test().statistic >= 0, seed


@slow
@pytest.mark.filterwarnings("ignore:.*boundary:jaxsurv.FitWarning")
@pytest.mark.usefixtures("default_effort")
def test_pairs_give_a_valid_test_and_intervals_that_cover():
    formula, count = "Surv(time, status) ~ x + (1 | g)", 300
    margin = 3 * (0.05 * 0.95 / count) ** 0.5
    null = [gamma(formula, pairs(seed, 0)).frailty_test().p_value for seed in range(count)]
    size = np.mean(np.array(null) < 0.05)
    fits = [gamma(formula, pairs(seed, 0.8)) for seed in range(count)]
    coverage = np.mean([abs(fit.coef.item() - 0.5) < 1.96 * fit.se.item() for fit in fits])
    variances = pd.Series([fit.variances.item() for fit in fits])
    assert size < 0.05 + margin
    assert coverage == pytest.approx(0.95, abs=margin)
    assert variances.mean() == pytest.approx(0.8, abs=3 * variances.sem())
