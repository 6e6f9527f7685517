import jaxsurv as js
from tests.contract.cases import Case

CASES = {"cox_frailty": Case(js.cox_frailty, "Surv(time, status) ~ x + z + (1 | doctor)")}
