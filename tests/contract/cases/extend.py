from functools import partial
from types import SimpleNamespace

import jaxsurv as js
from tests.contract.cases import Case
from tests.families.custom.models import PLAIN, Weibull

_OWN_MODEL = SimpleNamespace(plan=partial(js.fit.plan, Weibull()))

CASES = {"fit": Case(_OWN_MODEL, f"{PLAIN} + (1 | centre)")}
