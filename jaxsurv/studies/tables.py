"""From the arrays that replicates return to tidy tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.batch import stacked
from jaxsurv.core.errors import DataError
from jaxsurv.core.estimate import Status
from jaxsurv.inference.wald import interval
from jaxsurv.studies.config import Config, Scenario, section
from jaxsurv.studies.methods import WALD_DF, Planned

Results = dict[str, np.ndarray]

# As an estimate nears the edge of its range, its Wald interval grows to the whole range.
_RANGES = {"identity": (-np.inf, np.inf), "log": (0, np.inf), "logit": (0, 1), "atanh": (-1, 1)}


def joined(chunks: list[Results]) -> Results:
    """The chunks of one cell, in the order of the replicates, each once."""
    results = stacked(chunks)
    first = np.unique(results["replicate"], return_index=True)[1]
    return {name: values[first] for name, values in results.items()}


def replicate_table(
    config: Config, scenario: Scenario, method: str, plan: Planned, results: Results
) -> pd.DataFrame:
    """A row for each replicate and estimand of one cell."""
    status, truths = results["status"], config.truths(scenario)
    fields = [name for name in results if results[name].ndim == 2 and not name.startswith("curve:")]
    tables = []
    for k, (estimand, scale) in enumerate(zip(plan.estimands, plan.scales, strict=True)):
        of_method = {name: results[name][:, k] for name in fields}
        edge = of_method.pop("on_boundary", np.zeros(len(status))).astype(bool)
        estimate, error = of_method.pop("estimate"), of_method.pop("std_error")
        low, high = interval(estimate, error, scale, config.level, of_method.get(WALD_DF))
        columns: dict[str, Any] = {
            "scenario": scenario.label,
            "method": method,
            "replicate": results["replicate"],
        }
        columns |= {"parameter": estimand, "truth": truths[estimand], "estimate": estimate}
        columns |= {
            "std_error": error,
            "conf_low": np.where(edge, _RANGES[scale][0], low),
            "conf_high": np.where(edge, _RANGES[scale][1], high),
            "status": np.array([s.word for s in Status])[np.clip(status, 0, max(Status))],
            "converged": status <= Status.BOUNDARY,
            "on_boundary": edge,
        }
        tables.append(pd.DataFrame(columns | of_method))
    return pd.concat(tables).sort_values("replicate", kind="stable")


def curve_times(config: Config) -> np.ndarray | None:
    """The times of the config's `curves`: a list, or 50 equal steps up to `until`."""
    if "curves" not in config.raw:
        return None
    kinds: dict[str, tuple] = {
        "times": (list, tuple, np.ndarray),
        "until": (float, int),
        "truth": (Mapping,),
    }
    spec = section(config.raw["curves"], "curves", kinds)
    try:
        times = np.asarray(spec.get("times", np.linspace(0, spec.get("until", 0), 51)[1:]), float)
    except (TypeError, ValueError):
        times = np.empty(0)
    is_positive = np.isfinite(times) & (times > 0)
    if times.ndim != 1 or not 0 < len(times) <= 1000 or not is_positive.all():
        raise DataError("curves needs up to 1,000 positive 'times', or a positive 'until'.")
    for name in spec.get("truth", ()):
        _true_curve(config, config.scenarios[0], name, times)
    return times


def curve_tables(
    config: Config, scenario: Scenario, method: str, times: Any, results: Results
) -> list[pd.DataFrame]:
    """For each curve of one cell, its mean and percentile band over the converged replicates."""
    kept, tables = results["status"] <= Status.BOUNDARY, []
    for key in (key for key in results if key.startswith("curve:") and kept.any()):
        name, values = key.removeprefix("curve:"), results[key][kept]
        low, high = np.quantile(values, [(1 - config.level) / 2, (1 + config.level) / 2], axis=0)
        columns = {"scenario": scenario.label, "method": method, "curve": name, "time": times}
        columns |= {"truth": _true_curve(config, scenario, name, times)}
        tables.append(pd.DataFrame(columns | {"mean": values.mean(0), "low": low, "high": high}))
    return tables


def _true_curve(config: Config, scenario: Scenario, name: str, times: np.ndarray) -> Any:
    text = config.raw["curves"].get("truth", {}).get(name)
    return config.formula_value(text, scenario, f"curves.truth.{name}", time=times)
