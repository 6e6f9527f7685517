"""Quadrature, splines, solvers and covariance: pure JAX, with no knowledge of models."""
