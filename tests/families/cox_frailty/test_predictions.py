import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import jaxsurv as js
from tests.families.cox_frailty.conftest import FORMULA
from tests.families.cox_frailty.textbook import indicators, textbook
from tests.reference import table

pytestmark = pytest.mark.xdist_group("cox_frailty")

TIMES = [1.0, 5.0, 20.0]


@pytest.mark.parametrize("frailty", ["zero", "cluster"])
def test_cumulative_hazard_and_its_error_match_the_full_delta_method(data, fit, frailty):
    z, x = indicators(data.doctor), data[["x", "z"]].to_numpy()
    book = textbook(data.time, data.status, x, [z], fit.variances.item() * np.eye(48))
    columns, time = book.columns[0], data.time.to_numpy()
    own = columns[7] * np.append(np.full(48, frailty == "cluster"), [1, 1])
    got = fit.predict(data.iloc[[7]], TIMES, kind="cumulative_hazard", frailty=frailty)
    for until, row in zip(TIMES, got.itertuples(), strict=True):
        risk = (time >= time[(data.status == 1) & (time <= until), None]) * np.exp(
            columns @ book.point
        )
        jumps = np.exp(own @ book.point) / risk.sum(axis=1)
        slope = jumps @ (own - risk @ columns / risk.sum(axis=1, keepdims=True))
        error = np.sqrt(jumps @ jumps + slope @ book.inverse @ slope) / jumps.sum()
        assert row.estimate == pytest.approx(jumps.sum(), rel=1e-7)
        assert np.log(row.conf_high / row.estimate) / 1.959964 == pytest.approx(error, rel=0.01)


def test_marginal_survival_integrates_over_the_frailty(data, fit):
    new, sd = data.head(1), fit.variances.item() ** 0.5
    hazard = fit.predict(new, TIMES, kind="cumulative_hazard", frailty=0).estimate

    def survival(h):
        return (
            quad(lambda u: np.exp(-h * np.exp(sd * u) - u * u / 2), -9, 9)[0] / (2 * np.pi) ** 0.5
        )

    expected = np.array([survival(h) for h in hazard])
    np.testing.assert_allclose(fit.predict(new, TIMES).estimate, expected, atol=1e-6)
    np.testing.assert_allclose(
        fit.predict(new, TIMES, kind="incidence").estimate, 1 - expected, atol=1e-6
    )
    marginal = fit.predict(new, TIMES, kind="cumulative_hazard").estimate
    np.testing.assert_allclose(marginal, -np.log(expected), atol=1e-5)
    np.testing.assert_allclose(
        fit.predict(new, TIMES, frailty=0.7).estimate, np.exp(-hazard * np.exp(0.7))
    )


@pytest.mark.slow
def test_marginal_survival_with_a_gamma_frailty_has_its_closed_form():
    kidney, formula = table("kidney"), "Surv(time, status) ~ female + age + (1 | id)"
    fit = js.cox_frailty(formula, kidney, distribution="gamma", method="HL(1,2)")
    new, variance = kidney.head(4), fit.variances.item()
    hazard = fit.predict(new, [20, 200], kind="cumulative_hazard", frailty="zero").estimate
    expected = (1 + variance * hazard) ** (-1 / variance)
    np.testing.assert_allclose(fit.predict(new, [20, 200]).estimate, expected, atol=1e-6)


def test_unseen_cluster_is_averaged_over(data, fit):
    new = data.head(2).assign(doctor=[0, 999])
    with pytest.warns(js.DataWarning, match="never saw the 'doctor'"):
        got = fit.predict(new, [5], frailty="cluster").estimate
    effect = fit.random_effects().estimate[0]
    assert got[0] == pytest.approx(fit.predict(new, [5], frailty=effect).estimate[0])
    assert got[1] == pytest.approx(fit.predict(new, [5]).estimate[1])


@pytest.mark.parametrize("frailty", ["marginal", "cluster", [1.0, -1.0]])
def test_incidences_and_survival_add_up_to_one(data, competing, frailty):
    new = data.head(3).assign(x=[-6, 0, 6])
    incidence = competing.predict(new, TIMES, kind="incidence", frailty=frailty)
    survival = competing.predict(new, TIMES, frailty=frailty).estimate
    np.testing.assert_allclose(
        incidence.groupby(["row", "time"]).estimate.sum() + survival.array, 1
    )
    assert (incidence.conf_low <= incidence.estimate).all()
    assert (incidence.estimate <= incidence.conf_high).all()


def test_marginal_incidence_is_the_mean_over_drawn_frailties(data, competing):
    draws = np.random.default_rng(0).multivariate_normal([0, 0], competing.covariance(), 200)
    new = data.head(1)
    drawn = np.array(
        [competing.predict(new, [5], kind="incidence", frailty=v).estimate for v in draws]
    )
    gap = competing.predict(new, [5], kind="incidence").estimate - drawn.mean(axis=0)
    assert (gap.abs() < 3 * drawn.std(axis=0) / 200**0.5).all()
    with pytest.raises(js.DataError, match="only at a known frailty"):
        competing.predict(new, [5], kind="cumulative_hazard")


def test_plots_show_every_cluster(competing):
    from matplotlib import pyplot

    assert len(competing.plot("clusters", cause=2).lines) == 13
    assert len(competing.plot("caterpillar", group="centre[cause 2]").get_yticks()) == 12
    pyplot.close("all")


def test_saved_and_pickled_fits_predict_the_same(data, competing, tmp_path):
    competing.save(tmp_path / "fit")
    expected = competing.predict(data.head(2), TIMES, kind="incidence", frailty="cluster")
    for copy in (js.load(tmp_path / "fit"), pickle.loads(pickle.dumps(competing))):
        assert str(copy) == str(competing)
        got = copy.predict(data.head(2), TIMES, kind="incidence", frailty="cluster")
        pd.testing.assert_frame_equal(got, expected)


@pytest.mark.parametrize("frailty", ["mean", [1, 2], np.nan, True, None])
def test_unusable_frailty_is_refused(fit, frailty):
    with pytest.raises(js.DataError, match="frailty"):
        fit.predict(times=[1], frailty=frailty)


def test_rows_without_a_cluster_are_dropped(data):
    gaps = data.assign(doctor=data.doctor.where(data.index != 3))
    with pytest.warns(js.DataWarning, match="doctor"):
        assert js.cox_frailty(FORMULA, gaps).nobs == 239
