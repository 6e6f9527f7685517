"""How replicates are dealt out to the workers."""

import numpy as np
import pytest

from jaxsurv.core import batch


@pytest.mark.parametrize("count", [0, 1, 7, 500, 20_000])
@pytest.mark.parametrize("cores", [1, 2, 16])
def test_chunks_hold_each_replicate_once_and_never_grow(monkeypatch, count, cores):
    monkeypatch.setattr(batch, "cores", lambda: cores)
    pieces = batch.chunks(np.arange(count))
    assert [number for piece in pieces for number in piece] == list(range(count))
    sizes = [len(piece) for piece in pieces]
    assert sizes == sorted(sizes, reverse=True)
    assert len(pieces) >= min(count, 5 * cores)


def test_a_given_size_is_kept_to_the_end():
    assert [len(piece) for piece in batch.chunks(np.arange(23), 10)] == [10, 10, 3]
