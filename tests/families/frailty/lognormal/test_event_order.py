"""The order of the event times, from which knots are placed."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxsurv.components.event_order import EventOrder
from jaxsurv.core.runtime import compiled


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_events_ascend_whatever_their_sign_and_the_rest_come_last(dtype):
    rng = np.random.default_rng(0)
    values = np.append(rng.normal(size=200) * 10.0 ** rng.integers(-9, 9, 200), [0, -np.inf, 1, 1])
    values, event = values.astype(dtype), np.arange(204) % 7 > 0
    found = compiled(lambda *given: EventOrder.of(*given).ordered)(values, event)
    assert_array_equal(found, np.sort(np.where(event, values, np.inf)))
