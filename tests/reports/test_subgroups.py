"""Effects by subgroup are those of R's models with an interaction."""

import gc
import pickle
import weakref

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.reference import cases, table
from tests.reports.reading import AWKWARD, assert_legible, forest_rows

ENDS = ["estimate", "conf_low", "conf_high"]
MGUS = table("mgus2").assign(era=lambda d: 1 + 1 * (d.dxyr >= 1980) + 1 * (d.dxyr >= 1987))
DEATH = "Surv(futime, death) ~ "


def within(found):
    return found.tidy().dropna(subset="by")


def assert_as_in_r(found, case, test="wald"):
    expected = cases("reports")[case]["results"]
    assert_allclose(within(found)[ENDS].T, [expected[name] for name in ENDS], rtol=1e-6)
    assert_allclose(within(found).statistic, expected[test], rtol=1e-6)


@pytest.mark.parametrize("method", ["wald", "lr"])
def test_a_column_that_is_not_in_the_model_and_has_gaps(method):
    fit = js.cox(DEATH + "sex + age", MGUS)
    with pytest.warns(js.DataWarning, match="13 rows have no"):
        found = fit.subgroups("sex", by="cut(hgb, c(0, 12, 14, 30))", method=method)
    assert_as_in_r(found, "subgroups_cox", method)
    tidy = found.tidy()
    assert_allclose(tidy.p_interaction[1:], np.exp(-tidy.statistic[1:] / 2))
    assert_allclose(tidy.estimate[0], np.exp(fit.coef["sex[T.M]"]))
    groups = MGUS.groupby(pd.cut(MGUS.hgb, [0, 12, 14, 30]), observed=True).death
    assert tidy.rows.tolist() == [len(MGUS), *groups.size()]
    assert tidy.events.tolist() == [MGUS.death.sum(), *groups.sum()]


def test_clusters_weights_and_strata():
    cgd, formula = table("cgd"), "Surv(tstart, tstop, status) ~ treat + age + strata(sex)"
    fit = js.cox(formula, cgd, weights=cgd.w.to_numpy(), cluster="id")
    assert_as_in_r(fit.subgroups("treat", by="autosomal"), "subgroups_robust")
    with pytest.raises(js.DataError, match="robust covariance"):
        fit.subgroups("treat", by="autosomal", method="lr")
    with pytest.raises(js.DataError, match="within one cluster"):
        js.cox(formula, cgd, cluster="center").subgroups("treat", by="center")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["wald", "lr"])
def test_time_ratios(method):
    fit = js.frailty(DEATH + "sex + age", MGUS, baseline="weibull", aft=True)
    found = fit.subgroups("sex", by="dxyr >= 1985", method=method)
    assert_as_in_r(found, "subgroups_weibull", method)
    assert "Time ratio" in found


@pytest.mark.parametrize(
    "terms",
    ["sex + era", "C(era) + male", "sex * C(era)", "C(sex, contr.sum) + era", "sex + sex:era"],
)
def test_the_coding_in_the_model_does_not_matter(terms):
    expected = within(js.cox(DEATH + "sex", MGUS).subgroups("sex", by="era"))
    found = js.cox(DEATH + terms, MGUS).subgroups("male" if "male" in terms else "sex", by="era")
    columns = [*ENDS, "statistic", "df"]
    assert_allclose(within(found)[columns], expected[columns], rtol=1e-6)
    assert found.tidy().by.isna().sum() == (0 if set(terms) & set("*:") else 1)


@pytest.mark.parametrize("term", ["age", "C(era)"])
def test_subgroups_that_are_strata_have_the_effects_of_separate_fits(term):
    found = within(
        js.cox(f"Surv(etime, event) ~ {term} + strata(sex)", MGUS).subgroups(term, "sex")
    )
    for sex, rows in MGUS.groupby("sex"):
        apart = js.cox(f"Surv(etime, event) ~ {term}", rows)
        ours = found[found.level == sex]
        assert_allclose(ours.estimate, np.exp(apart.coef), rtol=1e-6)
        assert_allclose(ours[ENDS[1:]], np.exp(apart.confint()), rtol=1e-6)
    assert (found.df == (1 if term == "age" else 2)).all()


