"""Functions of parameters, predictions and tests, each held to the same call on a single fit."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import erfc
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv as js
from tests.studies.designs import ARM, COX, mean_config, sample_mean, trial_config

FIELDS = ["estimate", "std_error", "conf_low", "conf_high"]
SMALLER = "Surv(time, status) ~ age"
OWN_COX = js.uncompiled(lambda data: js.cox(COX, data))


def rows_of(study, name, method="cox"):
    return study.replicates.query("parameter == @name and method == @method")


def fits_of(study, formula=COX, model=js.cox, **options):
    count = study.replicates.replicate.max() + 1
    return [model(formula, study.data(k), **options) for k in range(count)]


def ratio(named):
    return jnp.exp(named[ARM] - 2 * named["hazard/age"])


@pytest.fixture(scope="module")
def study():
    estimands = {
        "text": {"function": f"exp(`{ARM}` - 2 * age)", "scale": "log", "truth": "exp(beta - 0.6)"},
        "code": {"function": ratio, "scale": "log", "null": 1},
        "joint": {"test": "arm, age = 0.3", "truth": "beta"},
        "nested": {"compare": ["smaller", "cox"]},
    }
    methods = trial_config()["methods"] | {"own": OWN_COX}
    left_out = dict.fromkeys(("text", "code", "joint"), False)
    methods["smaller"] = {"model": "cox", "formula": SMALLER, "terms": left_out}
    return js.study(trial_config(estimands=estimands, methods=methods))


@pytest.mark.parametrize("method", ["cox", "own"])
def test_functions_and_wald_tests_are_those_of_a_single_fit(study, method):
    fits = fits_of(study)
    expected = [fit.delta(ratio, scale="log")[FIELDS].iloc[0] for fit in fits[:2]]
    for name in ("text", "code"):
        assert_allclose(rows_of(study, name, method)[FIELDS][:2], expected, rtol=1e-7)
    p_values = [fit.test("arm, age = 0.3").p_value for fit in fits]
    assert_allclose(rows_of(study, "joint", method).estimate, p_values, rtol=1e-7)


def test_few_clusters_get_their_t_and_f_laws():
    options = {"cluster": "site", "small_sample": True}
    estimands = {ARM: {}, "ratio": {"function": ratio}, "joint": {"test": "arm, age"}}
    methods = {"cox": {"model": "cox", "formula": COX, **options}}
    methods["own"] = js.uncompiled(lambda data: js.cox(COX, data, **options))
    study = js.study(trial_config(estimands=estimands, methods=methods, replicates=1))
    (fit,) = fits_of(study, **options)
    expected = [fit.tidy()[FIELDS].iloc[0], fit.delta(ratio)[FIELDS].iloc[0]]
    expected.append([fit.test("arm, age").p_value, *[np.nan] * 3])
    assert_allclose(study.replicates[FIELDS], expected * 2, rtol=1e-7)


def test_a_comparison_is_that_of_two_single_fits(study):
    pairs = zip(fits_of(study, SMALLER), fits_of(study), strict=True)
    p_values = [stats.chi2.sf(2 * (b.loglik - a.loglik), 1) for a, b in pairs]
    assert_allclose(rows_of(study, "nested", "smaller vs cox").estimate, p_values, rtol=1e-7)
    summary = study.summary.query("parameter == 'nested'").set_index("statistic").value
    assert summary.to_dict() == {
        "rejection_rate": np.mean(np.less(p_values, 0.05)),
        "convergence_rate": 1,
    }


def test_only_a_function_with_a_null_has_a_rejection_rate(study):
    tested = study.summary.query("statistic == 'rejection_rate'").parameter
    assert set(tested) == {"code", "joint", "nested"}


@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
def test_a_variance_is_tested_by_the_boundary_mixture_in_every_way_of_asking():
    plain, options = "Surv(time, status) ~ z3", {"baseline": "exponential", "distribution": "gamma"}
    mixed = f"{plain} + (1 | hospital)"
    config = {
        "generator": "tang2012.nested",
        "replicates": 8,
        "parameters": {"physicians": 1, "theta1": 0.1, "theta2": 0.0, "shape": 1.0, "beta2": 0.0},
        "estimands": {"hospital": {}, "batch": {"compare": ["mixed", "plain"]}}
        | {"single": {"compare": ["plain", "own"]}},
        "methods": {
            "plain": {"model": "frailty", "formula": plain, "baseline": "exponential"}
            | {"terms": {"hospital": False}},
            "mixed": {"model": "frailty", "formula": mixed, **options},
            "own": js.uncompiled(lambda data: js.frailty(mixed, data, **options)),
        },
    }
    study = js.study(config)
    nulls = fits_of(study, plain, js.frailty, baseline="exponential")
    pairs = zip(nulls, fits_of(study, mixed, js.frailty, **options), strict=True)
    gains = np.array([2 * (b.loglik - a.loglik) for a, b in pairs])
    expected = np.where(gains > 1e-7, stats.chi2.sf(gains, 1) / 2, 1)
    assert 0 < (expected < 0.05).sum() < (expected < 1).sum() < 8
    assert_allclose(rows_of(study, "batch", "mixed vs plain").estimate, expected, rtol=1e-6)
    assert_allclose(rows_of(study, "single", "plain vs own").estimate, expected, rtol=1e-6)
    for method in ("mixed", "own"):
        assert_allclose(rows_of(study, "hospital", method).boundary_rejected, expected < 0.05)
    rates = study.summary.query("statistic == 'rejection_rate'").value
    assert rates.tolist() == [np.mean(expected < 0.05)] * 4


def test_predictions_and_other_calls_on_a_fit(tmp_path):
    at, times = {"arm": "treated", "age": 0.0}, [0.5, 1]
    estimands = {
        "s": {"predict": "survival", "at": at, "times": times, "truth": "exp(-exp(beta) * time)"},
        "lr": {"test": "arm", "by": "lr"},
        "c": {"function": js.uncompiled(lambda fit: fit.concordance()[:2])},
    }
    study = js.study(trial_config(estimands=estimands, level=0.9), out=tmp_path, plots=False)
    fits, ends = fits_of(study), ["estimate", "conf_low", "conf_high"]
    for name, time in (("s[0.5]", 0.5), ("s[1]", 1)):
        expected = [fit.predict([at], time, level=0.9)[ends].iloc[0] for fit in fits]
        assert_allclose(rows_of(study, name)[ends], expected)
        assert_allclose(rows_of(study, name).truth, np.exp(-np.exp(0.5) * time))
    assert_allclose(
        rows_of(study, "lr").estimate, [f.test("arm", method="lr").p_value for f in fits]
    )
    assert_allclose(rows_of(study, "c")[FIELDS[:2]], [fit.concordance()[:2] for fit in fits])
    assert [len(study.plot(kind).axes) for kind in ("zip", "qq")] == [3, 3]


def test_the_log_rank_test_is_scipy_s():
    @js.uncompiled
    def by_scipy(data):
        arms = [
            stats.CensoredData.right_censored(d.time, ~d.status) for _, d in data.groupby("arm")
        ]
        return {"p": stats.logrank(*arms).pvalue}

    ours = {"model": "kaplan_meier", "formula": "Surv(time, status) ~ arm"}
    config = trial_config(estimands={"p": {"test": "log-rank"}})
    study = js.study(config | {"methods": {"ours": ours, "scipy": by_scipy}})
    assert_allclose(rows_of(study, "p", "ours").estimate, rows_of(study, "p", "scipy").estimate)


def test_the_report_has_size_where_the_null_is_true_and_power_where_it_is_not():
    def with_test(table):
        estimate, error = sample_mean(table)["mean"]
        return {"mean": (estimate, error), "p": erfc(jnp.abs(estimate / error) / np.sqrt(2))}

    estimands = {"mean": {"truth": "mean"}, "p": {"test": True, "truth": "mean"}}
    study = js.study(mean_config(estimands=estimands, methods={"z": with_test}, replicates=2000))
    rates = study.summary.query("statistic == 'rejection_rate'")
    exact = np.repeat([0.05, stats.norm.sf(1.96, 2.5)], 2)
    assert (np.abs(rates.value - exact) < 4 * rates.mcse).all()
    assert rates.value.iloc[::2].tolist() == rates.value.iloc[1::2].tolist()
    under_null, otherwise = study.table().split("mean=1")
    assert ["size" in under_null, "power" in under_null] == [True, False]
    assert ["size" in otherwise, "power" in otherwise] == [False, True]
    assert otherwise.count(f"{rates.value.iloc[-1]:.3f}") == 2


@pytest.mark.parametrize(
    ("estimand", "message"),
    [
        ({"function": "exp(ager)"}, "no parameter 'ager'.*'age'"),
        ({"function": lambda named: np.exp(named["age"])}, "passes a parameter .* to NumPy"),
        ({"function": "age", "test": "age"}, "only one of"),
        ({"function": "age", "scale": "sqrt"}, "scale='sqrt' is not supported"),
        ({"test": "sex = 0"}, "no parameter 'sex'"),
        ({"test": True}, "no hypothesis"),
        ({"test": "log-rank"}, "no parameter 'log'|only 'kaplan_meier'"),
        ({"predict": "hazard", "times": 1}, "step function"),
        ({"predict": "cure", "times": 1}, "kind='cure' is not supported"),
        ({"predict": "survival"}, "needs 'times'"),
        ({"predict": "survival", "times": -1}, "non-negative"),
        ({"predict": "survival", "times": 1, "at": {"age": 1}}, "no column 'arm'"),
        ({"predict": "survival", "times": 1, "cause": 2}, "picks 0"),
        ({"compare": ["cox", "cx"]}, "Did you mean 'cox'"),
        ({"compare": ["cox", "own"]}, "neither model is nested"),
    ],
)
def test_an_estimand_that_a_method_lacks_is_refused(estimand, message):
    config = trial_config(estimands={"age": {}, "wrong": estimand})
    config["methods"]["own"] = OWN_COX
    with pytest.raises(js.DataError, match=message):
        js.study(config)


def test_a_curve_that_a_method_lacks_is_never_passed_over():
    def mean_age(table):
        return {ARM: table["age"].mean()}

    curves = {"times": [0.5], "truth": {"cumulative_hazard": "time"}}
    config = trial_config(curves=curves, replicates=2)
    with pytest.raises(js.DataError, match="no curve 'survival', only 'cumulative_hazard'"):
        js.study(config | {"curves": curves | {"truth": {"survival": "exp(-time)"}}})
    with pytest.raises(js.DataError, match="'own' has no curves"):
        js.study(config | {"methods": {"own": mean_age}, "curves": {"until": 1}})
    config["methods"]["own"] = mean_age
    with pytest.raises(js.DataError, match="'own' has no curve 'cumulative_hazard'"):
        js.study(config | {"curves": curves | {"methods": ["cox", "own"]}})
    with pytest.warns(UserWarning, match="'own' has no curve"):
        assert js.study(config).curves.method.tolist() == ["cox"]
