"""What `cure` refuses, and how it says so."""

import numpy as np
import pytest

import jaxsurv as js
from tests.families.cure.tables import simulated

CLUSTERED = "Surv(time, cause) ~ x + (1 | centre)"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"latency": "weibul"}, "Did you mean 'weibull'"),
        ({"latency": "cox", "form": "boundary"}, "form='boundary'"),
        ({"latency": "cox", "method": "em"}, "method='em'"),
        ({"latency": "cox", "knots": 2}, "knots="),
        ({"latency": "cox", "by_cause": False}, "by_cause"),
        ({"latency": "bounded", "incidence": "~ x"}, "incidence="),
        ({"latency": "spline", "shape": "~ x"}, "shape="),
        ({"latency": "spline", "latency_intercept": False}, "latency_intercept"),
        ({"reference": 1}, "reference="),
        ({"form": "boundary", "reference": 3}, "not a cause"),
        ({"incidence": "~ 0"}, "needs an intercept"),
        ({"incidence": "~ x + (1 | centre)"}, "effect_on='incidence'"),
        ({"incidence": "~ x + I(2 * x)"}, "2 \\* x"),
        ({"effect_on": "incidence"}, "no random term"),
        ({"long_tail": 1, "starts": 3}, "starts="),
        ({"starts": 0}, "starts must be"),
        ({"formula": CLUSTERED, "latency": "cox"}, "random term"),
        ({"formula": CLUSTERED, "method": "em"}, "method='em'"),
        ({"formula": CLUSTERED, "nodes": 1}, "at least 3"),
        ({"formula": CLUSTERED, "form": "no-cure", "effect_on": "incidence"}, "effect_on"),
        ({"formula": "Surv(time, cause) ~ x + strata(centre)"}, "strata"),
        (
            {"formula": "Surv(time, status) ~ x", "form": "boundary", "incidence": "x"},
            "single cause",
        ),
        ({"formula": "Surv(time, 0 * cause) ~ x"}, "no events"),
        ({"formula": "Surv(0 * time, cause) ~ x"}, "time 0"),
        ({"formula": "Surv(time, centre * 2 + cause) ~ x"}, "limit is 20"),
    ],
)
def test_is_refused(options, message):
    with pytest.raises(js.DataError, match=message):
        js.cure.plan(**{"formula": "Surv(time, cause) ~ x", "data": simulated()} | options)


def test_one_filter_drops_rows_for_both_formulas():
    data = simulated().assign(y=lambda d: d.entry.mask(np.arange(len(d)) < 3))
    with pytest.warns(js.DataWarning, match="'y'"):
        assert js.cure.plan("Surv(time, cause) ~ x", data, incidence="y").data.sample.rows == 237
    with pytest.raises(js.DataError, match="'y'"):
        js.cure.plan("Surv(time, cause) ~ x", data, incidence="y", missing="raise")
