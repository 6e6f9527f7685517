"""Recurrent infections of patients within centres: fit, predict, plot and save."""

from matplotlib import pyplot

import jaxsurv as js

cgd = js.datasets.load("cgd")
fit = js.frailty("Surv(gap, status) ~ treat + age + (1 | center/id)", cgd)
print(fit)

# A new patient in each arm, at a centre that the trial did not include.
patients = {"treat": ["placebo", "rIFN-g"], "age": 12}
print(fit.predict(patients, times=[100, 200, 300]))

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
fit.plot("survival", data=patients, ax=left).set_xlabel("Days since the last infection")
fit.plot("caterpillar", group="center:id", ax=right)
figure.savefig("nested_frailty.png")

fit.save("cgd.fit")  # Then: jaxsurv predict cgd.fit cgd --times 100,200
