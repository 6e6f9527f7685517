"""Groups of fitted rows, by a column or expression that the model need not have read."""

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError
from jaxsurv.data.formula.expressions import has_value, learn, variables
from jaxsurv.data.formula.syntax import column_expression, display_name
from jaxsurv.data.levels import Groups
from jaxsurv.data.table import Table


def labels_of_rows(frame: pd.DataFrame, text: str, rows: np.ndarray) -> tuple[list, np.ndarray]:
    """The levels of a column or expression in these rows, and each row's place there, or -1."""
    text = expression_in(frame, text)
    table = Table.of(frame, variables(text)).take(rows)
    known, codes = has_value(text, table), np.full(len(rows), -1)
    if not known.any():
        raise DataError(f"{display_name(text)!r} is missing in every fitted row.")
    values = learn(text, table.take(known))[0]
    groups, codes[known] = Groups.learn((text,), table.take(known))
    is_condition = getattr(values, "dtype", None) == np.dtype(bool)
    return [("no", "yes")[k] if is_condition else k for k in groups.names()], codes


def expression_in(frame: pd.DataFrame, text: str) -> str:
    """`text` as a formula would have it."""
    return column_expression(text) if text in frame.columns else text
