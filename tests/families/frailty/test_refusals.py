"""Options and data that `frailty` refuses or warns of, before it computes anything."""

import numpy as np
import pytest

import jaxsurv as js
from tests.families.frailty.brute_force import simulated

D = simulated().assign(cause=lambda d: d.status * (1 + d.z), outer=lambda d: d.g // 4)
PLAIN, SHARED = "Surv(time, status) ~ x", "Surv(time, status) ~ x + (1 | g)"
LATE = "Surv(start, time, status) ~ x + (1 | g)"


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (SHARED, {"distribution": "gama"}, "Did you mean 'gamma'"),
        (f"{PLAIN} + (1 | outer/g)", {"distribution": "gamma"}, "one shared term"),
        (f"{PLAIN} + (1 + x | g)", {"distribution": "gamma"}, "one shared term"),
        ("Surv(lower, upper, type='interval') ~ (1 | g)", {"distribution": "gamma"}, "one shared"),
        (SHARED, {"distribution": "gamma", "quadrature": "laplace"}, "no quadrature"),
        (SHARED, {"distribution": "positive-stable", "weights": "w / 2"}, "whole weights"),
        (SHARED, {"distribution": "positive-stable", "weights": "1000 * w"}, "too many"),
        (SHARED, {"covariance": "unstructured"}, "needs several causes"),
        ("Surv(time, cause) ~ x + (1 + x | g)", {}, "no random slopes"),
        (f"{PLAIN} + (1 + x | g)", {"quadrature": "laplace"}, "needs quadrature='adaptive'"),
        (f"{PLAIN} + (1 + x | g)", {"nodes": 1}, "at least 3"),
        (f"{PLAIN} + (1 + x | g)", {"optimizer": "bfgs"}, "need optimizer='newton'"),
        (f"{PLAIN} + (1 + x + z + o + w | g)", {}, "limited to 4"),
        (f"{PLAIN} + (1 + x + z + o | g)", {"nodes": 50}, "exceed the limit"),
        (f"{PLAIN} + (1 | g) + (1 | w)", {}, "crossed"),
        (PLAIN, {"aft": True}, "aft=True needs baseline="),
        (PLAIN, {"aft": "yes"}, "aft='yes' is not supported"),
        ("Surv(time, cause) ~ x", {"aft": True, "baseline": "weibull"}, "one cause"),
        (PLAIN, {"time_varying": "y"}, "'y' is not a term"),
        (PLAIN, {"time_varying_df": 2}, "needs time_varying="),
        (PLAIN, {"time_varying": "x", "aft": True, "baseline": "weibull"}, "aft=False"),
        (SHARED, {"entry": "truncated"}, "applies only to Surv"),
        (LATE, {"entry": "recurrent", "continues": "z"}, "only with entry='truncated'"),
        (f"{PLAIN} + strata(status)", {}, "no events in stratum"),
        (f"{PLAIN} + strata(g)", {}, "For the baseline in stratum"),
        (f"{PLAIN} + strata(g, z)", {}, "the limit is 50"),
        (PLAIN, {"baseline": "natural-spline", "knots": [1e3]}, "between the first and last"),
        ("Surv(1 + z * w, status) ~ x", {"baseline": "natural-spline"}, "knots coincide"),
        (PLAIN, {"baseline": "gompertz", "knots": 2}, "knots= applies only"),
        (SHARED, {"cluster": "z"}, "within one cluster"),
        (SHARED, {"cluster": "g", "reml": True}, "needs reml=False"),
    ],
)
def test_refusal_names_the_cause(formula, options, message):
    with pytest.raises(js.DataError, match=message):
        js.frailty.plan(formula, D, **options)


def test_a_law_with_no_random_term_draws_a_warning():
    with pytest.warns(js.DataWarning, match="add a term"):
        js.frailty.plan(PLAIN, D, distribution="gamma")


def test_late_entry_under_a_frailty_must_say_what_it_means():
    with pytest.warns(js.DataWarning, match="entry='truncated'"):
        assert not js.frailty.plan(LATE, D).estimator.truncated
    assert not js.frailty.plan("Surv(start, time, status) ~ x", D).estimator.truncated


def test_rows_that_follow_on_are_recurrent_events():
    formula, cgd = "Surv(tstart, tstop, status) ~ treat + (1 | id)", js.datasets.load("cgd")
    assert not js.frailty.plan(formula, cgd).estimator.truncated
    with pytest.warns(js.DataWarning, match="continues="):
        js.frailty.plan(formula, cgd, entry="truncated")


def test_a_factors_name_stands_for_its_columns():
    job = js.frailty.plan("Surv(time, status) ~ x + C(w)", D, time_varying="C(w)")
    np.testing.assert_array_equal(job.estimator.varying.columns, [1, 2])
