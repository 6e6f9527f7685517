"""Cox's model and Fine and Gray's, by partial likelihood."""
