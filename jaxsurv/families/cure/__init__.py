"""Mixture cure models with competing risks (Tan 2010)."""
