"""What cannot be used is refused by name, or is NaN where its values cannot be seen."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js

ROWS = {"eta": [0.1, 0.2, -0.3], "time": [3, 1, 2], "event": [1, 0, 1]}
HAZARDS = {"log_hazard": [0.0, 0, 0], "cumulative_hazard": [1, 2, 3], "event": [1, 0, 1]}
EFFECTS = {"groups": [[0, 1, 1]], "variances": [0.5]}
CALLS = {
    "partial": ROWS,
    "subdistribution": ROWS,
    "hierarchical": ROWS | EFFECTS,
    "frailty": HAZARDS | EFFECTS,
    "cure": HAZARDS | {"log_odds": 0.0},
    "unknown_cause": HAZARDS,
    "integrate": {"loglik": lambda u: -(u**2), "groups": [0, 1, 1], "covariance": 0.5},
}


def call(name, **changes):
    return getattr(js if name == "integrate" else js.loglik, name)(**CALLS[name] | changes)


@pytest.mark.parametrize("name", CALLS)
def test_single_precision_is_refused(name):
    with jax.enable_x64(False), pytest.raises(js.DataError, match="jax_enable_x64"):
        call(name)


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("partial", {"eta": [0, 0]}, "eta has length 2, but time has length 3"),
        ("partial", {"eta": 0.0}, "eta must have one value"),
        ("partial", {"eta": [0, None, 0]}, "eta must not be missing.*position 1"),
        ("partial", {"time": []}, "time must have one value"),
        ("partial", {"time": pd.array([1, None, 2], "Int64")}, "time must not be missing"),
        ("partial", {"time": ["1", "2", "3"]}, "time must hold numbers"),
        ("partial", {"time": pd.date_range("2020", periods=3)}, "time must hold numbers"),
        ("partial", {"time": None}, "time must hold numbers"),
        ("partial", {"event": [1, 2, 2]}, "0 for a censored row or 1.*positions 1, 2"),
        ("partial", {"event": [1, 0.5, 0]}, "event must be 0"),
        ("partial", {"entry": [0, 1, 0]}, "later than entry"),
        ("partial", {"weights": [1, -1, 1]}, "weights must not be negative"),
        ("partial", {"event_weights": np.ones((3, 1))}, "event_weights must have one value"),
        ("partial", {"strata": ["a", None, "b"]}, "strata must not be missing"),
        ("partial", {"ties": "exact"}, "ties='exact'"),
        ("partial", {"tie_tolerance": -1}, "tie_tolerance"),
        ("subdistribution", {"cause": 0}, "cause must be a whole number"),
        ("subdistribution", {"event": [1, -1, 2]}, "a cause from 1"),
        ("subdistribution", {"eta": np.zeros((3, 2))}, "eta must have one value"),
        ("hierarchical", {"variances": [np.eye(2)]}, "is for 2 effects"),
        ("hierarchical", {"slopes": np.ones(3)}, "slopes must be a list"),
        ("hierarchical", {"slopes": [[1, 2, 3]], "distribution": "gamma"}, "no slopes"),
        ("hierarchical", {"subdistribution": 1, "entry": [0, 0, 0]}, "entry times"),
        ("frailty", {"variances": [-0.1]}, "is negative"),
        ("frailty", {"variances": [np.nan]}, "must not be missing"),
        ("frailty", {"variances": [0.1, 0.2]}, "one entry for each level"),
        ("frailty", {"variances": {"a": 1}}, "not a dict"),
        ("frailty", {"variances": [np.eye(2)]}, "use js.integrate"),
        ("frailty", {"groups": []}, "groups must have one value"),
        ("frailty", {"groups": [[0, -1, 1]]}, r"groups\[0\] must be whole numbers"),
        ("frailty", {"groups": [[0, 1]]}, r"groups\[0\] has length 2"),
        ("frailty", {"cumulative_hazard": [1, -1, 1]}, "cumulative_hazard must not be negative"),
        ("frailty", {"log_hazard": [np.nan, 0, 0]}, "log_hazard must be a number"),
        ("frailty", {"nodes": 0}, "nodes must be"),
        ("cure", {"log_odds": np.zeros((3, 2))}, "log_odds must have a column for each"),
        ("cure", {"log_odds": None}, "log_odds must hold numbers"),
        ("cure", {"entry_hazard": [2, 0, 0]}, "entry_hazard must be from 0"),
        ("unknown_cause", {"event": [1, 9, 0]}, "or unknown=-1"),
        ("unknown_cause", {"unknown": 1}, "unknown=1 is the code"),
        ("integrate", {"loglik": jnp.sum}, "one value for each of 3 rows"),
        ("integrate", {"loglik": np.exp}, "Use jax.numpy"),
        ("integrate", {"covariance": [[1, 2], [2, 1]]}, "not positive semi-definite"),
        ("integrate", {"covariance": [[1, 0], [0.5, 1]]}, "not symmetric"),
        ("integrate", {"covariance": np.ones((2, 3))}, "square matrix"),
        ("integrate", {"covariance": np.eye(9)}, "quadrature points"),
        ("integrate", {"nodes": 1}, "nodes must be"),
    ],
)
def test_misuse_is_named(name, changes, message):
    with pytest.raises(js.DataError, match=message):
        call(name, **changes)


def test_concrete_values_are_checked_under_jit_and_traced_ones_give_nan():
    with pytest.raises(js.DataError, match="event must be"):
        jax.jit(lambda eta: call("partial", eta=eta, event=[2, 1, 0]))(np.zeros(3))
    both = jax.jit(jax.value_and_grad(lambda weights: call("partial", weights=weights)))
    value, slope = both(np.array([1.0, -1, 1]))
    assert np.isnan([value, *slope]).all()


def test_narrow_types_and_strict_settings_still_give_double_precision():
    narrow = {"eta": jnp.float32([0.5, 0.25, 0]), "time": np.uint8([1, 3, 2])}
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        value = call("partial", event=pd.Series([True, False, False]), **narrow)
    assert value == pytest.approx(0.5 - np.log(np.exp([0.5, 0.25, 0]).sum()), abs=1e-15)
