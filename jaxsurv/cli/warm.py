"""`jaxsurv warm`."""

import warnings
from typing import Any

import jaxsurv as js
from jaxsurv.core.errors import DataError

_ONE, _TWO = "Surv(time, cause > 0) ~ x", "Surv(time, cause) ~ x"
_HIDDEN = "Surv(time, masked, unknown=9) ~ x"

# Each stands for every formula of its kind, on any table that fits the smallest shared shape.
USUAL: tuple[tuple[str, str, dict[str, Any]], ...] = (
    ("cox", _ONE, {}),
    ("cox", _TWO, {}),
    ("cox", "Surv(start, time, cause > 0) ~ x", {}),
    ("fine_gray", _TWO, {"cause": 1}),
    ("frailty", _ONE, {}),
    ("frailty", _ONE, {"baseline": "weibull"}),
    ("frailty", _ONE, {"baseline": "weibull", "aft": True}),
    ("frailty", f"{_ONE} + (1 | centre)", {}),
    ("frailty", f"{_ONE} + (1 | centre)", {"baseline": "weibull"}),
    ("frailty", f"{_ONE} + (1 | centre)", {"baseline": "weibull", "distribution": "gamma"}),
    ("frailty", f"{_ONE} + (1 | centre/doctor)", {}),
    ("cox_frailty", f"{_ONE} + (1 | centre)", {}),
    ("cox_frailty", f"{_ONE} + (1 | centre)", {"distribution": "gamma"}),
    ("cox_frailty", f"{_ONE} + (1 | centre/doctor)", {}),
    ("cure", _ONE, {}),
    ("cure", _ONE, {"latency": "cox"}),
    ("missing_cause", _HIDDEN, {}),
    ("vertical", _HIDDEN, {}),
)


def warm() -> None:
    """Compile the usual models now, so that later fits to small tables start at once."""
    from jaxsurv.core.cache import CACHE_VARIABLE, Cache
    from jaxsurv.core.effort import COMPILE_VARIABLE, preferring, wants_quick
    from jaxsurv.reporting.progress import progress_bar

    if (cache := Cache.opened()) is None:
        raise DataError(f"There is no cache to fill: see `jaxsurv info` and {CACHE_VARIABLE}.")
    if wants_quick() is False:
        raise DataError(f"With {COMPILE_VARIABLE}=full, tables share no programs. Unset it.")
    table = _table()
    with progress_bar("Compiling", len(USUAL)) as advance, preferring(quick=True):
        for model, formula, options in USUAL:
            with warnings.catch_warnings(action="ignore"):  # They are about the made-up table.
                _question(getattr(js, model)(formula, table, **options), table, model)
            advance(1)
    print(f"{len(USUAL)} models are compiled, in {cache.folder.parent}")


def _question(fit: Any, table: Any, model: str) -> None:
    """Ask what usually follows a fit."""
    fit.predict(table[:1], [1.0])
    fit.residuals()
    if model in ("cox", "fine_gray"):
        fit.ph_test()
    if len(fit.variances):
        fit.random_effects()


def _table() -> Any:
    import numpy as np
    import pandas as pd

    rng, doctor = np.random.default_rng(0), np.arange(240) // 5
    x = rng.normal(size=240)
    effect = rng.normal(size=12)[doctor // 4] + rng.normal(size=48)[doctor]
    failure = rng.exponential(np.exp(-(x + effect) / 2)) + 100 * (rng.random(240) < 0.2)
    time = np.minimum(failure, rng.uniform(2, 10, 240))
    cause = (time == failure) * rng.integers(1, 3, 240)
    masked = np.where((cause > 0) & (rng.random(240) < 0.2), 9, cause)
    columns = {"start": time / 10, "time": time, "cause": cause, "masked": masked, "x": x}
    return pd.DataFrame(columns | {"centre": doctor // 4, "doctor": doctor})
