"""Results of R's frailtyHL and coxme, and of a separate maximiser of the restricted likelihood."""

import warnings

import numpy as np
import pytest

import jaxsurv as js
from tests.reference import cases, table

pytestmark = pytest.mark.xdist_group("cox_frailty")

CASES = cases("frailty_hlik")

KIDNEY = "Surv(time, status) ~ female + age + (1 | id)"
RATS = "Surv(time, status) ~ rx + (1 | litter)"
BLADDER0 = "Surv(Surtime, Status) ~ Chemo + Tustat + (1 | Center)"
BLADDER = "Surv(surtime, status) ~ CHEMO + AGE + (1 | center)"
NESTED = "Surv(gap, status) ~ trt + (1 | centre/id)"
EORTC = "Surv(y, uncens) ~ trt + "


def slow(*arguments):
    return pytest.param(*arguments, marks=pytest.mark.slow)


def fitted(name, formula, **options):
    data = table(CASES[name]["data"])
    if "OBS" in data:
        data = data.assign(untied=data.surtime + data.OBS / 1000)
    return js.cox_frailty(formula, data, **options), CASES[name]["results"]


def close(actual, expected, tolerance):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


def first_effects(fit, column):
    """For each effect, its values in the first five clusters."""
    groups = fit.random_effects().groupby("group", sort=False)
    return np.array([rows[column].to_numpy()[:5] for _, rows in groups])


def lower_triangle(fit):
    matrix = fit.covariance().to_numpy()
    return matrix[np.tril_indices(len(matrix))]


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("hl01_lognormal_kidney", KIDNEY),
        ("hl01_lognormal_cgd_nested", NESTED),
        ("hl11_gamma_kidney", KIDNEY),
        ("hl12_gamma_kidney", KIDNEY),
        slow("hl01_gamma_kidney", KIDNEY),
        slow("hl01_lognormal_bladder0", BLADDER0),
        slow("hl01_lognormal_cgd_patient", "Surv(gap, status) ~ trt + (1 | id)"),
        slow("hl01_lognormal_rats", RATS),
        slow("hl02_gamma_kidney", KIDNEY),
        slow("hl02_gamma_rats", RATS),
        slow("hl11_lognormal_bladder0", BLADDER0),
        slow("hl11_lognormal_cgd_nested", NESTED),
        slow("hl11_lognormal_kidney", KIDNEY),
        slow("hl11_lognormal_rats", RATS),
        slow("hl12_gamma_rats", RATS),
        slow("hl12_lognormal_kidney", KIDNEY),
        slow("hl12_lognormal_rats", RATS),
    ],
)
@pytest.mark.filterwarnings("ignore:.*first-order method:jaxsurv.FitWarning")
def test_matches_frailtyhl(name, formula):
    method, distribution = CASES[name]["results"]["method"], name.split("_")[1]
    formula = formula.replace("centre/id", "centre) + (1 | id")  # Its order of the patients.
    fit, expected = fitted(name, formula, method=method, distribution=distribution)
    assert fit.status == "converged"
    close(fit.coef, expected["coef"], 1e-6)
    close(fit.se, expected["se"], 1e-6)
    close(fit.variances, expected["variance"], 1e-6)
    close(fit.tidy().query("part == 'variance'").std_error, expected["variance_se"], 1e-6)
    close(first_effects(fit, "estimate"), [f["log_frailty"] for f in expected["frailties"]], 1e-6)
    close(first_effects(fit, "std_error"), [f["se"] for f in expected["frailties"]], 1e-6)

    own = -2 * fit.likelihoods
    ours = {"-2h0": own.conditional, "-2*hp": own.h}
    for letter, more in (("p", 0.0), ("s", own.get("second_order", np.nan))):
        ours |= {f"-2*{letter}_v(hp)": own.marginal + more}
        ours |= {f"-2*{letter}_b,v(hp)": own.restricted + more}
    close([ours[key] for key in expected["deviance"]], list(expected["deviance"].values()), 1e-4)
    # For a gamma frailty, frailtyHL's criteria have the second-order term with HL(1,2) alone.
    left_out = own.second_order if (method, distribution) == ("HL(0,2)", "gamma") else 0.0
    criteria = fit.criteria - [left_out, left_out, 0]
    close(criteria, [expected["aic"][key] for key in ("rAIC", "pAIC", "cAIC")], 1e-4)


@pytest.mark.slow
def test_fixed_variance_matches_frailtyhl_and_coxme():
    fit, expected = fitted("hl01_lognormal_kidney_fixed_variance", KIDNEY, variances=0.5)
    close(fit.coef, expected["coef"], 1e-6)
    close(fit.se, expected["se"], 1e-6)
    close(fit.aic, expected["aic"]["rAIC"], 1e-6)
    close(fit.variances, [0.5], 1e-14)
    assert fit.tidy().std_error.isna().tolist() == [False, False, True]
    fit, expected = fitted(
        "coxme_kidney_fixed_variance", KIDNEY, variances={"id": 0.5}, method="PPL"
    )
    close(fit.loglik, expected["loglik_integrated"], 1e-6)


