"""Relapse or death in remission after a marrow transplant: rates against chances."""

import jaxsurv as js

bmt = js.datasets.load("bmt")
bmt["outcome"] = bmt["event"].map({0: "well", 1: "relapse", 2: "death"})
bmt["disease"] = bmt["group"].map({1: "ALL", 2: "low-risk AML", 3: "high-risk AML"})
formula = "Surv(t2, outcome, censored='well') ~ disease"

# With no model: the share of each group that has met each end by two years.
print(js.cumulative_incidence(formula, bmt, horizon=730), end="\n\n")

# The rate of each cause among those still well, and the chances that follow from both rates.
rates = js.cox(formula, bmt)
print(rates, end="\n\n")
groups = {"disease": ["ALL", "low-risk AML", "high-risk AML"]}
print(rates.predict(groups, times=[730], kind="incidence"), end="\n\n")

# The chance of relapse, modelled directly.
print(js.fine_gray(formula, bmt, cause="relapse").summary().to_markdown())
