"""Users' own models and likelihoods."""
