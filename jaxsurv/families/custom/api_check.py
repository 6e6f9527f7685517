"""Check a user's likelihood before fitting it."""

from typing import Any

from jaxsurv.components.model import Model
from jaxsurv.core.mistakes import MistakeError
from jaxsurv.core.runtime import double_precision
from jaxsurv.families.custom.api import fit
from jaxsurv.families.custom.api_maximize import maximize
from jaxsurv.families.custom.diagnosis import LikelihoodCheck


@double_precision
def check_likelihood(likelihood: Any, *arguments: Any, **options: Any) -> LikelihoodCheck:
    """Examine a likelihood at its start values, and say in words what is wrong with it.

    It names the rows with a non-finite value or gradient, compares autodiff with finite
    differences, and explains code that JAX cannot trace. Give it the arguments of the fit:

        js.check_likelihood(loglik, start, data)     # as for js.maximize
        js.check_likelihood(model, formula, data)    # as for js.fit

    Returns:
        A report to print, with `ok`, `problems`, `bad_values`, `bad_gradients` and `gradient`.
    """
    is_model = isinstance(likelihood, Model | type)
    function: Any = fit if is_model else maximize
    if not is_model:  # A missing value is one of the things to find.
        options.setdefault("missing", "keep")
    try:
        return function.plan(likelihood, *arguments, **options).check()
    except MistakeError as mistake:
        return LikelihoodCheck((str(mistake),))
