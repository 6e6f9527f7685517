import jaxsurv as js
from tests.contract.cases import Case
from tests.families.cure.tables import simulated

CASES = {
    "cure": Case(js.cure, "Surv(time, cause) ~ x", table=simulated),
    "cure_cox": Case(js.cure, "Surv(time, status) ~ x", {"latency": "cox"}, simulated),
    "cure_bounded": Case(js.cure, "Surv(time, cause) ~ x", {"latency": "bounded"}, simulated),
}
