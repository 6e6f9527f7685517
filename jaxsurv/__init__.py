"""Survival models for clustered data and competing risks, on JAX.

Each name loads on first use, so importing the package is quick and changes no JAX setting.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxsurv import datasets as datasets
    from jaxsurv.components.baseline import Baseline as Baseline
    from jaxsurv.core.errors import DataError as DataError
    from jaxsurv.core.errors import DataWarning as DataWarning
    from jaxsurv.core.errors import FitWarning as FitWarning
    from jaxsurv.models.frailty import frailty as frailty
    from jaxsurv.results.compare import compare as compare
    from jaxsurv.results.fit import Fit as Fit
    from jaxsurv.studies.study import study as study

__version__ = "0.1.0"

_HOMES = {
    "Baseline": "components.baseline",
    "DataError": "core.errors",
    "DataWarning": "core.errors",
    "Fit": "results.fit",
    "FitWarning": "core.errors",
    "compare": "results.compare",
    "frailty": "models.frailty",
    "study": "studies.study",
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
