"""An allowance for rounding when the hazard before entry is taken from the hazard before exit.

Both can be huge while their difference is small, as when a Weibull shape heads for zero. A search
would then climb the rounding error, without limit. Taking the first a little low makes that error
cost more than it can gain.
"""

ROUNDING = 2.0**-46
"""The share of the hazard before entry that is left in. It is four ulps of a log hazard of 16."""
