"""What every layer shares: the `Design` and `Estimate` pytrees, errors and the JAX runtime."""
