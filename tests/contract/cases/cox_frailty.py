import numpy as np

import jaxsurv as js
from tests.contract.cases import Case

FORMULA = "Surv(time, status) ~ x + z + (1 | doctor)"
# The four doctors of a centre are the more alike the nearer their numbers.
NEIGHBOURS = np.kron(np.eye(12), 0.6 ** abs(np.arange(4) - np.arange(4)[:, None]))

CASES = {
    "cox_frailty": Case(js.cox_frailty, FORMULA),
    "cox_frailty_related": Case(
        js.cox_frailty,
        FORMULA,
        {"relationship": NEIGHBOURS},
        exempt={"sharing": "its shapes are those of its matrix"},
    ),
}
