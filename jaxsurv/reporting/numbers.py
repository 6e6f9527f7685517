"""Estimates, intervals and p-values as a journal prints them."""

import numpy as np

NOT_ESTIMABLE = "not estimable"


def p_text(p: float) -> str:
    """To three decimals, or two from 0.1 up; empty if there is none."""
    if np.isnan(p):
        return ""
    return "<0.001" if p < 0.001 else ">0.99" if p > 0.99 else f"{p:.{3 if p < 0.0995 else 2}f}"


def p_statement(p: float) -> str:
    """As in "p = 0.012" or "p < 0.001"."""
    text = p_text(p) or "n/a"
    return f"p {text[0]} {text[1:]}" if text[0] in "<>" else f"p = {text}"


def interval_text(value: float, low: float, high: float, digits: int = 2) -> str:
    """As in "0.62 (0.41 to 0.93)", with more decimals where so few would hide the interval."""
    if np.isnan(value):
        return NOT_ESTIMABLE
    if np.isnan(low) or np.isnan(high):
        return _number(value, digits)
    if low < value < high:
        enough = (d for d in range(digits, digits + 5) if _differ(d, low, value, high))
        digits = next(enough, digits)
    return f"{_number(value, digits)} ({_number(low, digits)} to {_number(high, digits)})"


def _differ(digits: int, *values: float) -> bool:
    return len({_number(value, digits) for value in values}) == len(values)


def _number(value: float, digits: int) -> str:
    if abs(value) >= 1e5:
        return f"{value:.1e}"
    text = f"{value:.{digits}f}"
    # A ratio is never zero, and a limit's sign says whether the interval covers zero.
    return text if float(text) or not value else f"{value:.1g}"


def scale_heading(ratio: str | None, level: float) -> str:
    """As in "Hazard ratio (95% CI)"."""
    return f"{(ratio or 'coefficient').capitalize()} ({100 * level:g}% CI)"
