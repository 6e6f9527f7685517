"""`Fit` and its families: tables, tests, predictions, plots and saving."""
