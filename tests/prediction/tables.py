"""A table that needs no random numbers, so that R can make it too."""

import numpy as np
import pandas as pd


def sixty():
    i = np.arange(1, 61)
    d = 1 * (i % 5 != 0)
    columns = {"t": 1 + 23 * i % 37, "d": d, "c": np.where(i % 7 < 3, 2 * d, d)}
    return pd.DataFrame(columns | {"age": 40 + 17 * i % 41, "x": 7 * i % 11 / 5 - 1})
