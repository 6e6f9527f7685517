"""One small, regular problem per estimator. Each module here lists its own in `CASES`."""

import importlib
import os
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd


def clustered_table(seed=3):
    """240 rows: 12 centres of 4 doctors, two causes, and some causes hidden as code 9."""
    rng = np.random.default_rng(seed)
    doctor = np.repeat(np.arange(48), 5)
    x, z = rng.normal(size=240), rng.integers(2, size=240)
    effect = 0.8 * rng.normal(size=12)[doctor // 4] + 0.7 * rng.normal(size=48)[doctor]
    failure = 10 * (rng.exponential(size=240) / np.exp(0.5 * x - 0.6 * z + effect)) ** 0.8
    censoring = rng.uniform(2, 40, 240)
    status = 1 * (failure <= censoring)
    cause = status * (1 + (rng.random(240) < 0.3 + 0.3 * z))
    return pd.DataFrame(
        {
            "time": np.minimum(failure, censoring),
            "status": status,
            "cause": cause,
            "masked": np.where((status == 1) & (rng.random(240) < 0.25), 9, cause),
            "x": x,
            "z": z,
            "centre": doctor // 4,
            "doctor": doctor,
        }
    )


@dataclass(frozen=True)
class Case:
    """A call that converges without a warning, with the numeric covariate `x` in its formula.

    Attributes:
        model: A model function, or anything else with `.plan`.
        times: The table's columns that are in units of time.
        subject: The column that links the rows of one history, if the model checks those.
        tolerance: Of comparisons between equivalent fits.
        exempt: The reason for each clause that the method does not meet by its definition:
            "row order", "padding", "time unit", "covariate units", "no events", "derivatives" or
            "sharing".
    """

    model: Callable
    formula: str
    options: dict = field(default_factory=dict)
    table: Callable[[], pd.DataFrame] = clustered_table
    times: tuple[str, ...] = ("time",)
    tolerance: float = 1e-6
    exempt: dict[str, str] = field(default_factory=dict)
    subject: str | None = None

    def plan(self, table=None):
        return self.model.plan(
            self.formula, self.table() if table is None else table, **self.options
        )

    def fit(self, table=None):
        return self.plan(table).run()


def all_cases():
    """Every case, by name. Set CONTRACT_CASES to a module's name to load that one alone."""
    names = [module.name for module in pkgutil.iter_modules(__path__)]
    chosen = [name for name in names if os.environ.get("CONTRACT_CASES", name) == name]
    modules = (importlib.import_module(f"{__name__}.{name}") for name in chosen)
    return {name: case for module in modules for name, case in module.CASES.items()}
