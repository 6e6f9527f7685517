"""The generators and special methods of each paper. A config names one as `tang2012.nested`."""

import importlib
import pkgutil
from collections.abc import Callable

from jaxsurv.core.errors import DataError, suggestion


def built_in(name: str, what: str) -> Callable:
    """A function that one of these modules lists in `__all__`; a config can reach no other code."""
    paper, _, function = name.partition(".")
    papers = [module.name for module in pkgutil.iter_modules(__path__)]
    if paper in papers:
        module = importlib.import_module(f"{__name__}.{paper}")
        if function in module.__all__:
            return getattr(module, function)
    known = [f"{p}.{f}" for p in papers for f in importlib.import_module(f"{__name__}.{p}").__all__]
    raise DataError(
        f"There is no {what} {name!r}. {suggestion(name, known)} For one of your own, name the "
        "file that defines it with --code, or code=."
    )
