"""From what a fit says about new subjects to curves, quantiles, contrasts and scores."""
