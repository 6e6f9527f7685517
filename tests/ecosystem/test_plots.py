"""Plots show the true curve, and the numbers at risk under their own ticks."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxsurv as js
from tests.contract.cases import clustered_table

ROW = np.arange(1, 61)
D = pd.DataFrame(
    {"t": 1 + 23 * ROW % 37, "d": ROW % 5 > 0, "arm": np.where(ROW % 2, "a", "placebo")}
)
NEW = {"x": [0.5], "z": [1]}
STEP_FITS = {
    "kaplan_meier": ("Surv(time, status) ~ 1", {}, None),
    "cumulative_incidence": ("Surv(time, status) ~ 1", {}, None),
    "cox": ("Surv(time, status) ~ x + z", {}, NEW),
    "aft_rank": ("Surv(time, status) ~ x + z", {}, NEW),
    "cure": ("Surv(time, status) ~ x + z", {"latency": "bounded"}, NEW),
}


def drawn(line, times):
    assert line.get_drawstyle() == "steps-post"
    return np.asarray(line.get_ydata())[np.searchsorted(line.get_xdata(), times, "right") - 1]


@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")  # Of follow-up too short for a cure.
@pytest.mark.parametrize("model", STEP_FITS)
def test_a_step_curve_keeps_its_steps_whatever_the_times(model):
    formula, options, new = STEP_FITS[model]
    fit = getattr(js, model)(formula, clustered_table(), **options)
    anywhere = np.random.default_rng(0).uniform(0, 5, 300)
    expected = fit.predict(new, anywhere, kind="survival").estimate
    for times, end in ((range(6), 5), ([7, 2], 7), (None, clustered_table().time.max())):
        (line,) = fit.plot("survival", ax=Figure().subplots(), data=new, times=times).lines
        assert line.get_xdata().max() == end
        np.testing.assert_allclose(drawn(line, anywhere), expected, rtol=1e-12)


def test_a_close_view_of_a_curve_with_very_many_steps():
    time = np.random.default_rng(0).exponential(100, 20_000)
    fit = js.kaplan_meier("Surv(time) ~ 1", {"time": time})
    (line,) = fit.plot(ax=Figure().subplots(), times=[1]).lines
    at = np.linspace(0, 1, 777)
    a_pixel_earlier, true = ((time > t[:, None]).mean(axis=1) for t in (at - 0.001, at))
    assert np.all((true - 1e-12 <= drawn(line, at)) & (drawn(line, at) <= a_pixel_earlier + 1e-12))


def numbers(ax):
    ax.figure.draw_without_rendering()
    for text in (text for text in ax.texts if text.get_text()):
        corners = text.get_window_extent().get_points()
        assert all(ax.figure.bbox.contains(*corner) for corner in corners), text
    return [(t.xy[0], int(t.get_text())) for t in ax.texts if t.get_text().isdigit()]


@pytest.mark.parametrize("layout", ["constrained", None])
def test_numbers_at_risk_follow_the_ticks_and_limits(layout):
    upper, lower = Figure((6, 8), layout=layout).subplots(2, sharex=True)
    js.kaplan_meier("Surv(t, d) ~ 1", D).plot(ax=upper)
    js.kaplan_meier("Surv(t, d) ~ arm", D).plot(ax=lower)
    lower.set_xticks([0, 12, 24, 36])
    assert numbers(upper) == [(0, 60), (12, 43), (24, 23), (36, 4)]
    upper.set_xlim(0, 12)
    if layout is None:
        upper.figure.tight_layout()
    by_hand = [(t, (arm.t >= t).sum()) for _, arm in D.groupby("arm") for t in (0, 12)]
    assert numbers(lower) == by_hand
    lower.set_xticks([])
    assert numbers(lower) == []
