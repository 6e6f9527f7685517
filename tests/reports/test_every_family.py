"""Tables, effects and subgroups are written once, and serve every family."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.contract.cases import clustered_table
from tests.prediction.test_every_family import NAMES, stored
from tests.reports.reading import assert_legible
from tests.storage.examples import Power


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in NAMES if not n.startswith(("kaplan", "cumulative"))])
def test_a_table_and_plots_hold_the_fits_own_numbers(name):
    fit = stored(name)
    tidy, found = fit.tidy().set_index(["part", "term"]), js.table(fit).tidy()
    logs = found.estimate.where(found.scale == "coefficient", np.log(found.estimate.abs()))
    assert_allclose(logs, [tidy.estimate[key] for key in zip(found.part, found.term, strict=True)])
    forest = fit.plot("forest")
    assert_allclose(forest.lines[1].get_xdata(), found.estimate)
    assert_legible(forest)
    if name != "frailty-varying":
        line = fit.plot("effect", term="x", reference=0, values=[0, 1]).lines[0]
        assert_allclose(line.get_ydata()[1], found.estimate[found.term == "x"].iloc[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
def test_a_model_of_intercepts_alone_shows_them_as_coefficients():
    fit = js.cure("Surv(time, status) ~ 1", clustered_table())
    assert_allclose(fit.plot().lines[1].get_xdata(), fit.coef)
    assert js.table(fit).tidy().scale.tolist() == ["coefficient"]


ONE, CAUSES, MASKED = "Surv(time, status)", "Surv(time, cause)", "Surv(time, masked, unknown=9)"
MODELS = {
    "frailty": (js.frailty, ONE, " + (1 | centre)", {"baseline": "weibull"}),
    "cox_frailty": (js.cox_frailty, ONE, " + (1 | centre)", {}),
    "fine_gray": (js.fine_gray, CAUSES, "", {"cause": 1}),
    "cure": (js.cure, ONE, "", {}),
    "missing_cause": (js.missing_cause, MASKED, "", {}),
    "aft_rank": (js.aft_rank, ONE, "", {"cluster": "doctor"}),
    "jackknife": (js.cox, ONE, "", {"cluster": "doctor", "small_sample": True}),
    "own": (lambda *a, **k: js.fit(Power(), *a, **k), ONE, "", {}),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
@pytest.mark.parametrize("name", MODELS)
def test_subgroups_are_the_model_with_the_interaction(name):
    model, outcome, random, options = MODELS[name]
    data = clustered_table().assign(g=np.arange(240) % 2)
    found = model(f"{outcome} ~ x + z{random}", data, **options).subgroups("z", by="g").tidy()
    crossed = model(f"{outcome} ~ x + z * g{random}", data, **options).tidy()
    for part, ours in found.dropna(subset="by").groupby("part"):
        theirs = crossed[crossed.part == part].set_index("term")
        logs = ours.estimate if name == "own" else np.log(ours.estimate)
        assert_allclose(logs, theirs.estimate[["z", "z:g"]].cumsum(), rtol=1e-6)
        assert_allclose(ours.p_value.iloc[0], theirs.p_value["z"], rtol=1e-5)
        assert_allclose(ours.p_interaction, theirs.p_value["z:g"], rtol=1e-5)


@pytest.mark.slow
def test_a_causes_own_formula_gets_the_interaction_too():
    data = clustered_table().assign(g=np.arange(240) % 2)
    found = js.cox(f"{CAUSES} ~ x", data, formulas={2: "~ z"}).subgroups("z", by="g").tidy()
    crossed = js.cox("Surv(time, cause == 2) ~ z * g", data).coef
    assert_allclose(np.log(found.estimate[1:]), crossed[["z", "z:g"]].cumsum(), rtol=1e-6)
    assert found.events[0] == (data.cause == 2).sum()
