"""Summaries in other formats, in all of which users' labels stay text."""

import io
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from matplotlib.figure import Figure

import jaxsurv as js
from jaxsurv.cli import outputs
from jaxsurv.reporting.export import to_csv
from jaxsurv.reporting.summary import Summary
from tests.contract.cases import clustered_table

LABELS = [
    "<script>alert(1)</script> &amp;",
    r"*a* _b_ [c](d) `e` | f \ ~~g~~",
    r"$\oops{$ 5% #1 & ^ \input{x}",
    "[bold red]h[/] \x1b[31mi\x07",
]


def summary_of(label):
    table = pd.DataFrame({label: [1.5, np.nan], "p": [1e-9, 0.25]}, [label, "age"])
    return Summary(label, {label: label}, {label: table}, [label])


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(text)

    def handle_starttag(self, tag, _):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_markdown_and_latex_tables():
    summary = summary_of("z_1")
    assert summary.to_markdown().split("\n\n")[2].splitlines() == [
        r"| z\_1 |   z\_1 |          p |",
        r"| ---- | -----: | ---------: |",
        r"| z\_1 | 1.5000 | &lt;0.0001 |",
        r"| age  |        |     0.2500 |",
    ]
    assert re.sub(" +", " ", summary.to_latex().split("\n\n")[1]).splitlines() == [
        *(r"\begin{tabular}{lrr}", r"\hline", r"z\_1 & z\_1 & p \\", r"\hline"),
        *(r"z\_1 & 1.5000 & \textless{}0.0001 \\", r"age & & 0.2500 \\"),
        *(r"\hline", r"\end{tabular}"),
    ]


@pytest.mark.parametrize("label", LABELS[:3])
@pytest.mark.parametrize(
    "show",
    [
        Summary._repr_html_,
        lambda s: MarkdownIt("js-default", {"html": True}).render(s.to_markdown()),
    ],
)
def test_a_browser_shows_the_label_as_it_is(label, show):
    page = Page(show(summary_of(label)))
    assert page.tags == Page(show(summary_of("x"))).tags
    assert page.text.count(label) == 7


@pytest.mark.parametrize("label", LABELS)
def test_latex_has_no_markup_but_ours(label):
    def markup(text):
        inert = r"\\[&%$#_{}]|\\text[a-z]+\{\}|\{[\[\]*]\}"
        return re.findall(r"\\\w*|[&%$#_{}^~\[\]*<>|]", re.sub(inert, "", text))

    assert markup(summary_of(label).to_latex()) == markup(summary_of("x").to_latex())


def test_a_label_cannot_steer_the_terminal(capsys):
    outputs.tell("error", LABELS[3])
    table = pd.DataFrame({"cause": [LABELS[3]]})
    for text in (summary_of(LABELS[3]), capsys.readouterr().err, to_csv(table)):
        assert text.replace("\n", "").isprintable()
        assert "[bold red]h[/]" in text


def test_a_spreadsheet_finds_no_formula_and_numbers_keep_their_sign():
    table = pd.DataFrame({"=a": ["=1+1", " @x", "-2+3", "\t+1", "safe"], "value": -1.5})
    back = pd.read_csv(io.StringIO(to_csv(table)))
    assert back["'=a"].tolist() == ["'=1+1", "' @x", "'-2+3", "' +1", "safe"]
    assert (back.value == -1.5).all()


def test_plots_draw_any_label_on_the_axes_given():
    table = clustered_table()
    data = table.assign(z=table.z.map({0: "$a", 1: LABELS[2]}), **{"_$x$": table.x})
    fit = js.cox("Surv(time, status) ~ `_$x$` + z", data)
    for options in ({}, {"data": data[:3]}, {"kind": "schoenfeld", "term": fit.coef.index[1]}):
        ax = Figure().subplots()
        assert fit.plot(ax=ax, **options) is ax
        ax.figure.draw_without_rendering()  # Mathematics that is not valid would raise here.
