"""The coverage of standardised contrasts, of scores and of pooled estimates, by simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxsurv as js

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("default_effort"),
    pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning", "ignore::jaxsurv.DataWarning"),
]

ARMS, TIME, POPULATION = {"arm": [0, 1]}, 1.0, 1_000_000


def subjects(rng, count, design, arm=None):
    """Uncensored, with a confounder whose effect is so strong that sampling it matters."""
    centre = np.arange(count) // 6
    shared, effect = rng.normal(size=(2, centre[-1] + 1))[:, centre]
    x = 0.7 * (shared + rng.normal(size=count)) if design == "centres" else rng.normal(size=count)
    arm = 1 * (rng.logistic(size=count) < 0.5 * x) if arm is None else np.full(count, arm)
    rate = 0.6 * np.exp(x - 0.6 * arm + 0.6 * effect * (design == "centres"))
    time, cause = rng.exponential(size=count) / rate, np.ones(count, int)
    if design == "cure":
        time[rng.random(count) > expit(1 + x - 0.5 * arm)] = np.inf
    if design == "causes":
        other = rng.exponential(size=count) / (0.4 * np.exp(-0.5 * x))
        time, cause = np.minimum(time, other), 1 + (other < time)
    return pd.DataFrame({"time": time, "cause": cause, "x": x, "arm": arm, "centre": centre})


def sample(rng, design, count=300):
    data, end = subjects(rng, count, design), rng.uniform(0, 12 if design == "cure" else 4, count)
    data = data.assign(time=np.minimum(data.time, end), cause=data.cause * (data.time <= end))
    return data.assign(masked=data.cause.mask((data.cause > 0) & (rng.random(count) < 0.25), 9))


def check(name, tables, truth):
    """Each line's coverage is within 3.5 Monte Carlo errors of 95%."""
    low, high = (np.array([t[end] for t in tables]) for end in ("conf_low", "conf_high"))
    coverage = ((low <= truth) & (truth <= high)).mean(axis=0)
    print(f"\n{name}, {len(tables)} replicates: {coverage.round(3)}")
    assert (abs(coverage - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / len(tables))).all()


PLAIN, RANDOM = "Surv(time, cause) ~ arm + x", "Surv(time, cause) ~ arm + x + (1 | centre)"
MODELS = {
    "cox": ("plain", lambda d: js.cox(PLAIN, d)),
    "clusters": ("centres", lambda d: js.cox(PLAIN, d, cluster="centre")),
    "cox_frailty": ("centres", lambda d: js.cox_frailty(RANDOM, d)),
    "frailty": ("centres", lambda d: js.frailty(RANDOM, d, baseline="weibull")),
    "cure": ("cure", lambda d: js.cure(PLAIN, d)),
    "missing": ("causes", lambda d: js.missing_cause("Surv(time, masked, unknown=9) ~ arm + x", d)),
    "aft": ("plain", lambda d: js.aft_rank(PLAIN, d)),
}


@pytest.mark.parametrize("name", MODELS)
def test_standardised_risks_and_their_contrasts(name):
    (design, model), rng = MODELS[name], np.random.default_rng(1)
    arms = [subjects(rng, POPULATION, design, arm) for arm in (0, 1)]
    risks = [((d.time <= TIME) & (d.cause == 1)).mean() for d in arms]
    truth = [*risks, risks[1] - risks[0], risks[1] / risks[0]]
    asked = [("incidence", contrast) for contrast in (None, "difference", "ratio")]
    replicates = 200 if name in ("cox_frailty", "frailty", "missing", "aft") else 400
    if name == "cox":
        asked.append(("restricted_mean", "difference"))
        truth.append(np.diff([d.time.clip(upper=TIME).mean() for d in arms])[0])

    def found(fit):
        tables = [fit.standardize(ARMS, TIME, kind, contrast=contrast) for kind, contrast in asked]
        return pd.concat([t[t.cause == 1] if "cause" in t else t for t in tables])

    check(name, [found(model(sample(rng, design))) for _ in range(replicates)], truth)


@pytest.mark.parametrize("design", ["causes", "centres"])
def test_scores(design):
    rng = np.random.default_rng(2)
    fit = js.cox(PLAIN, sample(rng, design))

    def found(data, **options):
        table = js.validate(fit, data, TIME, 1, **options).tidy()
        return table[~table.metric.isin(["concordance", "null_brier"])]

    # Without censoring, a score is a plain mean over rows or pairs. Harrell's depends on censoring.
    whole = subjects(rng, 200_000, design).assign(x=lambda d: d.x.round(2))
    truth = found(whole, outcome="Surv(time, cause, censored=0)").estimate.to_numpy()
    cluster = "centre" if design == "centres" else None
    check(design, [found(sample(rng, design), cluster=cluster) for _ in range(400)], truth)


def test_pooled_coefficients_and_predictions():
    """Times that are missing at random are drawn from the posterior of an exponential model."""
    rng, tables = np.random.default_rng(3), []
    for _ in range(400):
        arm = np.arange(120) % 2
        time, lost = rng.exponential(np.exp(0.6 * arm)), rng.random(120) < 0.2 + 0.3 * arm
        seen, exposure = np.bincount(arm, ~lost), np.bincount(arm, time * ~lost)
        draws = (rng.exponential(exposure[arm] / rng.gamma(seen)[arm]) for _ in range(5))
        imputed = ({"time": np.where(lost, draw, time), "cause": 1, "arm": arm} for draw in draws)
        pooled = js.pool(js.cox("Surv(time, cause) ~ arm", data) for data in imputed)
        tables.append(pd.concat([pooled.confint(), pooled.predict({"arm": [1]}, TIME)]))
    check("pooled", tables, [-0.6, np.exp(-np.exp(-0.6))])
