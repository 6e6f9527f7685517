import jaxsurv as js
from tests.contract.cases import Case

CASES = {
    "frailty": Case(js.frailty, "Surv(time, status) ~ x + z + (1 | centre/doctor)"),
    "frailty-gamma-causes": Case(
        js.frailty,
        "Surv(time, cause) ~ x + (1 | doctor)",
        {"baseline": "weibull", "distribution": "gamma"},
    ),
}
