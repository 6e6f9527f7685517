"""What a benchmark reports, and its rows on the page."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Race:
    """The same work done by us and by a peer.

    Attributes:
        first: The seconds for our first call.
        ours: Those of each turn. Each of the peer's, in `theirs`, lies between two of them.
        gap: The largest difference between the two answers.
        absent: Why the peer has no times, if it has none.
    """

    work: str
    first: float
    ours: np.ndarray
    peer: str
    theirs: np.ndarray | None = None
    gap: float | None = None
    absent: str = ""

    HEADER = (
        *("Work", "First call", "Warm", "Peer", "Peer's time"),
        *("Times as fast (range)", "Answers differ by"),
    )

    def cells(self):
        own = (self.work, duration(self.first), duration(np.median(self.ours)), self.peer)
        if self.absent:
            return (*own, f"no time: {self.absent}", "", "")
        shown = _summary(self.theirs / _around(self.ours))
        gap = "" if self.gap is None else f"{self.gap:.0e}"
        return (*own, duration(np.median(self.theirs)), shown, gap)


@dataclass(frozen=True)
class Growth:
    """One fit of ours on a table, and on another with ten times the rows.

    Attributes:
        small: The seconds of each turn. Each of those in `large` lies between two of them.
        system: The operating system's share of the larger fit's processor time.
    """

    work: str
    small: np.ndarray
    large: np.ndarray
    system: float

    HEADER = (
        *("Ten times the rows", "Smaller", "Larger", "Times as long (range)"),
        "Of the larger, in the operating system",
    )

    def cells(self):
        shown = _summary(self.large / _around(self.small))
        times = (duration(np.median(seconds)) for seconds in (self.small, self.large))
        return self.work, *times, shown, f"{self.system:.0%}"


@dataclass(frozen=True)
class Measure:
    """One number, such as peak memory or a ratio of two of our own times."""

    work: str
    value: float
    unit: str

    HEADER = ("Work", "Measured")

    def cells(self):
        return self.work, f"{figure(self.value)} {self.unit}".rstrip()


def figure(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def duration(seconds):
    return f"{figure(seconds)} s" if seconds >= 1 else f"{figure(1000 * seconds)} ms"


def _around(turns):
    return (turns[:-1] + turns[1:]) / 2


def _summary(ratios):
    """The median and the range."""
    ratio = np.median(ratios)
    spread = f" ({figure(ratios.min())} to {figure(ratios.max())})" if len(ratios) > 1 else ""
    return f"**{figure(ratio)}**{spread}"


def markdown(findings):
    """A table for each kind of finding, then any strings as paragraphs."""
    blocks = []
    for kind in (Race, Growth, Measure):
        if rows := [finding.cells() for finding in findings if isinstance(finding, kind)]:
            rows = [kind.HEADER, ("---",) * len(kind.HEADER), *rows]
            blocks.append("\n".join(f"| {' | '.join(row)} |" for row in rows))
    return "\n\n".join([*blocks, *(text for text in findings if isinstance(text, str))])
