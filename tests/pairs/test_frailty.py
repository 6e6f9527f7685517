"""`js.frailty`: what it prints is the fit, it follows the units, and no submodel beats it."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import jaxsurv as js
from tests.pairs import manual
from tests.pairs.covering import covering
from tests.pairs.tables import NEW, TIMES, moved, predicted, table

DATA = table()
LAWS = ("gamma", "inverse-gaussian", "positive-stable")
TERMS = {"shared": " + (1 | g)", "none": "", "nested": " + (1 | a/g)", "slope": " + (1 + x | g)"}
FACTORS = {
    "baseline": manual.BASELINES,
    "law": ("lognormal", *LAWS),
    "terms": tuple(TERMS),
    "covariance": ("shared", "independent", "unstructured"),
    "method": ("ml", "reml", "robust"),
    "optimizer": ("newton", "gauss-seidel", "bfgs", "lbfgs"),
    "monotone": ("reparametrize", "pava", "barrier"),
    "quadrature": ("adaptive", "scaled", "tang-adaptive"),
    "outcome": ("right", "recurrent", "truncated", "interval", "causes"),
    "form": ("proportional", "aft", "varying1", "varying2"),
    "submodel": ("effect", "baseline", "constant"),
    "knots": tuple(manual.KNOTS),
    "order": (4, 3),
    "strata": (False, True),
    "offset": (False, True),
    "weights": (False, True),
}


# The rule of integration sees a baseline only through the rows' hazards.
APART = [("baseline", name) for name in ("terms", "covariance", "quadrature")]
APART += [(name, "submodel") for name in ("baseline", "optimizer", "monotone", "quadrature")]
APART += [("submodel", name) for name in ("knots", "order", "strata", "offset", "weights")]


def is_normal(case):
    return case.law == "lognormal" and case.terms != "none"


def is_allowed(case):
    by_cause, has_knots = case.covariance != "shared", case.baseline in manual.WITH_KNOTS
    is_generic = is_normal(case) and (
        case.terms == "slope" or case.form == "aft" or by_cause or case.outcome == "interval"
    )
    refused = (
        case.form == "aft" and has_knots,
        case.knots != "default" and not has_knots,
        case.order != 4 and case.baseline not in ("spline", "tang-spline"),
        case.law in LAWS and case.terms != "shared",
        case.outcome == "causes" and (case.form != "proportional" or case.terms == "slope"),
        by_cause and (case.law, case.terms, case.outcome) != ("lognormal", "shared", "causes"),
        case.outcome == "interval" and case.law in LAWS,
        "bfgs" in case.optimizer and (is_generic or case.monotone == "pava"),
        case.monotone != "reparametrize" and case.baseline not in ("spline", "tang-spline"),
        case.quadrature != "adaptive" and (is_generic or not is_normal(case)),
        case.submodel == "baseline" and case.baseline not in manual.SIMPLER,
        case.submodel == "constant" and "varying" not in case.form,
        # Restricted likelihoods compare only between fits that differ in their random terms.
        case.method == "reml" and case.submodel in ("baseline", "constant"),
    )
    return not any(refused)


QUICK = [
    {"baseline": "gamma", "terms": "none", "form": "aft", "offset": True, "submodel": "baseline"},
    {"baseline": "spline", "law": "gamma", "form": "varying1"},
]


def fitted(case, data=DATA, unit=1.0, covariates="x + z"):
    outcome = {
        "right": "time, status",
        "interval": "lower, upper, type='interval'",
        **dict.fromkeys(("recurrent", "truncated"), "start, time, status"),
    }.get(case.outcome, "time, cause")
    terms = " + strata(s)" * case.strata + " + offset(o)" * case.offset
    terms += TERMS[case.terms]
    options = {name: getattr(case, name) for name in ("optimizer", "monotone", "quadrature")}
    options |= {"nodes": 12 if case.quadrature == "adaptive" else 60, "aft": case.form == "aft"}
    options |= {"reml": case.method == "reml", "cluster": "a" if case.method == "robust" else None}
    options |= manual.baseline_options(case.baseline, case.knots, unit)
    if "spline" in case.baseline:
        options["order"] = case.order
    if "varying" in case.form:
        options |= {"time_varying": "x", "time_varying_df": int(case.form[-1])}
    if case.terms != "none":
        options |= {"distribution": case.law, "covariance": case.covariance}
    if case.outcome in ("recurrent", "truncated"):
        options["entry"] = case.outcome
    formula = f"Surv({outcome}) ~ {covariates}{terms}"
    return js.frailty(formula, data, weights="w" if case.weights else None, **options)


class Printed:
    """The model that the manual describes, with the parameters that a fit prints."""

    def __init__(self, case, fit):
        self.case, self.causes = case, 1 + (case.outcome == "causes")
        self.weight = DATA.w.to_numpy() if case.weights else np.ones(len(DATA), int)
        self.variances, self.correlation = fit.variances, manual.printed(fit, "correlation").sum()
        members = self.causes * (1 + case.strata)
        self.baselines = manual.printed(fit, "baseline")
        self.coefficients = np.append(fit.coef, manual.printed(fit, "time_varying"))
        self.point = np.append(self.coefficients, np.zeros(members))

        is_interval = case.outcome == "interval"
        middle = np.where(DATA.status, (DATA.lower + DATA.upper) / 2, DATA.lower)
        self.typical = np.repeat(middle if is_interval else DATA.time.to_numpy(), self.weight)
        self.copies = DATA.loc[DATA.index.repeat(self.weight)]

    def baseline(self, cause, stratum, time):
        case, copies, values = self.case, self.copies, self.baselines
        member = [f"cause {cause + 1}"] * (self.causes > 1) + [str(stratum)] * case.strata
        values = values[values.index.str.endswith(f"[{', '.join(member)}]")] if member else values
        within = (copies.s == stratum) | (not case.strata)
        event = within & (copies.cause == cause + 1 if self.causes > 1 else copies.status == 1)
        times = self.typical[event], self.typical[within]
        knots = manual.placed(case.baseline, case.knots, *times, case.order)
        is_located = case.form == "aft" and case.baseline in ("weibull", "exponential")
        name = "log-weibull" if is_located else case.baseline
        return manual.baseline(name, values, knots, time, case.order)

    def effects(self, rows):
        """Normal effects by cause, row and point of a grid, and the points' weights."""
        case, sd = self.case, np.sqrt(self.variances.to_numpy())
        if not is_normal(case):
            return np.zeros((self.causes, len(rows), 1)), np.ones(1)
        points, weights = manual.normal_points(len(sd))
        correlation = np.clip(self.correlation, -1, 1)
        points[-1] = correlation * points[0] + np.sqrt(1 - correlation**2) * points[-1]
        effects = sd[:, None, None] * points[:, None]
        if case.terms == "slope":
            effects = effects[0] + rows.x.to_numpy()[:, None] * effects[1]
        elif case.covariance == "shared":
            effects = effects.sum(axis=0)
        return np.broadcast_to(effects, (self.causes, len(rows), weights.size)), weights

    def hazards(self, rows, time, point):
        """H and h by cause, row and point. `point` ends with a change to each baseline's level."""
        case, (effects, _) = self.case, self.effects(rows)
        beta, heights, levels = np.split(point, [2 * self.causes, self.coefficients.size])
        time, x = np.asarray(time, float)[:, None], rows.x.to_numpy()[:, None]
        safe, stratum = np.where(time > 0, time, 1.0), rows.s.to_numpy() * case.strata
        predictors = beta.reshape(-1, 2) @ rows[["x", "z"]].to_numpy().T
        predictors += levels.reshape(self.causes, -1)[:, stratum] + case.offset * rows.o.to_numpy()
        predictors = predictors[..., None] + effects
        value, slope = np.zeros((2, *predictors.shape))
        for cause in range(self.causes):
            for own in np.unique(stratum):
                at = cause, stratum == own
                speed = np.exp(-predictors[at]) if case.form == "aft" else 1.0
                value[at], slope[at] = self.baseline(cause, own, safe[at[1]] * speed)
                slope[at] *= speed
        value += predictors * (case.form != "aft")
        if heights.size:
            events = self.typical[self.copies.status == 1]
            knots = np.quantile(np.log(events), np.linspace(0, 1, heights.size + 1))
            change, rise = manual.natural(knots, [0, *heights], np.log(safe))
            change -= manual.natural(knots, [0, *heights], np.log(np.median(events)))[0]
            value, slope = value + x * change, slope + x * rise / safe
        return np.exp(value) * (time > 0), np.exp(value) * slope

    def integrated(self, log_terms, events, cumulative):
        """The log of the mean of Z^events exp(log_terms - Z cumulative), over all clusters."""
        log_terms, events, cumulative = (
            manual.sums((self.weight * a.T).T, DATA.g) for a in (log_terms, events, cumulative)
        )
        if self.case.law in LAWS:
            law, totals = self.case.law, zip(events, cumulative[:, 0], strict=True)
            means = [manual.laplace_derivative(law, self.variances.iloc[0], *t) for t in totals]
            return log_terms.sum() + np.log(means).sum()
        log_terms, weights = log_terms - cumulative, self.effects(DATA)[1]
        if self.case.terms == "nested":
            weights = manual.normal_points(1)[1]
            inner = logsumexp(log_terms.reshape(-1, weights.size, weights.size), 2, weights)
            log_terms = manual.sums(inner, DATA.groupby("g").a.first())
        return logsumexp(log_terms, 1, weights).sum()

    def loglik(self, point):
        outcome = self.case.outcome
        time = DATA.lower if outcome == "interval" else DATA.time
        cumulative, hazard = self.hazards(DATA, time, point)
        events = exact_events(self.case)
        own = hazard[(DATA.cause - 1).clip(0, self.causes - 1), np.arange(len(DATA))]
        log_terms = np.log(np.where(events[:, None], np.maximum(own, 1e-300), 1.0))
        cumulative, selection = cumulative.sum(axis=0), 0.0
        if outcome == "interval":
            closed = (DATA.status.to_numpy() == 1) & ~events
            gap = self.hazards(DATA, DATA.upper.where(closed, 0), point)[0][0] - cumulative
            log_terms[closed] = np.log(np.maximum(-np.expm1(-gap[closed]), 1e-300))
        if outcome in ("recurrent", "truncated"):
            before = self.hazards(DATA, DATA.start, point)[0][0]
            if outcome == "recurrent":
                cumulative -= before
            else:
                selection = self.integrated(0 * before, 0 * events, before)
        return self.integrated(log_terms, 1 * events, cumulative) - selection

    def restricted_loglik(self):
        size = self.point.size if has_level(self.case) else self.coefficients.size
        steps, centre = 1e-3 * np.eye(size, self.point.size), self.loglik(self.point)

        def bend(step):
            return 2 * centre - self.loglik(self.point + step) - self.loglik(self.point - step)

        own = np.array([bend(step) for step in steps])
        information = np.diag(own)
        for i, j in zip(*np.triu_indices(size, 1), strict=True):
            information[i, j] = information[j, i] = (
                bend(steps[i] + steps[j]) - own[i] - own[j]
            ) / 2
        return centre - np.linalg.slogdet(information / 1e-6 / (2 * np.pi))[1] / 2

    def curves(self):
        """The marginal survival and hazards of `NEW` at `TIMES`, by row, time and cause."""
        rows = NEW.loc[NEW.index.repeat(len(TIMES))]
        cumulative, hazard = self.hazards(rows, np.tile(TIMES, len(NEW)), self.point)
        total, weights = cumulative.sum(axis=0), self.effects(rows)[1]
        alive = frail = np.exp(-total)
        if self.case.law in LAWS:
            mean = np.vectorize(manual.laplace_derivative)
            alive, frail = (mean(self.case.law, self.variances.iloc[0], d, total) for d in (0, 1))
        curves = alive @ weights, ((hazard * frail) @ weights / (alive @ weights)).T
        return (a.reshape(len(NEW), len(TIMES), -1) for a in curves)


