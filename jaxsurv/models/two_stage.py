"""Two-stage designs: choose whom to measure, fit the sample, and compare candidate designs."""

from jaxsurv.models.compare_designs import compare_designs
from jaxsurv.models.two_stage_fit import two_stage_fit
from jaxsurv.models.two_stage_sample import two_stage_sample

__all__ = ["compare_designs", "two_stage_fit", "two_stage_sample"]
