"""Wald and profile intervals, tests, the bootstrap and comparisons of fits."""