def exact_events(case):
    return (DATA.lower == DATA.upper if case.outcome == "interval" else DATA.status == 1).to_numpy()


def has_level(case):
    """Whether the baseline is known to take up a constant in the linear predictor."""
    is_closed = case.form == "aft" or case.baseline not in manual.NO_MULTIPLES
    return is_closed and case.baseline != "own"


def is_free_of_origin(case):
    if "varying" in case.form:
        is_spanned = case.baseline in ("weibull", "spline", "natural-spline")
        return is_spanned and case.form == "varying1" and case.method != "reml"
    return has_level(case) or (case.baseline == "own" and case.method != "reml")


def has_no_maximum(case):
    """The restricted likelihood rises with the outer variance, as the gamma shape runs away.

    It is all but flat near a variance of one, where the ripples of fixed nodes make a peak.
    """
    model = case.baseline, case.terms, case.outcome, case.method, case.form
    return model == ("gamma", "nested", "truncated", "reml", "varying1")


def submodel(case):
    """A fit that is nested in that of `case`, by the default methods."""
    covariates = "x + z"
    if case.submodel == "baseline":
        change = {"baseline": manual.SIMPLER[case.baseline]}
    elif case.submodel == "constant":
        change = {"form": "proportional"}
    elif case.covariance == "unstructured":
        change = {"covariance": "independent"}
    elif case.terms == "none":
        # A restricted likelihood with no random term has no submodel but itself.
        change, covariates = {}, covariates if case.method == "reml" else "x"
    else:
        change = {"terms": "shared" if case.terms in ("nested", "slope") else "none"}
    change |= {name: FACTORS[name][0] for name in ("optimizer", "monotone", "quadrature")}
    return fitted(SimpleNamespace(**vars(case) | change), covariates=covariates)


