"""The fits, study and bootstrap that both sides run, on simulated tables."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks.families.extend import Weibull

PLAIN, CAUSES = "Surv(time, status) ~ x0 + x1 + x2", "Surv(time, cause) ~ x0 + x1 + x2"
HIDDEN = "Surv(time, masked, unknown=9) ~ x0 + x1 + x2"
SHARED, NESTED = f"{PLAIN} + (1 | doctor)", f"{PLAIN} + (1 | centre/doctor)"
WIDE = " + ".join(f"x{k}" for k in range(50))
TANG = "Surv(time, status) ~ z1 + z2 + z3 + (1 | hospital/physician)"


@dataclass(frozen=True)
class Work:
    """Something to time at several sizes.

    Attributes:
        prepare: Takes a size to a call, which returns the numbers that both sides must agree on.
        sizes: The one that matters most comes first.
        small: The size for a rehearsal.
        reach: How many times as fast as 16 cores an H100 is hoped to be, at the first size.
    """

    title: str
    prepare: Callable[[int], Callable[[], np.ndarray]]
    sizes: tuple[int, ...]
    small: int = 500
    reach: int | None = None
    unit: str = "rows"


def table(rows, columns=3, cured=0.0):
    """Centres of 10 doctors with 5 patients each, and two causes, of which a quarter are hidden."""
    rng, doctor = np.random.default_rng(0), np.arange(rows) // 5
    x = rng.normal(size=(rows, columns))
    effect = 0.9 * rng.normal(size=rows)[doctor // 10] + 0.6 * rng.normal(size=rows)[doctor]
    risk = np.exp(x[:, :3] @ [0.5, -0.5, 0.2] + effect * (not cured))
    failure = np.where(rng.random(rows) < cured, np.inf, (rng.exponential(size=rows) / risk) ** 0.8)
    censoring = rng.uniform(0, 12, rows)
    status = 1 * (failure < censoring)
    cause = status * (1 + (rng.random(rows) < 0.4))
    return pd.DataFrame(x, columns=[f"x{k}" for k in range(columns)]).assign(
        time=np.minimum(failure, censoring),
        status=status,
        cause=cause,
        masked=np.where(status * rng.random(rows) > 0.75, 9, cause),
        centre=doctor // 10,
        doctor=doctor,
        stratum=status,
        selected=rng.random(rows) < 0.3,
    )


def fitting(model, formula, make=table, **options):
    def prepare(rows):
        data = make(rows)

        def call():
            fit = model(formula, data, **options)
            if not fit.converged:
                raise RuntimeError(f"The fit ended as {fit.status!r}.")
            if fit.coef.empty:  # A curve, whose table has its last values.
                return fit.tidy()[["estimate", "std_error"]].to_numpy().ravel()
            return np.concatenate([fit.coef, fit.se, fit.variances])

        return call

    return prepare


def studying(replicates):
    config = {
        "generator": "tang2012.nested",
        "replicates": replicates,
        "grid": {"censoring": 0.2},
        "estimands": {"beta3": {"term": "z3", "truth": "beta3"}},
        "methods": {"spline": {"model": "frailty", "formula": TANG}},
    }
    return lambda: js.study(config).replicates[["estimate", "std_error"]].to_numpy().ravel()


def bootstrapping(replicates):
    fit = js.fit(Weibull(), SHARED, table(1000))
    return lambda: fit.bootstrap(replicates).draws.reindex(range(replicates)).to_numpy().ravel()


_wide, _cured = partial(table, columns=50), partial(table, cured=0.3)
_MILLIONS, _LARGE = (2_000_000, 200_000, 20_000), (100_000,)

WORKS = {
    "study": Work("Study of Tang's 20 x 10 x 5", studying, (10_000, 500), 40, 10, "replicates"),
    "nested": Work(
        "Nested frailty", fitting(js.frailty, NESTED), (1_000_000, 100_000, 10_000), reach=10
    ),
    "cox": Work(
        "Cox, 50 covariates",
        fitting(js.cox, f"Surv(time, status) ~ {WIDE}", _wide),
        _MILLIONS,
        reach=5,
    ),
    "fine_gray": Work(
        "Fine-Gray, 50 covariates",
        fitting(js.fine_gray, f"Surv(time, cause) ~ {WIDE}", _wide, cause=1),
        _MILLIONS,
        reach=5,
    ),
    "aft_rank": Work("Rank AFT", fitting(js.aft_rank, PLAIN), (30_000, 3000), reach=20),
    "bootstrap": Work(
        "Bootstrap of your own model with a random effect, 1,000 rows",
        *(bootstrapping, (2000, 200), 40, 10, "replicates"),
    ),
    "own": Work("Your own model, nested", fitting(partial(js.fit, Weibull()), NESTED), (20_000,)),
    "cox_frailty": Work("Cox frailty", fitting(js.cox_frailty, SHARED), (10_000,)),
    "cure": Work("Cure, Weibull latency", fitting(js.cure, CAUSES, _cured), _LARGE),
    "cure_cox": Work("Cure, Cox latency", fitting(js.cure, PLAIN, _cured, latency="cox"), _LARGE),
    "missing_cause": Work("Unknown causes", fitting(js.missing_cause, HIDDEN), _LARGE),
    "vertical": Work("Vertical model", fitting(js.vertical, HIDDEN), _LARGE),
    "aft_frailty": Work(
        "AFT frailty, 20 resamples", fitting(js.aft_frailty, SHARED, resamples=20), (1000,), 200
    ),
    "two_stage": Work("Two-stage fit", fitting(js.two_stage_fit, "log(time) ~ x0 + x1"), _LARGE),
    "curves": Work(
        "Cumulative incidence, late entry",  # Without that, a single curve runs in NumPy.
        fitting(
            js.cumulative_incidence,
            "Surv(entry, time, cause) ~ 1",
            lambda rows: table(rows).eval("entry = selected * time / 2"),
        ),
        _LARGE,
    ),
}
