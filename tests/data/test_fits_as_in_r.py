"""Fits whose formulas are written as in R. The numbers are those of survival 3.5.3."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.data.tables import sixty

D = sixty().assign(k=lambda table: table.k.cat.remove_unused_categories())


@pytest.mark.parametrize(
    ("terms", "coef"),
    [
        ("scale(age, center = 60, scale = 10)", [-0.127708]),
        ("I(x * stage %in% c(10, 20))", [-0.082008]),
        ("I(x * stage %% 20)", [0.060342]),
        ("as.numeric(k)", [0.165055]),
        ("cut(age, breaks = c(40, 50, 70, 80), include.lowest = TRUE)", [-0.464817, -0.305314]),
        ("relevel(factor(g), 'b')", [-0.305678, -0.322077]),
        ("factor(g, labels = c('A', 'B', 'C'))", [0.305678, -0.016399]),
    ],
)
def test_coefficients(terms, coef):
    np.testing.assert_allclose(js.cox(f"Surv(t, d) ~ {terms}", D).coef, coef, atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "count", "loglik"),
    [
        ("Surv(t, d) ~ g * strata(s)", 4, -118.122938),
        ("Surv(t, d) ~ ns(age, knots = c(50, 60), Boundary.knots = c(45, 75))", 3, -148.910866),
        ("survival::Surv(t, d) ~ x + survival::strata(s)", 1, -118.586353),
    ],
)
def test_log_likelihoods(formula, count, loglik):
    fit = js.cox(formula, D)
    assert (len(fit.coef), fit.loglik) == (count, pytest.approx(loglik, abs=1e-6))


@pytest.mark.parametrize(
    ("model", "outcome", "rest", "options"),
    [
        (js.cox, "Surv(t, c)", "", {}),
        (js.fine_gray, "Surv(t, c)", "", {"cause": 1}),
        (js.frailty, "Surv(t, d)", "", {"baseline": "weibull"}),
        (js.cox_frailty, "Surv(t, d)", "+ (1 | stage)", {}),
        (js.missing_cause, "Surv(t, hidden, unknown=9)", "", {"method": "dr"}),
        (js.vertical, "Surv(t, hidden, unknown=9)", "", {}),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_every_model_with_strata_crosses_them_with_a_covariate(model, outcome, rest, options):
    data = D.assign(hidden=D.c.mask((D.c > 0) & (D.index % 9 == 0), 9), xv=D.x * (D.s == "v"))
    crossed, by_hand = (
        model.plan(f"{outcome} ~ {terms} {rest}", data, **options).data.design
        for terms in ("x * strata(s)", "x + xv + strata(s)")
    )
    np.testing.assert_array_equal(crossed.x, by_hand.x)
    np.testing.assert_array_equal(crossed.strata.code, by_hand.strata.code)
    for name, part in crossed.extra.items():  # The default working models.
        assert sorted(map(tuple, part.T)) == sorted(map(tuple, by_hand.extra[name].T))


def test_a_default_working_model_keeps_arithmetic_apart_from_interactions():
    job = js.vertical.plan("Surv(t, c) ~ {x * z} + (age > 60)", D)
    assert job.data.coding.parts["cause_model"].names == ("t", "x * z", "age > 60")


@pytest.mark.parametrize(
    ("group", "order"),
    [
        ("factor(g, levels = c('c', 'b', 'a'))", "cba"),
        ("relevel(factor(g), 'b')", "bac"),
        ("strata(factor(g, levels = c('c', 'a', 'b')))", "cab"),
    ],
)
def test_curves_are_in_the_order_of_the_levels(group, order):
    fit, plain = (js.kaplan_meier(f"Surv(t, d) ~ {by}", D) for by in (group, "g"))
    assert list(fit.groups) == list(order)
    np.testing.assert_array_equal(fit.median(), plain.median().loc[list(order)])
    new = {"g": ["a", "c"]}
    pd.testing.assert_frame_equal(fit.predict(new, [20]), plain.predict(new, [20]))


def test_groups_may_depend_on_all_the_rows():
    fit = js.kaplan_meier("Surv(t, d) ~ I(age > median(age))", D)
    assert fit.log_rank()["statistic"] == pytest.approx(1.266355, abs=1e-6)
    old = fit.predict({"age": [70, 80]}, [20])["estimate"]
    assert old.tolist() == 2 * [fit.predict(times=[20])["estimate"].iloc[1]]


@pytest.mark.parametrize("groups", ["1", "g"])
def test_with_every_row_censored_nobody_fails(groups):
    fit = js.kaplan_meier(f"Surv(t, d) ~ {groups}", D.assign(d=0))
    assert fit.converged
    assert "0 events" in str(fit)
    assert (fit.predict(times=[0, 20])["estimate"] == 1).all()
    assert fit.median().isna().all(axis=None)
    incidence = js.cumulative_incidence(f"Surv(t, d) ~ {groups}", D.assign(d=0))
    assert "0 events" in str(incidence)
    assert (incidence.predict(times=[20], kind="incidence")["estimate"] == 0).all()


@pytest.mark.parametrize(
    "status", ["cause, censored='none'", "factor(cause, levels = c('none', 'r', 'd'))"]
)
def test_the_censoring_code_may_be_a_declared_category_with_no_rows(status):
    data = {"t": [1, 3, 4], "cause": pd.Categorical(["r", "d", "d"], ["none", "r", "d"])}
    found = js.cumulative_incidence(f"Surv(t, {status}) ~ 1", data).predict(
        times=[4], kind="incidence"
    )
    assert dict(zip(found["cause"], found["estimate"], strict=True)) == pytest.approx(
        {"r": 1 / 3, "d": 2 / 3}
    )


def test_a_term_may_be_typed_as_in_the_formula():
    fit = js.cox("Surv(t, d) ~ splines::ns(age,3)", D)
    expected = fit.test("ns(age, 3)")
    assert expected.df == 3
    for typed in (
        "ns(age,3)",
        "splines::ns( age,3 )",
        {"ns(age,3)": 0},
        f"{fit.tidy().part[0]}/ns(age,3)",
    ):
        assert fit.test(typed) == expected
    assert fit.test("2*ns(age,3)[1] = ns(age,3)[2]") == fit.test("2*ns(age, 3)[1] = ns(age, 3)[2]")
    assert fit.plot("schoenfeld", term="ns(age,3)[2]").get_ylabel().count("ns(age, 3)[2]")


@pytest.mark.parametrize(
    "term",
    [
        "I(age^2/100)",
        "(age>60)",
        "{x*z}",
        "poly(x,2,raw=T)",
        'I(g%in%c("a","b"))',
        "as.factor(stage)",
        "as.numeric(k)",
        "cut(age,c(0,60,99))",
        "z:log(age,2)",
        "sin(2*pi*x/3)",
    ],
)
def test_an_effect_that_varies_may_be_typed_as_in_the_formula(term):
    job = js.frailty.plan(f"Surv(t, d) ~ {term}", D, time_varying=term)
    assert job.estimator.varying.columns == tuple(range(len(job.data.coding.x.names)))
