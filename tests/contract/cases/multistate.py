"""Each row is a subject here, who starts in the state `first`; `tests/families` links rows."""

import numpy as np

import jaxsurv as js
from tests.contract.cases import Case, clustered_table


def two_starts():
    """A third start in state 1, and can only go on to state 2."""
    table = clustered_table()
    first = 1 * (np.arange(len(table)) % 3 == 0)
    return table.assign(first=first, cause=np.where(first, 2 * table.status, table.cause))


_FIRST = {"initial": "first"}

CASES = {
    "state_probabilities": Case(
        js.state_probabilities,
        "Surv(time, cause) ~ z",
        _FIRST | {"cluster": "doctor"},
        two_starts,
        exempt={
            "covariate units": "curves by group have no coefficients",
            "no events": "the curves of a replicate without moves are flat, and right",
        },
    ),
    "multistate": Case(
        js.multistate,
        "Surv(time, cause) ~ x + z",
        _FIRST,
        two_starts,
        exempt={"sharing": "its shapes are those of its transitions"},
    ),
    "multistate_frailty": Case(
        js.multistate,
        "Surv(time, cause) ~ x + (1 | doctor)",
        _FIRST | {"baseline": "weibull", "distribution": "gamma"},
        two_starts,
    ),
}
