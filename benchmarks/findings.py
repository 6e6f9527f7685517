"""What a benchmark reports, and its rows on the page."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Race:
    """The same work done by us and by a peer.

    Attributes:
        first: The seconds for our first call.
        ours: Those of each turn. Each of the peer's, in `theirs`, lies between two of them.
        goal: How many times as fast we aim to be.
        gap: The largest difference between the two answers.
        absent: Why the peer has no times, if it has none.
    """

    work: str
    first: float
    ours: np.ndarray
    peer: str
    theirs: np.ndarray | None = None
    goal: float | None = None
    gap: float | None = None
    absent: str = ""

    HEADER = (
        *("Work", "First call", "Warm", "Peer", "Peer's time"),
        *("Times as fast (range)", "Goal", "Answers differ by"),
    )

    def cells(self):
        own = (self.work, duration(self.first), duration(np.median(self.ours)), self.peer)
        if self.absent:
            return (*own, f"no time: {self.absent}", "", "", "")
        ratio, shown = _summary(self.theirs / _around(self.ours))
        goal = "" if self.goal is None else _verdict(f"{self.goal:g}", ratio >= self.goal)
        gap = "" if self.gap is None else f"{self.gap:.0e}"
        return (*own, duration(np.median(self.theirs)), shown, goal, gap)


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

    GOAL = 12
    HEADER = (
        *("Ten times the rows", "Smaller", "Larger", "Times as long (range)", "Goal"),
        "Of the larger, in the operating system",
    )

    def cells(self):
        ratio, shown = _summary(self.large / _around(self.small))
        times = (duration(np.median(seconds)) for seconds in (self.small, self.large))
        goal = _verdict(f"at most {self.GOAL}", ratio <= self.GOAL)
        return self.work, *times, shown, goal, f"{self.system:.0%}"


@dataclass(frozen=True)
class Measure:
    """One number, such as peak memory or a ratio of two of our own times."""

    work: str
    value: float
    unit: str
    at_most: float | None = None
    at_least: float | None = None

    HEADER = ("Work", "Measured", "Goal")

    def cells(self):
        goal = ""
        if self.at_most is not None:
            goal = _verdict(f"at most {self.at_most:g}", self.value <= self.at_most)
        if self.at_least is not None:
            goal = _verdict(f"at least {self.at_least:g}", self.value >= self.at_least)
        return self.work, f"{figure(self.value)} {self.unit}", goal


def figure(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def duration(seconds):
    return f"{figure(seconds)} s" if seconds >= 1 else f"{figure(1000 * seconds)} ms"


def _around(turns):
    return (turns[:-1] + turns[1:]) / 2


def _summary(ratios):
    """The median, and its text with the range."""
    ratio = np.median(ratios)
    spread = f" ({figure(ratios.min())} to {figure(ratios.max())})" if len(ratios) > 1 else ""
    return ratio, f"**{figure(ratio)}**{spread}"


def _verdict(goal, is_met):
    return f"{goal}: met" if is_met else f"{goal}: **missed**"


def markdown(findings):
    """A table for each kind of finding, then any strings as paragraphs."""
    blocks = []
    for kind in (Race, Growth, Measure):
        if rows := [finding.cells() for finding in findings if isinstance(finding, kind)]:
            rows = [kind.HEADER, ("---",) * len(kind.HEADER), *rows]
            blocks.append("\n".join(f"| {' | '.join(row)} |" for row in rows))
    return "\n\n".join([*blocks, *(text for text in findings if isinstance(text, str))])
