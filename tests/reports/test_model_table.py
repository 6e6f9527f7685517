"""Tables of several models, in every format."""

import re

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.reporting.numbers import interval_text, p_statement
from tests.ecosystem.test_tables_and_labels import LABELS, Page
from tests.reference import table

MGUS = table("mgus2")


def cells(text):
    return [re.split(r"  +", line.strip()) for line in text.splitlines() if line.strip("-")]


def by_hand(fit, term, z=1.959963984540054):
    ends = np.exp(fit.coef[term] + np.array([0, -z, z]) * fit.se[term])
    return "{:.2f} ({:.2f} to {:.2f})".format(*ends)


def test_a_crude_and_an_adjusted_model():
    crude = js.cox("Surv(futime, death) ~ sex", MGUS)
    adjusted = js.cox("Surv(futime, death) ~ ns(age, 3) + relevel(sex, 'M')", MGUS[:1000])
    found = js.table({"Crude": crude, "Adjusted": adjusted}, labels={"F": "Female", "age": "Age"})
    assert cells(found) == [
        ["Crude", "Adjusted"],
        ["Hazard ratio (95% CI)", "p"] * 2,
        ["sex"],
        ["Female", "reference", by_hand(adjusted, adjusted.coef.index[-1]), "<0.001"],
        ["M", by_hand(crude, "sex[T.M]"), f"{crude.tidy().p_value[0]:.3f}", "reference"],
        ["Age", "spline", "<0.001"],
        ["Rows", "1,384", "1,000"],
        ["Events", str(MGUS.death.sum()), str(MGUS.death[:1000].sum())],
    ]
    tidy = js.table([crude], level=0.9).tidy()
    assert tidy[["model", "term", "scale"]].to_numpy().tolist() == [
        ["Model 1", "sex[T.M]", "hazard ratio"]
    ]
    assert_allclose(tidy[["conf_low", "conf_high"]], np.exp(crude.confint(0.9)))


def test_a_model_of_one_cause_stands_beside_that_cause():
    both = js.cox("Surv(etime, event) ~ male", MGUS)
    second = js.fine_gray("Surv(etime, event) ~ male", MGUS, cause=2)
    assert cells(js.table([both, second], p_value=False))[1:6] == [
        ["Hazard ratio (95% CI)", "Subhazard ratio (95% CI)"],
        ["Cause 1"],
        ["male", by_hand(both, (1, "male"))],
        ["Cause 2"],
        ["male", by_hand(both, (2, "male")), by_hand(second, "male")],
    ]


def test_pooled_fits_show_rubins_intervals():
    rng = np.random.default_rng(0)
    tables = [MGUS.assign(hgb=MGUS.hgb.fillna(rng.normal(13, 3))) for _ in range(3)]
    pooled = js.pool([js.cox("Surv(futime, death) ~ sex + hgb", data) for data in tables])
    found = js.table({"Imputed": pooled})
    assert_allclose(found.tidy()[["conf_low", "conf_high"]], np.exp(pooled.confint()))
    assert cells(found)[3] == ["F", "reference"]
    assert "Rubin's rules" in found


def labelled(label):
    data = MGUS.assign(g=pd.Categorical.from_codes(MGUS.male, [label, "z"]))
    return js.table({label: js.cox("Surv(futime, death) ~ g", data)}, labels={"g": label})


@pytest.mark.parametrize("label", LABELS[:3])
def test_labels_stay_text(label):
    def markup(text):
        inert = r"\\[&%$#_{}]|\\text(?!bf)[a-z]+\{\}|\{[\[\]*]\}"
        return re.findall(r"\\\w*|[&%$#_{}^~\[\]*<>|]", re.sub(inert, "", text))

    ours, plain = labelled(label), labelled("x")
    markdown = MarkdownIt("js-default", {"html": True}).render
    for show in (lambda found: found.to_html(), lambda found: markdown(found.to_markdown())):
        assert Page(show(ours)).tags == Page(show(plain)).tags >= {"table", "th", "td"}
        assert Page(show(ours)).text.count(label) == 3
    assert markup(ours.to_latex()) == markup(plain.to_latex())
    assert {line.count(" & ") for line in plain.to_latex().splitlines()[3:] if "&" in line} == {2}


def test_a_label_cannot_break_a_line_or_steer_the_terminal():
    for show in (str, lambda found: found.to_markdown(), lambda found: found.to_latex()):
        text = show(labelled("a\nb\x1b[31m"))
        assert text.count("\n") == show(labelled("x")).count("\n")
        assert text.replace("\n", "").isprintable()


def test_rounding_never_hides_an_interval_or_a_sign():
    assert interval_text(1.0031, 1.0012, 1.0049) == "1.003 (1.001 to 1.005)"
    assert interval_text(0.2, 0.004, 9.0) == "0.20 (0.004 to 9.00)"
    assert interval_text(0.5, -0.001, 1.0) == "0.50 (-0.001 to 1.00)"
    assert [p_statement(p) for p in (1e-5, 0.0496, 0.5)] == ["p < 0.001", "p = 0.050", "p = 0.50"]


def test_refusals():
    fit, curves = (f("Surv(futime, death) ~ sex", MGUS) for f in (js.cox, js.kaplan_meier))
    for models, options, message in [
        ({}, {}, "needs a model"),
        ({"A": fit.tidy()}, {}, "'A' must be a fit"),
        ({"A": curves}, {}, "'A' has no coefficients"),
        (fit, {"level": 95}, "level must be"),
        (fit, {"digits": -1}, "digits must be"),
        (fit, {"labels": {"sx": "Sex"}}, "Did you mean 'sex'"),
    ]:
        with pytest.raises(js.DataError, match=message):
            js.table(models, **options)
