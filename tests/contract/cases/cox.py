import jaxsurv as js
from tests.contract.cases import Case

_NO_COVARIATES = {
    "covariate units": "a curve for each group has no coefficients",
    "no events": "the curve of a group without events is flat, and right",
}

CASES = {
    "cox": Case(js.cox, "Surv(time, cause) ~ x + z + strata(centre %% 2)", {"cluster": "doctor"}),
    "cox_time_varying": Case(
        js.cox,
        "Surv(time, cause) ~ x + z + strata(centre %% 2)",
        {"cluster": "doctor", "time_varying": "x", "time_varying_df": 2},
        exempt={"sharing": "its time is quadratic in the padding"},
    ),
    "fine_gray": Case(js.fine_gray, "Surv(time, cause) ~ x + z", {"cause": 1}),
    "kaplan_meier": Case(js.kaplan_meier, "Surv(time, status) ~ z", exempt=_NO_COVARIATES),
    "cumulative_incidence": Case(
        js.cumulative_incidence, "Surv(time, cause) ~ z", exempt=_NO_COVARIATES
    ),
}
