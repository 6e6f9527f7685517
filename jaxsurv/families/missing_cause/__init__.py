"""Competing risks with unknown causes (Tang 2012; Nicolaie 2014)."""
