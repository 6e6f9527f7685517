"""What a benchmark reports, and its rows on the page."""

from dataclasses import dataclass

import numpy as np

from benchmarks.timing import Timing


@dataclass(frozen=True)
class Race:
    """The same work done by us and by a peer. `goal` is how many times as fast we aim to be."""

    work: str
    ours: Timing
    peer: Timing
    goal: float | None = None

    HEADER = (
        *("Work", "First call", "Warm", "Peer", "Peer's time"),
        *("Times as fast (range)", "Goal", "Answers differ by"),
    )

    def cells(self):
        ours, peer = self.ours, self.peer
        own = (self.work, duration(ours.first), duration(ours.median), peer.name)
        if peer.absent:
            return (*own, f"skipped: {peer.absent}", "", "", "")
        ratio = peer.median / ours.median
        low, high = min(peer.warm) / max(ours.warm), max(peer.warm) / min(ours.warm)
        gap = ""
        if ours.answer and peer.answer:
            gap = f"{np.abs(np.subtract(ours.answer, peer.answer)).max():.0e}"
        goal = "" if self.goal is None else _verdict(f"{self.goal:g}", ratio >= self.goal)
        spread = f"**{figure(ratio)}** ({figure(low)} to {figure(high)})"
        return (*own, duration(peer.median), spread, goal, gap)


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


def _verdict(goal, is_met):
    return f"{goal}: met" if is_met else f"{goal}: **missed**"


def markdown(findings):
    """A table of the races, a table of the measures, then any strings as paragraphs."""
    blocks = []
    for kind in (Race, Measure):
        if rows := [finding.cells() for finding in findings if isinstance(finding, kind)]:
            rows = [kind.HEADER, ("---",) * len(kind.HEADER), *rows]
            blocks.append("\n".join(f"| {' | '.join(row)} |" for row in rows))
    return "\n\n".join([*blocks, *(text for text in findings if isinstance(text, str))])
