"""Kaplan-Meier and Aalen-Johansen curves by group."""
