"""Cox models with random effects, by h-likelihood (Christian 2011)."""
