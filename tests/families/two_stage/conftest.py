import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def cohort():
    """The thesis's design, with y = 1 + 2 x + 0.5 z + error."""
    x, z, error = np.random.default_rng(4).normal(size=(3, 2000))
    return pd.DataFrame({"y": 1 + 2 * x + 0.5 * z + error, "x": x, "z": z})
