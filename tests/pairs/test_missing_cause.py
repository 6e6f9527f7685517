"""`js.missing_cause` and `js.vertical` with smooth baselines, as for the other families."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxsurv as js
from tests.pairs import manual
from tests.pairs.covering import covering
from tests.pairs.tables import NEW, TIMES, moved, predicted, table

DATA = table()
FACTORS = {
    "baseline": manual.BASELINES,
    "model": ("missing_cause", "vertical"),
    "knots": tuple(manual.KNOTS),
    **dict.fromkeys(("entry", "formulas", "cluster"), (False, True)),
}
QUICK = [{"baseline": "tang-spline", "model": "vertical", "entry": True}]


def is_allowed(case):
    if case.model == "vertical" and (case.formulas or case.cluster):
        return False
    return case.knots == "default" or case.baseline in manual.WITH_KNOTS


def fitted(case, data=DATA, unit=1.0):
    formula = f"Surv({'start, ' * case.entry}time, masked, unknown=9) ~ x + z"
    options = manual.baseline_options(case.baseline, case.knots, unit)
    if case.model == "vertical":
        return js.vertical(formula, data, cause_model="~ x + z", **options)
    options |= {"formulas": {2: "~ x"}} if case.formulas else {}
    options |= {"cluster": "g"} if case.cluster else {}
    return js.missing_cause(formula, data, method="ml", **options)


def hazards(case, fit, rows, time):
    """The cumulative hazard of any failure, and each cause's hazard."""
    time = np.asarray(time)

    def predictor(part):
        values = manual.printed(fit, part)
        return rows.assign(Intercept=1.0)[values.index].to_numpy() @ values.to_numpy()

    def both(part, baseline, events):
        times = DATA.time[events].to_numpy(), DATA.time.to_numpy()
        knots, values = (
            manual.placed(case.baseline, case.knots, *times),
            manual.printed(fit, baseline),
        )
        value, slope = manual.baseline(case.baseline, values, knots, np.where(time > 0, time, 1.0))
        return np.exp(value + predictor(part)) * np.array([time > 0, slope])

    if case.model == "vertical":
        cumulative, hazard = both("total", "baseline", DATA.status == 1)
        return cumulative, hazard * expit([predictor(1), -predictor(1)])
    each = np.array([both(k, f"baseline {k}", DATA.masked == k) for k in (1, 2)])
    return each[:, 0].sum(axis=0), each[:, 1]


@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
@pytest.mark.parametrize("case", covering(FACTORS, is_allowed, QUICK))
def test_missing_cause(case):
    fit = fitted(case)
    assert fit.converged, fit.notes
    cumulative, hazard = hazards(case, fit, DATA, DATA.time)
    cumulative -= hazards(case, fit, DATA, DATA.start * case.entry)[0]
    possible = np.array([DATA.masked.isin([k, 9]) for k in (1, 2)])
    events = np.log((possible * hazard).sum(axis=0)[DATA.status == 1]).sum()
    assert_allclose(fit.loglik, events - cumulative.sum(), rtol=0, atol=1e-6)
    rows = NEW.loc[NEW.index.repeat(len(TIMES))]
    cumulative, hazard = hazards(case, fit, rows, np.tile(TIMES, len(NEW)))
    assert_allclose(predicted(fit, "survival").ravel(), np.exp(-cumulative), rtol=1e-6)
    assert_allclose(predicted(fit, "hazard").ravel(), hazard.T.ravel(), rtol=1e-6)

    unit, scale, shift = 365.0, 0.1, 2.0 * (case.baseline not in manual.NO_MULTIPLES)
    other = fitted(case, moved(DATA, unit, scale, shift), unit)
    assert_allclose(other.loglik, fit.loglik - DATA.status.sum() * np.log(unit), rtol=0, atol=1e-6)
    is_x = fit.coef.index.get_level_values(-1) == "x"
    assert_allclose(other.coef[is_x] * scale, fit.coef[is_x], atol=1e-5)
    assert_allclose(other.se[is_x] * scale, fit.se[is_x], rtol=1e-4)
    found = predicted(other, "survival", unit, scale, shift)
    assert_allclose(found.ravel(), np.exp(-cumulative), rtol=1e-5)

    if case.baseline in manual.SIMPLER:
        simpler = SimpleNamespace(**vars(case) | {"baseline": manual.SIMPLER[case.baseline]})
        assert fit.loglik > fitted(simpler).loglik - 1e-6
