"""Set a study's results beside a published table."""

import csv
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from pathlib import Path

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, check_count, listing
from jaxsurv.studies.config import Config, word
from jaxsurv.studies.measures import RATES, Statistic
from jaxsurv.studies.sections import section

_KEYS: dict[str, tuple] = {"file": (str,), "table": (str,), "replicates": (int,)}
_KEYS |= {"values": (list,), "ignore": (list,)}
_CELL = ["scenario", "method", "parameter", "statistic"]


@dataclass(frozen=True)
class Published:
    """Published values, under our labels for their scenarios, and how many replicates gave them."""

    values: pd.DataFrame
    replicates: int

    @classmethod
    def of(cls, config: Config) -> "Published | None":
        """Read the config's `published`: a CSV `file` laid out as `summary.csv`, or `values`."""
        if "published" not in config.raw:
            return None
        spec = section(config.raw["published"], "published", _KEYS)
        if ("file" in spec) == ("values" in spec) or "replicates" not in spec:
            raise DataError("published needs 'replicates', and either 'file' or 'values'.")
        try:
            table = (
                _read(config.folder / spec["file"])
                if "file" in spec
                else pd.DataFrame(spec["values"]).astype(str)
            )
        except (OSError, ValueError, csv.Error) as error:
            raise DataError(f"Cannot read the published values: {error}") from error
        if absent := {*_CELL, "value", *(["table"] if "table" in spec else [])} - set(table):
            raise DataError(f"The published values lack the columns {listing(sorted(absent))}.")
        table = table[table["table"] == spec["table"]] if "table" in spec else table
        texts = table["scenario"].dropna().unique()
        labels = {text: _matching_label(text, config, spec.get("ignore", [])) for text in texts}
        table = table.assign(scenario=table["scenario"].map(labels)).dropna(
            subset=[*_CELL, "value"]
        )
        advice = "Check published.table and the scenarios' values."
        if table.empty:
            raise DataError(f"No published row matches a scenario. {advice}")
        if table.duplicated(_CELL).any():
            raise DataError(f"Several published rows match one scenario. {advice}")
        try:
            unit = [10.0 ** int(Decimal(text).as_tuple().exponent) for text in table["value"]]
        except (InvalidOperation, ValueError):
            raise DataError("A published value is not a number.") from None
        values = table[_CELL].assign(published=table["value"].astype(float), unit=unit)
        # A trailing zero is often dropped, so a table's precision is that of its finest cell.
        values["unit"] = values.groupby("statistic")["unit"].transform("min")
        return cls(values, check_count("published.replicates", spec["replicates"], 1, 10**9))

    def compare(
        self, summary: pd.DataFrame, statistics: Mapping[str, Statistic], replicates: int
    ) -> pd.DataFrame:
        """The cells that both have; `z` is ours minus theirs, in combined Monte Carlo errors.

        Their error is ours scaled to their number of replicates, and their rounding counts too.
        """
        cells = summary.merge(self.values, on=_CELL)
        variance = cells["mcse"] ** 2 * (1 + replicates / self.replicates)
        for name, statistic in statistics.items():
            if statistic.of in RATES and statistic.versus is None:
                # Pooling keeps the error positive when our own rate is zero or one.
                share = replicates / (replicates + self.replicates)
                pooled = share * cells["value"] + (1 - share) * cells["published"]
                binomial = pooled * (statistic.scale - pooled) / (share * self.replicates)
                variance = variance.mask(cells["statistic"] == name, binomial)
        error = np.sqrt(variance + cells.pop("unit") ** 2 / 12)
        return cells.assign(z=(cells["value"] - cells["published"]) / error)


def _read(path: Path) -> pd.DataFrame:
    """As text, since the digits that a value has tell its precision."""
    table = pd.read_csv(path, dtype=str, encoding="utf-8-sig", sep=None, engine="python")
    table = table.rename(columns=lambda name: name.strip().lower())
    return table.apply(lambda column: column.str.strip())


def _matching_label(text: str, config: Config, ignored: list[str]) -> str | None:
    """The one scenario that agrees with `a=1;b=2` on every other parameter that both name."""
    pairs = {k: _spelling(v) for k, _, v in (pair.partition("=") for pair in text.split(";"))}
    pairs = {name: value for name, value in pairs.items() if name not in ignored}

    def agrees(values: dict) -> bool:
        return all(word(values[name]) == pairs[name] for name in pairs.keys() & values.keys())

    matches = [scenario.label for scenario in config.scenarios if agrees(scenario.values)]
    return matches[0] if len(matches) == 1 else None


def _spelling(text: str) -> str:
    try:
        return word(float(text))
    except ValueError:
        return text