@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
@pytest.mark.parametrize("case", covering(FACTORS, is_allowed, QUICK, APART))
def test_frailty(case):
    fit, is_reml = fitted(case), case.method == "reml"
    assert fit.converged, fit.notes
    # Twelve nodes leave an error, and so does the finite difference in a restricted likelihood.
    error = 1e-6 if not is_normal(case) and not is_reml else 1e-3
    model = Printed(case, fit)
    expected = model.restricted_loglik() if is_reml else model.loglik(model.point)
    shift = 0.0
    assert any("may be false" in note for note in fit.notes) == has_no_maximum(case), fit.notes
    if has_no_maximum(case):  # The finer rule on which that note rests must then be right.
        shift = fit._record.estimate.details.loglik_shift
    assert_allclose(fit.loglik + shift, expected, rtol=0, atol=error)
    survival, hazard = model.curves()
    assert_allclose(predicted(fit, "survival"), survival, rtol=error)
    assert_allclose(predicted(fit, "hazard"), hazard, rtol=error)

    unit, scale, shift = 365.0, 0.1, 2.0 * is_free_of_origin(case)
    other = fitted(case, moved(DATA, unit, scale, shift), unit)
    assert other.converged, other.notes
    change = -model.weight @ exact_events(case) * np.log(unit)
    change -= is_reml * (model.coefficients.size - model.causes) * np.log(scale)
    assert_allclose(other.loglik, fit.loglik + change, rtol=0, atol=error)
    units = np.tile([scale, 1], model.causes)
    assert_allclose(other.coef * units, fit.coef, atol=1e-4)
    assert_allclose(other.se * units, fit.se, rtol=1e-3)
    assert_allclose(predicted(other, "survival", unit, scale, shift), survival, rtol=1e-3)

    assert fit.loglik > submodel(case).loglik - error
