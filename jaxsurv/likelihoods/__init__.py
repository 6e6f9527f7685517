"""Pure functions from parameters and arrays to a log-likelihood."""
