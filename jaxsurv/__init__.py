"""Survival models for clustered data and competing risks, on JAX.

Each name loads on first use, so importing the package is quick and changes no JAX setting.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxsurv import datasets as datasets
    from jaxsurv.components.baseline import Baseline as Baseline
    from jaxsurv.components.frailty_law import FrailtyLaw as FrailtyLaw
    from jaxsurv.components.model import Model as Model
    from jaxsurv.core.errors import DataError as DataError
    from jaxsurv.core.errors import DataWarning as DataWarning
    from jaxsurv.core.errors import FitWarning as FitWarning
    from jaxsurv.models.aft_frailty import aft_frailty as aft_frailty
    from jaxsurv.models.aft_rank import aft_rank as aft_rank
    from jaxsurv.models.check_likelihood import check_likelihood as check_likelihood
    from jaxsurv.models.compare_designs import compare_designs as compare_designs
    from jaxsurv.models.cox import cox as cox
    from jaxsurv.models.cox_frailty import cox_frailty as cox_frailty
    from jaxsurv.models.cumulative_incidence import cumulative_incidence as cumulative_incidence
    from jaxsurv.models.cure import cure as cure
    from jaxsurv.models.fine_gray import fine_gray as fine_gray
    from jaxsurv.models.fit import fit as fit
    from jaxsurv.models.frailty import frailty as frailty
    from jaxsurv.models.kaplan_meier import kaplan_meier as kaplan_meier
    from jaxsurv.models.maximize import maximize as maximize
    from jaxsurv.models.missing_cause import missing_cause as missing_cause
    from jaxsurv.models.two_stage_fit import two_stage_fit as two_stage_fit
    from jaxsurv.models.two_stage_sample import two_stage_sample as two_stage_sample
    from jaxsurv.models.vertical import vertical as vertical
    from jaxsurv.results.compare import compare as compare
    from jaxsurv.results.fit import Fit as Fit
    from jaxsurv.results.saving import load as load
    from jaxsurv.studies.study import study as study

__version__ = "0.1.0"

_HOMES = {
    "Baseline": "components.baseline",
    "DataError": "core.errors",
    "DataWarning": "core.errors",
    "Fit": "results.fit",
    "FitWarning": "core.errors",
    "FrailtyLaw": "components.frailty_law",
    "Model": "components.model",
    "aft_frailty": "models.aft_frailty",
    "aft_rank": "models.aft_rank",
    "check_likelihood": "models.check_likelihood",
    "compare": "results.compare",
    "compare_designs": "models.compare_designs",
    "cox": "models.cox",
    "cox_frailty": "models.cox_frailty",
    "cumulative_incidence": "models.cumulative_incidence",
    "cure": "models.cure",
    "fine_gray": "models.fine_gray",
    "fit": "models.fit",
    "frailty": "models.frailty",
    "kaplan_meier": "models.kaplan_meier",
    "load": "results.saving",
    "maximize": "models.maximize",
    "missing_cause": "models.missing_cause",
    "study": "studies.study",
    "two_stage_fit": "models.two_stage_fit",
    "two_stage_sample": "models.two_stage_sample",
    "vertical": "models.vertical",
}

__all__ = ["datasets", *_HOMES]


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return importlib.import_module("jaxsurv.datasets")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxsurv' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"jaxsurv.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
