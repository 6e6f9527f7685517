"""Models that give only a log hazard or read columns, against their closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv as js
from jaxsurv.numerics.hazard_integral import integral
from tests.families.custom.models import PLAIN, Weibull
from tests.functions.checks import check_likelihood, check_refit

KEY = jax.random.key(3)
NEW = pd.DataFrame({"x": [0.5, -1.0], "z": [1, 0]})


class Hazard(js.Model):
    """A Weibull whose shape depends on a column."""

    log_rate: jax.Array = 0.0
    log_shape: jax.Array = 0.0
    gain: jax.Array = 0.0

    def log_hazard(self, time, z):
        log_shape = self.log_shape + self.gain * z
        return self.log_rate + log_shape + jnp.expm1(log_shape) * jnp.log(time)


class Cumulative(Hazard):
    def log_cumulative_hazard(self, time, z):
        return self.log_rate + jnp.exp(self.log_shape + self.gain * z) * jnp.log(time)


class Overriding(Hazard):
    def loglik(self, time, event, z):
        return super().loglik(time, event, z=z)


class Step(js.Model):
    early: jax.Array = 0.0
    late: jax.Array = 0.0

    def log_hazard(self, time):
        return jnp.where(time < 3, self.early, self.late)


class Fading(js.Model):
    """A share exp(-exp(log_total)) never fails."""

    log_total: jax.Array = 0.0
    log_speed: jax.Array = -2.0

    def log_hazard(self, time):
        return self.log_total + self.log_speed - jnp.exp(self.log_speed) * time


@pytest.fixture(scope="module")
def steep(table):
    """The shape is near 0.3, so the hazard is infinite at zero. A third of the rows enter late."""
    time = table.time**4
    return table.assign(time=time, start=time * (table.index % 3 == 0) / 5)


def both(model, formula, data):
    return js.fit(model, formula, data), js.fit(
        Weibull(), formula, data, formulas={"log_shape": "~ z"}
    )


@pytest.fixture(scope="module")
def pair(steep):
    return both(Hazard(), "Surv(start, time, status) ~ x", steep)


def assert_same_fit(fit, exact):
    assert fit.loglik == pytest.approx(exact.loglik, abs=1e-7)
    for column in ("estimate", "std_error"):
        assert_allclose(fit.tidy()[column][[0, 3, 1, 2]], exact.tidy()[column], atol=1e-6)


@pytest.mark.parametrize("entry", [0.0, 1e-9, 0.3])
@pytest.mark.parametrize(
    "law",
    [
        (lambda t: jnp.log(0.05) - 0.95 * jnp.log(t), lambda t: t**0.05),
        (lambda t: jnp.log(8.0) + 7 * jnp.log(t), lambda t: t**8),
        (lambda t: 5 * t, lambda t: np.expm1(5 * t) / 5),
        (lambda t: jnp.log(0.2 * t**-0.8 + 3 * t**2), lambda t: t**0.2 + t**3),
        (lambda t: jnp.log(0.5 / (t**0.5 + t)), lambda t: np.log1p(t**0.5)),
        (lambda t: jnp.log(1 + jnp.sin(3 * t) / 2), lambda t: t + (1 - np.cos(3 * t)) / 6),
    ],
)
def test_the_rule_gives_known_integrals(x64, law, entry):
    found = integral(lambda t: law[0](t)[None], entry, 2.0, 32)
    assert_allclose(found, law[1](2.0) - law[1](entry), rtol=1e-10)


def test_a_singular_hazard_on_start_stop_rows_matches_its_closed_form(pair, steep):
    assert np.exp(pair[0].params.log_shape) < 0.4
    assert_same_fit(*pair)
    assert_allclose(pair[0].residuals(), pair[1].residuals(), atol=1e-6)


@pytest.mark.parametrize("model", [Cumulative(), Overriding()])
def test_columns_reach_the_other_methods(model, pair, steep):
    fit = js.fit(model, "Surv(start, time, status) ~ x", steep)
    assert_same_fit(fit, pair[1])
    pd.testing.assert_frame_equal(fit.predict(NEW, [9]), pair[1].predict(NEW, [9]), rtol=1e-5)


def test_interval_censoring_matches_the_closed_form(table):
    lower = np.where(table.index % 2, table.time, np.floor(table.time))
    upper = np.where(table.status == 0, np.inf, np.where(table.index % 2, lower, lower + 1))
    data = table.assign(lower=lower, upper=upper)
    assert_same_fit(*both(Hazard(), "Surv(lower, upper, type='interval') ~ x", data))


@pytest.mark.parametrize(
    "ask",
    [
        *(
            lambda fit, kind=kind: fit.predict(NEW, [0, 1e-3, 50, 1e7], kind=kind)
            for kind in ("survival", "incidence", "cumulative_hazard", "hazard", "restricted_mean")
        ),
        lambda fit: fit.predict(),
        lambda fit: fit.quantiles(NEW, [0.01, 0.5, 0.99]),
        lambda fit: fit.hazard_ratio(NEW, NEW[1:], times=[1, 50]),
    ],
)
def test_every_prediction_matches_the_closed_form(pair, ask):
    pd.testing.assert_frame_equal(*map(ask, pair), rtol=1e-5)


def test_the_concordance_reads_the_column_too(pair, steep):
    assert pair[0].concordance(steep).estimate == pytest.approx(pair[1].concordance().estimate)


def test_a_saved_fit_predicts_and_asks_for_its_column(pair, tmp_path):
    pair[0].save(tmp_path / "fit")
    loaded = js.load(tmp_path / "fit", definitions=[Hazard])
    pd.testing.assert_frame_equal(loaded.predict(NEW, [5]), pair[0].predict(NEW, [5]))
    assert loaded.summary() == pair[0].summary()
    with pytest.raises(js.DataError, match="'z'"):
        loaded.predict(NEW[["x"]])


def test_it_is_a_jax_function(x64, pair, steep):
    check_likelihood(pair[0], len(steep))
    flipped = steep.assign(z=1 - steep.z)
    expected = js.fit(Hazard(), "Surv(start, time, status) ~ x", flipped)
    check_refit(pair[0].refit({"z": flipped.z.to_numpy(float)}), expected)


def test_simulated_start_stop_rows_follow_the_fit(pair, steep):
    pd.testing.assert_frame_equal(pair[0].simulate(1), pair[1].simulate(1), rtol=1e-4)
    rate, shape = pair[0].params.log_rate + pair[0].coef["x"] * steep.x, pair[0].params.log_shape
    rate, shape = np.exp(rate), np.exp(shape + pair[0].params.gain * steep.z)
    tables = [pair[0].simulate(seed) for seed in range(40)]
    assert all((t.time > steep.start).all() for t in tables)
    # Events less their compensator have mean zero, whatever the censoring.
    excess = pd.Series(
        [(t.status - rate * (t.time**shape - steep.start**shape)).sum() for t in tables]
    )
    assert abs(excess.mean()) < 3 * excess.sem()
    events = pd.Series([t.status.sum() for t in tables])
    assert events.mean() == pytest.approx(steep.status.sum(), abs=events.std())


def test_simulated_spells_end_after_they_start_although_nobody_was_at_risk_for_a_while():
    data = {"start": [0, 0, 0, 5, 5, 5], "time": [1, 2, 3, 6, 7, 8], "status": [1, 1, 0, 1, 1, 0]}
    fit = js.fit(Weibull(), "Surv(start, time, status) ~ 1", data, fixed="log_shape")
    times = np.array([fit.simulate(seed).time for seed in range(30)])
    assert (times > data["start"]).all()
    assert_allclose(times.max(axis=0), [3, 3, 3, 8, 8, 8])


@pytest.mark.parametrize("model", [Hazard, Cumulative])
def test_draws_invert_the_hazard_since_entry(x64, model):
    z, entry, rate = np.arange(300) % 2, np.arange(300) % 3 / 2, np.linspace(-2, 2, 300)
    time, shape = model(rate, -2.0, 3.0).sample(KEY, entry=entry, z=z), np.exp(3 * z - 2)
    exposure = np.exp(rate) * (time**shape - entry**shape)
    assert_allclose(exposure, jax.random.exponential(KEY, (300,)), rtol=1e-8)


def test_draws_are_exact_across_a_jump_and_infinite_for_the_cured(x64):
    exposure, time = jax.random.exponential(KEY, (300,)), Step(-2.0, 1.0).sample(KEY, 300)
    assert_allclose(
        np.exp(-2) * np.minimum(time, 3) + np.e * np.maximum(time - 3, 0), exposure, 1e-8
    )
    time = Fading(0.0, 0.0).sample(KEY, 300)
    assert_allclose(-np.expm1(-time), np.minimum(exposure, 1), rtol=1e-8)
    assert (np.isinf(time) == (exposure > 1)).all()


def test_draws_work_in_single_precision():
    time = Hazard(0.0, -0.5).sample(KEY, 2000, z=0)
    assert stats.kstest(time, stats.weibull_min(np.exp(-0.5)).cdf).pvalue > 0.001


def test_quantiles_of_a_fading_hazard_are_found_or_infinite(x64):
    time = np.asarray(Fading(0.0, 1.0).sample(KEY, 240))
    fit = js.fit(Fading(), "Surv(time, status) ~ 1", {"time": time.clip(max=3), "status": time < 3})
    total, speed = np.exp([fit.params.log_total, fit.params.log_speed])
    expected = -np.log1p(np.log([0.9, 0.5]) / total) / speed
    assert_allclose(fit.quantiles(None, [0.1, 0.5, 0.9]).estimate, [*expected, np.inf], rtol=1e-7)


def test_a_jump_gets_more_nodes_and_says_when_they_are_too_few(table):
    early = table.time < 3
    events = [table.status[early].sum(), table.status[~early].sum()]
    exact = np.log(events) - np.log(
        [table.time.clip(upper=3).sum(), (table.time[~early] - 3).sum()]
    )
    fit = js.fit(Step(), "Surv(time, status) ~ 1", table)
    assert (abs(fit.tidy().estimate - exact) < 0.02 * fit.tidy().std_error).all()
    with pytest.warns(js.FitWarning, match="not accurate at these times"):
        fit.predict(times=[4, 9])
    with pytest.warns(js.FitWarning, match="not accurate.*time_nodes"):
        js.fit(Step(), "Surv(time, status) ~ 1", table, time_nodes=12)


def test_a_grossly_wrong_integral_stops_the_fit():
    data = {"time": np.repeat([2.0, 4.5], 500), "status": 1 * (np.arange(1000) % 5 > 0)}
    with pytest.raises(js.DataError, match="not accurate"):
        js.fit(Step(), "Surv(time, status) ~ 1", data, time_nodes=4)


def test_a_study_fits_what_the_model_draws():
    def generate(key):
        z = jnp.arange(200) % 2
        return {"time": Hazard(0.0, -0.5, 0.7).sample(key, z=z), "z": z}

    method = {"model": Hazard(), "formula": "Surv(time) ~ 1"}
    config = {"generator": generate, "replicates": 60, "methods": {"own": method}}
    study = js.study(config | {"estimands": {"gain": {"term": "gain", "truth": 0.7}}})
    bias = study.summary.query("statistic == 'bias'").iloc[0]
    assert abs(bias.value) < 3 * bias.mcse


class Misspelt(js.Model):
    log_rate: jax.Array = 0.0

    def log_hazard(self, time, centr):
        return self.log_rate + centr


class Forgetful(Hazard):
    def loglik(self, time, event):
        return super().loglik(time, event)


class Unbounded(js.Model):
    log_rate: jax.Array = 0.0

    def log_hazard(self, time):
        return self.log_rate - 1.5 * jnp.log(time)


class Branching(Step):
    def log_hazard(self, time):
        return self.early if time < 3 else self.late


class Wide(Step):
    def log_hazard(self, time):
        return jnp.array([self.early, self.late])


class Narrow(Step):
    causes = 2


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Misspelt(), {}, "log_hazard takes 'centr'.*Did you mean 'centre'"),
        (Forgetful(), {}, "Pass each on by name, as in z=z"),
        (Unbounded(), {}, "has no integral"),
        (Branching(), {}, "jnp.where"),
        (Wide(), {}, r"one number for one row, not shape \(2,\)"),
        (Narrow(), {}, "one value for each"),
        (Hazard(), {"time_nodes": 2}, "time_nodes"),
        (Weibull(), {"time_nodes": 20}, "only to a Model whose log_hazard"),
    ],
)
def test_misuse_is_named(table, model, options, message):
    with pytest.raises(js.DataError, match=message):
        js.fit(model, "Surv(time, status) ~ x", table, **options)


@pytest.mark.parametrize(
    ("columns", "message"),
    [({}, "takes 'z'"), ({"zz": 1}, "no column 'zz'"), ({"z": np.ones(7)}, "shapes")],
)
def test_misuse_of_sample_is_named(columns, message):
    with pytest.raises(js.DataError, match=message):
        Hazard().sample(KEY, 5, **columns)


def test_log_hazard_may_still_name_a_field_or_a_helper(table):
    class Field(js.Model):
        log_hazard: jax.Array
        log_shape: jax.Array

        def log_cumulative_hazard(self, time, unit=1.0):
            return self.log_hazard + jnp.exp(self.log_shape) * jnp.log(time / unit)

    class Helper(js.Model):
        a: jax.Array
        b: jax.Array

        def log_hazard(self, log_time, shape):
            return self.a + self.b + (shape - 1) * log_time

        def loglik(self, time, event):
            logs = self.log_hazard(jnp.log(time), jnp.exp(self.b))
            return event * logs - time * jnp.exp(logs - self.b)

    expected = js.fit(Weibull(), PLAIN, table).loglik
    for model in (Field(0.0, 0.0), Helper(0.0, 0.0)):
        assert js.fit(model, PLAIN, table).loglik == pytest.approx(expected)
