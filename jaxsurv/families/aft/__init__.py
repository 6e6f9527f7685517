"""Semiparametric accelerated failure time models (Johnson 2013)."""
