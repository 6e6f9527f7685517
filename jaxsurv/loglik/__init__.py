"""The built-in models' log-likelihoods on bare, unsorted arrays, as JAX functions.

Each works under `jit`, `grad`, `hessian` and `vmap`, and needs JAX's double precision. An array may
be NumPy's, JAX's, a list or a pandas Series, with one value for each row. A value that cannot be
used raises a `DataError`; if it is traced, and so cannot be seen, the result is NaN.
"""

from jaxsurv.loglik.parametric import cure, frailty, unknown_cause
from jaxsurv.loglik.semiparametric import hierarchical, partial, subdistribution

__all__ = ["cure", "frailty", "hierarchical", "partial", "subdistribution", "unknown_cause"]
