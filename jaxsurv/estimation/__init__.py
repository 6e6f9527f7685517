"""How families are fitted: maximum likelihood, life tables, refits and resampling."""