def test_a_subgroup_with_one_arm_or_no_events_has_no_estimate():
    site = np.where(MGUS.era == 1, "a", "b").astype(object)
    site[MGUS.index[MGUS.sex == "F"][:30]] = "women"
    site[MGUS.index[MGUS.death == 0][-20:]] = "survivors"
    data = MGUS.assign(site=pd.Categorical(site, ["a", "b", "empty", "survivors", "women"]))
    with pytest.warns(js.FitWarning, match="cannot be estimated in 'survivors', 'women'"):
        found = js.cox(DEATH + "sex + strata(site)", data).subgroups("sex", by="site")
    rest = js.cox(DEATH + "sex + strata(site)", data[data.site.isin(["a", "b"])])
    columns = [*ENDS, "df", "p_interaction"]
    assert_allclose(
        within(found)[columns][:2], within(rest.subgroups("sex", "site"))[columns], 1e-6
    )
    assert within(found).estimate[2:].isna().all()
    assert forest_rows(found.plot())[-1][:2] == ("women", "0/0")
    assert found.count("not estimable") == 2


def test_labels_stay_text_and_the_plot_is_the_table():
    data = MGUS.assign(**{"a $b|c": np.array(AWKWARD, object)[np.arange(len(MGUS)) % 4]})
    found = js.cox(DEATH + "sex", data).subgroups("sex", by=["a $b|c", "era"], labels={"M": "Men"})
    assert within(found).level.tolist() == [*sorted(AWKWARD), 1, 2, 3]
    assert len(found.splitlines()) == 14
    assert "<b>" not in found.to_html() + found.to_markdown() + found.to_latex()
    ax = pickle.loads(pickle.dumps(found)).plot()
    assert_legible(ax)
    assert_allclose(ax.lines[1].get_xdata(), found.tidy().estimate)
    men = MGUS[MGUS.sex == "M"]
    assert forest_rows(ax)[0][:2] == ("Overall", f"{men.death.sum()}/{len(men)}")


def test_a_formula_with_a_dot():
    data = MGUS[["futime", "death", "sex", "age"]]
    fits = (js.cox(DEATH + terms, data) for terms in (".", "sex + age"))
    assert len({fit.subgroups("sex", by="age > 70") for fit in fits}) == 1


def test_a_file_is_read_again(tmp_path):
    MGUS.to_csv(tmp_path / "mgus.csv", index=False)
    fits = (js.cox(DEATH + "sex", data) for data in (tmp_path / "mgus.csv", MGUS))
    assert len({fit.subgroups("sex", by="era") for fit in fits}) == 1


def test_the_table_is_kept_only_in_memory_and_must_be_unchanged(tmp_path):
    data = MGUS.assign(name="Jane Doe")
    fit = js.cox(DEATH + "sex", data)
    assert b"Jane Doe" not in pickle.dumps(fit)
    fit.save(tmp_path / "fit", include_data=True)
    with pytest.raises(js.DataError, match="Fit the model again"):
        js.load(tmp_path / "fit").subgroups("sex", by="era")
    data["later"] = data.era
    assert within(fit.subgroups("sex", by="later")).level.tolist() == [1, 2, 3]
    data["futime"] = data.futime.to_numpy()[::-1]
    with pytest.raises(js.DataError, match="has changed since the fit"):
        fit.subgroups("sex", by="era")
    kept = weakref.ref(data)
    del fit, data
    gc.collect()
    assert kept() is None


@pytest.mark.parametrize(
    ("terms", "term", "by", "message"),
    [
        ("sex", "sx", "era", "Did you mean 'sex'"),
        ("sex", "sex", "eraa", "Did you mean 'era'"),
        ("sex", "sex", [], "by must name"),
        ("sex", "sex", "age", "Cut it"),
        ("sex", "sex", "age > 0", "same in every"),
        ("sex", "sex", "sex", "treatment itself"),
        ("sex", "sex", "death", "from the outcome"),
        ("sex * age", "sex", "era", "Through 'sex:age'"),
        ("ns(age, 3)", "age", "era", "no single ratio"),
        ("age + I(age^2)", "age", "era", "no single ratio"),
        ("1", "sex", "era", "no covariates"),
    ],
)
def test_refusals(terms, term, by, message):
    with pytest.raises(js.DataError, match=message):
        js.cox(DEATH + terms, MGUS).subgroups(term, by=by)
