"""`js.cure`: what it prints is the fit, it follows changes of units, and no submodel beats it."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import jaxsurv as js
from tests.pairs import manual
from tests.pairs.covering import covering
from tests.pairs.tables import NEW, TIMES, moved, predicted, table

DATA = table(cured=0.3)
FACTORS = {
    "latency": ("weibull", "exponential", "gamma", "piecewise", "spline", "tang-spline", "own"),
    "form": ("interior", "boundary", "no-cure"),
    "effect": ("none", "latency", "incidence"),
    "knots": tuple(manual.KNOTS),
    **dict.fromkeys(("causes", "common", "shape", "no_intercept", "em"), (False, True)),
    **dict.fromkeys(("entry", "offset", "weights"), (False, True)),
}
QUICK = [{"latency": "gamma", "offset": True}]


def is_allowed(case):
    refused = (
        case.knots != "default" and case.latency not in manual.WITH_KNOTS,
        case.shape and case.latency not in ("weibull", "gamma"),
        case.no_intercept and case.latency not in ("weibull", "exponential", "gamma"),
        case.common and not case.causes,
        case.em and case.effect != "none",
        case.form == "no-cure" and case.effect == "incidence",
    )
    return not any(refused)


def fitted(case, data=DATA, unit=1.0):
    outcome = "start, " * case.entry + "time, " + ("cause" if case.causes else "status")
    terms = " + offset(o)" * case.offset + " + (1 | g)" * (case.effect != "none")
    return js.cure(
        f"Surv({outcome}) ~ x + z{terms}",
        data,
        **manual.baseline_options(case.latency, case.knots, unit, "latency"),
        **({} if case.effect == "none" else {"effect_on": case.effect, "nodes": 20}),
        form=case.form,
        shape="~ z" if case.shape else None,
        by_cause=not case.common,
        latency_intercept=not case.no_intercept,
        method="em" if case.em else "direct",
        weights="w" if case.weights else None,
    )


def population(case, fit, rows, time):
    """Survival by row and point of a grid, each cause's density, and the points' weights."""
    (points,), weights = manual.normal_points(1)
    effect, time = np.sqrt(fit.variances.sum()) * points, np.asarray(time)[:, None]
    copies = DATA.loc[DATA.index.repeat(DATA.w if case.weights else 1)]
    times = copies.time[copies.status == 1].to_numpy(), copies.time.to_numpy()
    knots, safe = manual.placed(case.latency, case.knots, *times), np.where(time > 0, time, 1.0)

    def part(name, cause):
        is_own = case.causes and (name == "incidence" or not case.common)
        return manual.printed(fit, f"{name}:{cause}" if is_own else name)

    def predictor(name, cause):
        values = part(name, cause)
        return (rows.assign(Intercept=1.0)[values.index].to_numpy() @ values.to_numpy())[:, None]

    cured = 1.0 if case.form == "interior" else manual.printed(fit, "cure").sum()
    total, survival, densities = cured, cured, []
    for cause in range(1, 2 + case.causes):
        odds = np.exp(predictor("incidence", cause) + effect * (case.effect == "incidence"))
        shift = predictor("latency", cause) + case.offset * rows.o.to_numpy()[:, None]
        shift, power = (
            shift + effect * (case.effect == "latency"),
            np.exp(predictor("shape", cause)),
        )
        values = [0.0] * case.no_intercept + list(part("baseline", cause))
        if case.latency == "gamma":
            both = np.broadcast_arrays(values[0] + shift, values[1] * power)
            value, slope = manual.baseline("gamma", both, None, safe)
        else:
            value, slope = manual.baseline(case.latency, values, knots, safe)
            value, slope = power * (value + shift), power * slope
        waiting = odds * np.exp(-np.exp(value) * (time > 0))
        total, survival = total + odds, survival + waiting
        densities.append(waiting * np.exp(value) * slope)
    return survival / total, np.array(densities) / total, weights


def loglik(case, fit):
    survival, densities, weights = population(case, fit, DATA, DATA.time)
    cause = DATA.cause if case.causes else DATA.status
    outcomes = np.array([survival, *densities])[cause, np.arange(len(DATA))]
    entered = population(case, fit, DATA, DATA.start * case.entry)[0]
    counts = DATA.w.to_numpy()[:, None] if case.weights else 1
    by_cluster = (manual.sums(counts * np.log(p + 1e-300), DATA.g) for p in (outcomes, entered))
    return np.subtract(*(logsumexp(own, 1, weights).sum() for own in by_cluster))


def submodels(case):
    """The changes that give a nested model. Only the last needs another compiled program."""
    if case.form == "boundary" and case.effect != "incidence":
        yield {"form": "no-cure"}
    if case.causes and not case.common:
        yield {"common": True}
    if case.latency in ("weibull", "exponential", "gamma") and not case.no_intercept:
        yield {"no_intercept": True}
    if case.effect != "none":
        yield {"effect": "none"}
    elif case.shape:
        yield {"shape": False}
    elif case.latency in manual.SIMPLER:
        yield {"latency": manual.SIMPLER[case.latency]}


@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
@pytest.mark.parametrize("case", covering(FACTORS, is_allowed, QUICK))
def test_cure(case):
    fit, error = fitted(case), 1e-6 if case.effect == "none" else 1e-3
    # With no cured share, a spline's or a piece's last hazard rightly heads for zero. With one, so
    # flexible a tail can stand in for a group's cure, and then its odds of failure have no maximum.
    may_diverge = case.latency in manual.WITH_KNOTS and case.form != "boundary"
    assert fit.converged or (fit.status == "diverging" and may_diverge), fit.notes
    assert_allclose(fit.loglik, loglik(case, fit), rtol=0, atol=error)
    rows = NEW.loc[NEW.index.repeat(len(TIMES))]
    survival, densities, weights = population(case, fit, rows, np.tile(TIMES, len(NEW)))
    survival = (survival @ weights).reshape(len(NEW), len(TIMES), 1)
    hazard = (densities @ weights).T.reshape(len(NEW), len(TIMES), -1) / survival
    assert_allclose(predicted(fit, "survival"), survival, rtol=error)
    assert_allclose(predicted(fit, "hazard"), hazard, rtol=error)

    # A latency with no intercept ties the model to the unit of time and the origin of x.
    unit, scale, shift = (1.0, 0.1, 0.0) if case.no_intercept else (365.0, 0.1, 2.0)
    other = fitted(case, moved(DATA, unit, scale, shift), unit)
    events = DATA.status @ DATA.w if case.weights else DATA.status.sum()
    assert_allclose(other.loglik, fit.loglik - events * np.log(unit), rtol=0, atol=error)
    is_x = fit.coef.index.get_level_values(-1) == "x"
    assert_allclose(other.coef[is_x] * scale, fit.coef[is_x], atol=1e-4)
    assert_allclose(other.se[is_x] * scale, fit.se[is_x], rtol=1e-3)
    assert_allclose(predicted(other, "survival", unit, scale, shift), survival, rtol=1e-3)

    for change in submodels(case):
        assert fit.loglik > fitted(SimpleNamespace(**vars(case) | change)).loglik - error, change
