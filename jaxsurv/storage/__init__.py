"""Fits on disk: permanent tags, the format and its migrations."""
