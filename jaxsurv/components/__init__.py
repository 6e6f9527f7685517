"""Equinox modules that a user can swap: baselines, frailty laws, covariance structures."""
