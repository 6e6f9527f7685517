"""Every baseline, law and option in pairs, against the manual's formulas in NumPy and SciPy."""
