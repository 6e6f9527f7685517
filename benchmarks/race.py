"""Time two calls in turns, since a shared machine's speed drifts."""

import os
from functools import partial

import numpy as np

from benchmarks.findings import Growth, Race
from benchmarks.peers import NoTimingError
from benchmarks.timing import Ours, turn

_ROUNDS, _GROWTH_ROUNDS, _PEER_SECONDS = 9, 5, 25


def race(work, ours, peer, *, scale=1.0):
    """The `Race` of an `Ours` against a `Peer`, whose call is `scale` times too little work."""
    own, theirs = [turn(ours)], []
    try:
        with peer.running() as running:
            # A peer's first call may load code, so it counts only if that is lost in its length.
            if (first := running()) > _PEER_SECONDS / 2:
                theirs.append(first)
                own.append(turn(ours))
            while len(theirs) < _ROUNDS and sum(theirs) + first < _PEER_SECONDS:
                theirs.append(turn(running))
                own.append(turn(ours))
    except NoTimingError as reason:
        return Race(work, ours.first, np.array(own), peer.name, absent=str(reason))
    gap = None
    if len(ours.answer) and running.answer:
        gap = np.abs(ours.answer - running.answer).max()
    name = f"{peer.name} {running.version}"
    return Race(work, ours.first, np.array(own), name, scale * np.array(theirs), gap)


def growth(work, fit, small, large):
    """The `Growth` of `fit`, a function of a table, from the `small` table to the `large`."""
    smaller, larger = Ours(partial(fit, small)), Ours(partial(fit, large))
    few, many, used = [turn(smaller)], [], np.zeros(2)
    for _ in range(_GROWTH_ROUNDS):
        before = os.times()
        many.append(turn(larger))
        used += np.subtract(os.times(), before)[:2]
        few.append(turn(smaller))
    user, system = used
    work = f"{work}, from {len(small):,} rows"
    return Growth(work, np.array(few), np.array(many), system / (user + system))