@pytest.mark.parametrize(
    ("name", "formula", "ties"),
    [
        ("coxme_kidney_breslow", KIDNEY, "breslow"),
        ("coxme_cgd_nested_breslow", NESTED, "breslow"),
        ("coxme_cgd_startstop", "Surv(tstart, tstop, status) ~ trt + age + (1 | id)", "efron"),
        slow("coxme_bladder0", BLADDER0, "breslow"),
        slow("coxme_cgd_nested_efron", NESTED, "efron"),
        slow("coxme_eortc", EORTC + "(1 | center)", "efron"),
        slow("coxme_eortc_nested", EORTC + "(1 | center/trt)", "efron"),
        slow("coxme_eortc_slope_independent", EORTC + "(1 | center) + (0 + trt | center)", "efron"),
        slow("coxme_kidney_efron", KIDNEY, "efron"),
        slow("coxme_rats_breslow", RATS, "breslow"),
        slow("coxme_rats_efron", RATS, "efron"),
        slow(
            "coxme_retinopathy",
            "Surv(futime, status) ~ trt + adult + trt_adult + (1 | id)",
            "breslow",
        ),
    ],
)
def test_ppl_matches_coxme(name, formula, ties):
    fit, expected = fitted(name, formula, method="PPL", ties=ties)
    tolerance = 1e-4 if len(fit.variances) == 1 else 1e-3
    inner_first = -1 if "/" in formula else 1
    assert fit.status == "converged"
    close(fit.coef, expected["coef"], tolerance)
    close(fit.vcov, expected["vcov"], tolerance)
    close(fit.variances[::inner_first], expected["variance"], tolerance)
    close(fit.loglik, expected["loglik_integrated"], tolerance)
    close(fit.aic, 2 * expected["df_integrated"] - 2 * expected["loglik_integrated"], tolerance)
    close(fit.effective_df, expected["df_penalised"], 100 * tolerance)
    effects = [np.ravel(f["log_frailty"]) for f in expected["frailties"]]
    close(first_effects(fit, "estimate")[::inner_first], effects, tolerance)


@pytest.mark.slow
def test_correlated_slope_is_at_least_as_likely_as_coxme():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.FitWarning)  # The correlation is all but one.
        name, formula = "coxme_eortc_slope_correlated", EORTC + "(1 + trt | center)"
        fit, expected = fitted(name, formula, method="PPL", ties="efron")
    assert fit.converged
    assert 0 <= fit.loglik - expected["loglik_integrated"] < 0.01
    close(fit.coef, expected["coef"], 1e-3)
    assert list(fit.variances.index) == ["center", "center[trt]"]
    assert fit.correlation().loc["intercept", "trt"] > 0.9


SUBDISTRIBUTION = {"hazard": "subdistribution", "cause": 1}
SIMULATED = "Surv(time, status) ~ x1 + x2 + (1 | id)"


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        slow("hlcr_simulated_correlated", SIMULATED, {"covariance": "unstructured"}),
        slow("hlcr_bladder_shared", BLADDER, {}),
        slow("hlcr_bladder_independent", BLADDER, {"covariance": "independent"}),
        slow("hlcr_bladder_subhazard", BLADDER, SUBDISTRIBUTION | {"left_limit": False}),
        ("hlcr_bladder_subhazard_untied", BLADDER.replace("surtime", "untied"), SUBDISTRIBUTION),
    ],
)
def test_competing_risks_match_frailtyhl_and_the_exact_maximiser(name, formula, options):
    fit, expected = fitted(name, formula, **options)
    close(fit.coef, expected["coef"], 1e-6)
    close(fit.se, expected["se"], 1e-6)
    close(lower_triangle(fit), expected["variance"], 1e-6)
    close(fit.aic, expected["aic"]["rAIC"], 1e-5)
    close(fit.criteria.conditional_aic, expected["aic"]["cAIC"], 1e-4)
    close(first_effects(fit, "estimate").T, expected["frailties"][0]["log_frailty"], 1e-6)
    close(first_effects(fit, "std_error").T, expected["frailties"][0]["se"], 1e-6)
    zeros = {term: [0] for term in fit.coef.index.get_level_values("term")}
    baselines = expected["baseline_cumhaz"]
    hazard = fit.predict(zeros, baselines[0]["times"], kind="cumulative_hazard", frailty="zero")
    close(hazard.estimate, np.ravel([own["cumhaz"] for own in baselines], order="F"), 1e-6)

    fit, expected = fitted(name, formula, method="exact", **options)[0], expected["exact_maximiser"]
    correlated = len(expected["variance"]) == 3
    close(lower_triangle(fit) if correlated else fit.variances, expected["variance"], 1e-6)
    close(fit.coef, expected["coef"], 1e-6)
    close(-2 * fit.loglik, expected["deviance"], 1e-6)
    errors = fit.tidy().query("part == 'variance'").std_error
    # The stored errors are up to 4e-5 of themselves from the curvature of the textbook likelihood,
    # to which test_estimates.py holds ours more tightly.
    np.testing.assert_allclose(errors, expected["variance_se"][:: 1 + correlated], rtol=1e-4)


@pytest.mark.slow
def test_correlation_of_one_converges_and_is_a_boundary():
    name = "hlcr_bladder_correlated_boundary"
    with pytest.warns(js.FitWarning, match="boundary"):
        fit, expected = fitted(name, BLADDER, covariance="unstructured", method="exact")
    assert (fit.status, fit.converged) == ("boundary", True)
    close(fit.correlation(), np.ones((2, 2)), 1e-12)
    close(lower_triangle(fit), expected["variance"], 1e-6)
    close(fit.coef, expected["coef"], 1e-6)
    close(fit.se, expected["se"], 1e-6)
    close(-2 * fit.loglik, expected["deviance"]["-2*p_b,v(hp)"], 1e-6)
