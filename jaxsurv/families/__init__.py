"""One folder for each family of models. No family imports another."""
