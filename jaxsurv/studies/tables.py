"""From the arrays that replicates return to tidy tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, check_choice, listing, warn
from jaxsurv.core.estimate import Status
from jaxsurv.studies.config import Config, Scenario
from jaxsurv.studies.methods import Planned
from jaxsurv.studies.replicates import FIELDS, Results, with_intervals
from jaxsurv.studies.sections import section


def replicate_table(
    config: Config, scenario: Scenario, method: str, plan: Planned, results: Results
) -> pd.DataFrame:
    """A row for each replicate and estimand of one cell."""
    status, truths = results["status"], config.truths(scenario)
    results = with_intervals(results, plan.scales, config.level)
    fields = [name for name in results if results[name].ndim == 2 and not name.startswith("curve:")]
    tables = []
    for k, estimand in enumerate(plan.estimands):
        of_method = {name: results[name][:, k] for name in sorted(fields)}
        columns: dict[str, Any] = {
            "scenario": scenario.label,
            "method": method,
            "replicate": results["replicate"],
            "parameter": estimand,
            "truth": truths[estimand],
            **{name: of_method.pop(name) for name in FIELDS},
            "status": np.array([s.word for s in Status])[np.clip(status, 0, max(Status))],
            "converged": status <= Status.BOUNDARY,
            "on_boundary": of_method.pop("on_boundary", np.zeros(len(status))).astype(bool),
        }
        of_method |= {"message": results["message"]} if "message" in results else {}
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
        "methods": (list, tuple),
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
    for name in spec.get("methods", ()):
        check_choice("curves.methods", name, list(config.raw["methods"]))
    return times


def check_curves(config: Config, given: Mapping[str, tuple[str, ...]], *, is_new: bool) -> None:
    """Object to a curve that a method lacks.

    Args:
        given: The curves of each method that is asked for some, where they are known.
        is_new: False for a folder that holds results already, which must go on opening.
    """
    spec = config.raw.get("curves", {})
    for curve in spec.get("truth") or [None]:
        lacking = [m for m, names in given.items() if not (curve in names if curve else names)]
        if not lacking:
            continue
        offered = listing(dict.fromkeys(name for method in lacking for name in given[method]))
        message = (
            f"{listing(lacking)} {f'has no curve {curve!r}' if curve else 'has no curves'}"
            f"{f', only {offered}' if offered else ''}. List the methods that have it in "
            "curves.methods, or make it an estimand with 'predict'."
        )
        if is_new and ("methods" in spec or len(lacking) == len(given)):
            raise DataError(f"The method {message}")
        warn(f"The method {message}", UserWarning)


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
    return config.formula_value(text, scenario, f"curves.truth.{name}", times)
