"""What a summary says of a fit's penalty."""

from jaxsurv.core.estimate import Estimate, Estimator, Status
from jaxsurv.estimation.penalised import Penalisable


def penalty_facts(estimator: Estimator, estimate: Estimate) -> dict[str, str]:
    """Its size, each term's degrees of freedom, and the meaning of the errors."""
    if (shrinkage := estimate.shrinkage) is None or not isinstance(estimator, Penalisable):
        return {}
    assert estimator.penalty is not None
    count = float(estimator.parameter_count(estimate))
    facts = {"Penalty": f"{shrinkage.penalty:.3f}, which leaves {count:.2f} effective parameters"}
    terms = zip(estimator.penalty.smooths, shrinkage.df, shrinkage.strengths, strict=True)
    if lines := [f"{smooth.name} {df:.2f} (strength {size:.4g})" for smooth, df, size in terms]:
        facts["Terms' df"] = ", ".join(lines)
    return facts | {"Errors": "posterior, with the penalty as a prior of known strength"}


def penalty_notes(estimator: Estimator, estimate: Estimate) -> list[str]:
    """Why a penalised fit may not be what was asked for."""
    if (shrinkage := estimate.shrinkage) is None or not isinstance(estimator, Penalisable):
        return []
    assert estimator.penalty is not None
    if estimate.status >= Status.ITERATION_LIMIT and estimator.penalty.function is not None:
        return [
            "The penalty must be finite at coefficients of zero, and have two derivatives "
            "everywhere. For the lasso's |b|, write jnp.sqrt(b**2 + 1e-8)."
        ]
    return [
        f"{smooth.name} has {df:.2f} degrees of freedom, since the data do not allow {smooth.df:g}."
        for smooth, df in zip(estimator.penalty.smooths, shrinkage.df, strict=True)
        if smooth.df and abs(df - smooth.df) > 0.01
    ]
