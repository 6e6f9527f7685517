"""Counts that describe the fitted rows without holding any of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsurv.core.design import UNKNOWN_CAUSE
from jaxsurv.data.outcome import Response


@dataclass(frozen=True)
class Sample:
    """What a summary says about the data.

    Attributes:
        rows: Rows used.
        dropped: Rows left out for a missing value.
        events: Failures from each known cause.
        unknown: Failures of unknown cause.
        clusters: Independent units, if the covariance is cluster-robust.
        last_time: The end of follow-up.
        fingerprint: Equal for equal outcomes and weights in any row order, so that fits to
            different rows are not compared. Empty for curves, which never are.
        warnings: What the rows cannot determine, where the fit itself may not show it.
    """

    rows: int
    dropped: int
    events: tuple[int, ...]
    unknown: int
    clusters: int | None
    last_time: float
    fingerprint: str
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        response: Response,
        weight: np.ndarray | None,
        dropped: int,
        clusters: int | None,
        *,
        compared: bool,
    ) -> "Sample":
        """Count the rows of `response`. Only fits that can be `compared` need a fingerprint."""
        cause = response.cause
        events = [int(np.count_nonzero(cause == k + 1)) for k in range(len(response.causes))]
        entry = response.entry if response.entry is not None and response.entry.any() else None
        outcome = response.time, cause, entry, response.upper, weight
        return cls(
            rows=len(cause),
            dropped=dropped,
            events=tuple(events),
            unknown=int(np.count_nonzero(cause == UNKNOWN_CAUSE)),
            clusters=clusters,
            last_time=float((response.time if response.upper is None else response.upper).max()),
            fingerprint=f"{_digest(*outcome):016x}" if compared else "",
        )

    def describe(self, causes: tuple[Any, ...]) -> str:
        """The counts in words, given the label of each cause."""
        text = f"{self.rows:,} rows, {sum(self.events) + self.unknown:,} events"
        kinds = [f"{n:,} of cause {cause}" for cause, n in zip(causes, self.events, strict=True)]
        kinds += [f"{self.unknown:,} of unknown cause"] * bool(self.unknown)
        text += f" ({', '.join(kinds)})" if len(kinds) > 1 else ""
        return text + (f"; {self.dropped:,} dropped for a missing value" if self.dropped else "")


def _digest(time: np.ndarray, *columns: np.ndarray | None) -> int:
    """A sum of row hashes, which does not depend on the order of the rows."""
    state = np.zeros(len(time), np.uint64)
    for column in (time, *columns):
        if column is not None:
            state ^= (column + 0.0).view(np.uint64)
            for factor, shift in ((0x9E3779B97F4A7C15, 31), (0xBF58476D1CE4E5B9, 29)):
                state *= np.uint64(factor)
                state ^= state >> np.uint64(shift)
    return int(state.sum())
