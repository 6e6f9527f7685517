"""A fit on a shared program is the fit on its own, and so is all that follows from it."""

from contextlib import suppress

import jax
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.core import runtime
from jaxsurv.core.estimate import Shareable
from tests.contract.cases import Case, clustered_table
from tests.families.cure.tables import simulated

ONE, TWO, HIDDEN = (
    "Surv(time, status) ~ ",
    "Surv(time, cause) ~ ",
    "Surv(time, masked, unknown=9) ~ ",
)


def fuller_table():
    table, rng = clustered_table(), np.random.default_rng(1)
    return table.assign(
        count=rng.integers(1, 4, 240),
        share=rng.uniform(0.5, 2, 240),
        start=table.time * rng.uniform(0, 0.5, 240) * (rng.random(240) < 0.5),
        lone=1.0 * ((table.status == 0) & (table.index < 30)),
        noise=rng.integers(9, size=240),
    )


def variant(model, formula, table=fuller_table, **options):
    return Case(model, formula, options, table)


VARIANTS = {
    "cox-null": variant(js.cox, ONE + "1"),
    "cox-counts": variant(js.cox, ONE + "x + offset(z)", weights="count", ties="breslow"),
    "cox-robust": variant(js.cox, ONE + "x + z", robust=True),
    "cox-sampled": variant(js.cox, TWO + "x + z", weights="share"),
    "cox-entry": variant(js.cox, "Surv(start, time, status) ~ x + strata(z)"),
    "cox-diverging": variant(js.cox, ONE + "x + lone"),
    "cox-firth": variant(js.cox, ONE + "x + lone", firth=True),
    "cox-wide": variant(js.cox, ONE + "x * C(centre)"),
    "fine_gray-by": variant(js.fine_gray, TWO + "x", cause=2, censoring_by="z", cluster="doctor"),
    "fine_gray-sampled": variant(js.fine_gray, TWO + "x + strata(z)", cause=1, weights="share"),
    "frailty-null": variant(js.frailty, ONE + "(1 | centre)", baseline="tang-spline"),
    "frailty-boundary": variant(js.frailty, ONE + "x + (1 | noise)", baseline="piecewise"),
    "frailty-reml": variant(js.frailty, ONE + "x + z + (1 | centre)", reml=True),
    "frailty-strata": variant(js.frailty, TWO + "x + strata(z) + (1 | doctor)", cluster="centre"),
    "frailty-varying": variant(js.frailty, ONE + "x + z", time_varying="z", weights="count"),
    "frailty-aft": variant(js.frailty, ONE + "x + (1 | centre)", baseline="lognormal", aft=True),
    "frailty-truncated": variant(
        js.frailty, "Surv(start, time, status) ~ x + (1 | doctor)", entry="truncated"
    ),
    "frailty-stable": variant(js.frailty, ONE + "x + (1 | doctor)", distribution="positive-stable"),
    "cox_frailty-null": variant(js.cox_frailty, ONE + "(1 | centre)"),
    "cox_frailty-boundary": variant(js.cox_frailty, ONE + "x + (1 | noise)", method="PPL"),
    "cox_frailty-gamma": variant(js.cox_frailty, ONE + "x + (1 | doctor)", distribution="gamma"),
    "cox_frailty-nested": variant(js.cox_frailty, ONE + "x + (1 | centre/doctor)", ties="efron"),
    "cox_frailty-causes": variant(
        js.cox_frailty, TWO + "x + (1 | centre)", covariance="independent"
    ),
    "cox_frailty-diverging": variant(js.cox_frailty, ONE + "x + lone + (1 | centre)"),
    "cure-spline": variant(js.cure, ONE + "x", simulated, latency="spline", incidence="~ 1"),
    "cure-shape": variant(js.cure, TWO + "x", simulated, shape="~ x", form="boundary"),
    "cure-cox-causes": variant(js.cure, TWO + "x", simulated, latency="cox"),
    "missing-wcc": variant(js.missing_cause, HIDDEN + "x", method="wcc", cluster="doctor"),
    "missing-cc": variant(js.missing_cause, HIDDEN + "x + z", method="cc"),
    "missing-ml": variant(js.missing_cause, HIDDEN + "x + z", method="ml"),
    "missing-gr": variant(js.missing_cause, HIDDEN + "x", method="gr"),
    "missing-mi": variant(js.missing_cause, HIDDEN + "x", method="mi", imputations=3),
    "missing-smooth": variant(js.missing_cause, HIDDEN + "x", method="ml", baseline="spline"),
    "vertical-smooth": variant(js.vertical, HIDDEN + "x", baseline="spline"),
}


def findings(case):
    """The shapes of its estimate, and all that a user may ask of the fit."""
    fit, new = case.fit(), case.table()[:40:10]
    times = [0.2 * fit._record.sample.last_time]
    found = {"tidy": fit.tidy(), "figures": pd.Series([fit.loglik, fit.aic])}
    questions = {
        "predict": lambda: fit.predict(new, times),
        "residuals": lambda: fit.residuals(),
        "scores": lambda: fit.residuals("dfbeta"),
        "trend": lambda: fit.ph_test(),
        "robust trend": lambda: fit.ph_test(robust=True) if case.model is js.cox else [],
        "effects": lambda: fit.random_effects(),
        "cluster": lambda: fit.predict(new, times, frailty="cluster"),
        "posterior": lambda: fit.posterior(),
        "profile": lambda: fit.profile(list(fit.coef.index[-1:])),
    }
    for name, ask in questions.items():
        with suppress(js.DataError, AttributeError):
            found[name] = ask()
    estimate = jax.tree.map(lambda a: (np.shape(a), np.asarray(a).dtype), fit._record.estimate)
    return (fit.status, fit.notes, *jax.tree.flatten(estimate)), found


def assert_sharing_changes_nothing(case, monkeypatch):
    job = case.plan()
    if not isinstance(job.estimator, Shareable):
        pytest.skip("its cost grows too fast with the padding")
    assert (job.estimator.shared(job.data.design) is None) == ("sharing" in case.exempt)
    if "sharing" in case.exempt:
        pytest.skip(case.exempt["sharing"])
    monkeypatch.setenv("JAXSURV_COMPILE", "quick")
    facts, shared = findings(case)
    monkeypatch.setattr(runtime, "shares", lambda: False)
    own_facts, own = findings(case)
    assert (facts, shared.keys()) == (own_facts, own.keys())
    assert "predict" in own
    for name, table in own.items():
        if job.run().converged or name == "figures":  # A diverging value stops anywhere.
            same = pd.DataFrame(shared[name]), pd.DataFrame(table)
            pd.testing.assert_frame_equal(*same, rtol=1e-6, atol=1e-7, obj=name)


def test_a_shared_program_gives_the_same_fit(case, monkeypatch):
    assert_sharing_changes_nothing(case, monkeypatch)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning", "ignore::jaxsurv.DataWarning")
@pytest.mark.parametrize("name", VARIANTS)
def test_it_does_so_with_other_options(name, monkeypatch):
    assert_sharing_changes_nothing(VARIANTS[name], monkeypatch)
