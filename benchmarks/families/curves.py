"""Kaplan-Meier and Aalen-Johansen curves against the Python peers."""

from functools import partial

import jaxsurv as js
from benchmarks.families.cox import GREENWOOD_CAUSES, table
from benchmarks.findings import Measure
from benchmarks.peers import python_peer
from benchmarks.race import growth, race
from benchmarks.timing import Ours, warm

TITLE = "Curves"

ONE_CAUSE, TWO_CAUSES = "Surv(time, status) ~ 1", "Surv(time, cause) ~ 1"

# Each gives its setup, its call, and the curve's times and values.
KAPLAN_MEIER = {
    "statsmodels": (
        "from statsmodels.duration.survfunc import SurvfuncRight",
        "SurvfuncRight(d.time, d.status)",
        "fit.surv_times, fit.surv_prob",
    ),
    "lifelines": (
        "import lifelines",
        "lifelines.KaplanMeierFitter().fit(d.time, d.status)",
        "fit.timeline, fit.survival_function_.iloc[:, 0]",
    ),
    "survival": ("import survival", f"survival.survfit({ONE_CAUSE!r}, d)", "fit.time, fit.surv"),
    "scikit-survival": (
        "from sksurv.nonparametric import kaplan_meier_estimator",
        "kaplan_meier_estimator(d.status > 0, d.time, conf_type='log-log')",
        "*fit[:2]",
    ),
    "greenwood": (
        "import greenwood",
        f"greenwood.KaplanMeier().fit({ONE_CAUSE!r}, data=d)",
        "fit.time_, fit.survival_",
    ),
}
AALEN_JOHANSEN = {
    "statsmodels": (
        "from statsmodels.duration.survfunc import CumIncidenceRight",
        "CumIncidenceRight(d.time, d.cause)",
        "fit.times, fit.cinc[0]",
    ),
    "lifelines": (
        "import lifelines",
        "lifelines.AalenJohansenFitter().fit(d.time, d.cause, 1)",
        "fit.timeline, fit.cumulative_density_.iloc[:, 0]",
    ),
    "survival": (
        "import survival",
        "survival.survfit('Surv(time, factor(cause)) ~ 1', d)",
        "fit.time, np.array(fit.pstate)[:, 1]",
    ),
    "scikit-survival": (
        "from sksurv.nonparametric import cumulative_incidence_competing_risks as incidence",
        "incidence(d.cause, d.time, conf_type='log-log')",
        "fit[0], fit[1][1]",
    ),
    "greenwood": (
        "import greenwood",
        f'greenwood.AalenJohansen().fit("{GREENWOOD_CAUSES} ~ 1", data=d)',
        "*fit.to_frame(format='pandas').query('cause == \"first\"')[['time', 'estimate']].T.values",
    ),
}


def run():
    large, small = table(200_000), table(10_000)
    survival = "Kaplan-Meier", js.kaplan_meier, ONE_CAUSE
    yield from races(*survival, large, KAPLAN_MEIER)
    yield from races(*survival, small, {"statsmodels": KAPLAN_MEIER["statsmodels"]})
    incidence = "Aalen-Johansen, two causes", js.cumulative_incidence, TWO_CAUSES
    # Only statsmodels is quick enough for the large table.
    yield from races(*incidence, large, {"statsmodels": AALEN_JOHANSEN["statsmodels"]})
    yield from races(*incidence, small, AALEN_JOHANSEN)
    for name, model, formula in (survival, incidence):
        yield growth(name, partial(model, formula), table(20_000), large)
    tiny = table(100)
    fixed = warm(lambda: js.cumulative_incidence(TWO_CAUSES, tiny))
    yield Measure("Aalen-Johansen on 100 rows, which is what any call costs", 1000 * fixed, "ms")
    yield (
        "statsmodels takes bare arrays, and gives the curves and their errors. We also read a "
        "formula and check the table, and Kaplan-Meier finds the restricted mean and its variance. "
        "Nelson-Aalen curves, and means up to other times, are found on request and are not timed."
    )


def races(name, model, formula, data, peers):
    data, middle = data[["time", "status", "cause"]], len(data) // 2
    asked = {"times": middle, "kind": "survival" if formula == ONE_CAUSE else "incidence"}
    own = Ours(lambda: model(formula, data), lambda fit: fit.predict(**asked).estimate[0])
    for package, (setup, call, curve) in peers.items():
        setup += f"\nat_middle = lambda t, v: np.asarray(v)[np.asarray(t) <= {middle}][-1]"
        peer = python_peer(package, call, data, setup=setup, answer=f"at_middle({curve})")
        yield race(f"{name}, {len(data):,} rows", own, peer)
