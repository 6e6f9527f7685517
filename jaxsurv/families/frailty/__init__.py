"""Smooth baselines with frailties integrated out (Tang 2012)."""
