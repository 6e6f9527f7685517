"""A life table's variances when its rows come in clusters, by the infinitesimal jackknife."""

from typing import Any

import jax
import numpy as np

from jaxsurv.estimation.increments import Influence
from jaxsurv.estimation.life_table import Area, Curve
from jaxsurv.prediction.clusters import StratumRows, UnitInfluence, strata_rows
from jaxsurv.prediction.paths import sensitivities


def with_cluster_variances(details: Any, design: Any) -> Any:
    """Compact `CurvesDetails` with robust variances, and each group's number of clusters."""
    weight = np.ones(len(design.time)) if design.weight is None else design.weight
    failed = weight[:, None] * (design.cause[:, None] == 1 + np.arange(design.n_causes))
    tables, units = [], []
    for code, span, rows in strata_rows(design):
        of_group = slice(*np.searchsorted(details.table.stratum, [code, code + 1]))
        table = jax.tree.map(lambda a, of_group=of_group: a[of_group], details.table)
        units.append(np.unique(rows.unit).size)
        # The residuals of a group within one cluster sum to zero, so its curve is that cluster's.
        tables.append(_robust(table, rows, weight[span], failed[span]) if units[-1] > 1 else table)
    table = jax.tree.map(lambda *pieces: np.concatenate(pieces), *tables)
    return details._replace(table=table, units=np.array(units))


def _robust(table: Any, rows: StratumRows, weight: np.ndarray, failed: np.ndarray) -> Any:
    time, jump = table.time, table.events / table.at_risk[:, None]
    step = np.searchsorted(time, rows.time)
    is_first = np.diff(step, prepend=-1)[:, None] != 0

    def sums(kind: str) -> np.ndarray:
        """By step and curve: the a, b and c of a variance a - 2 b curve + c curve ** 2."""
        found = []
        with np.errstate(all="ignore"):
            curves = sensitivities(jump[None], time, time, kind, product_limit=True)
        for _, *derivatives in curves:
            both = [np.broadcast_to(0.0 if d is None else d[0], jump.shape) for d in derivatives]
            per_risk = (np.stack(both, axis=1) / table.at_risk[:, None, None])[step]
            direct, dilution = (per_risk @ a[..., None] for a in (failed, is_first * jump[step]))
            influence = Influence._make((direct[..., 0], dilution, weight[:, None], None, None))
            found.append(UnitInfluence(time, rows, influence).covariance()[:, [0, 0, 1], [0, 1, 1]])
        return np.stack(found, axis=2).swapaxes(0, 1)

    def robust(curve: Any, kind: str) -> Curve:
        a, b, c = sums(kind)
        return curve._replace(variance=(a - 2 * b * curve.value + c * curve.value**2).clip(0))

    return table._replace(
        survival=robust(table.survival, "survival"),
        hazard=robust(table.hazard, "cumulative_hazard"),
        area=Area(table.area.value, *sums("restricted_mean")),
        incidence=table.incidence and robust(table.incidence, "incidence"),
    )
