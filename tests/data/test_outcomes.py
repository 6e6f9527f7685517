"""Times, status codes and ties."""

import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.data.outcome import TIE_TOLERANCE
from jaxsurv.data.prepare import prepare
from jaxsurv.data.supports import Supports
from tests.data.tables import prepared


def coded(arguments, status, time=(1, 2, 3, 4)):
    result = prepared(f"Surv(t, {arguments}) ~ 1", {"t": time, "d": status})
    return result.design.cause[result.design.mask].tolist(), result.coding.causes


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        ("d", [0, 1, 0, 1]),
        ("d", [0.0, 1.0, -0.0, 1.0]),
        ("d", [False, True, False, True]),
        ("d", ["0", "1", "0", "1"]),
        ("d", ["0.0", "1.0", "0.0", "1.0"]),
        ("d", ["FALSE", "TRUE", "FALSE", "TRUE"]),
        ("d == 2", [1, 2, 1, 2]),
        ("d == 2", ["1", "2", "1", "2"]),
        ("d, censored=1", [1, 2, 1, 2]),
        ("d, censored=-1", [-1, 1, -1, 1]),
        ("!d", [1, 0, 1, 0]),
        ("factor(d)", ["alive", "dead", "alive", "dead"]),
        ("factor(d, levels = 2:1)", [2, 1, 2, 1]),
        ("d != 'alive'", ["alive", "dead", "alive", "gone"]),
        ("d, censored=['alive', 'lost']", ["alive", "dead", "lost", "dead"]),
    ],
)
def test_status_may_be_booleans_numbers_or_words(arguments, status):
    assert coded(arguments, status)[0] == [0, 1, 0, 1]


def test_causes_keep_the_users_labels_and_unknown_has_its_own_code():
    words = ["relapse", "alive", "?", "death"]
    assert coded("d, censored='alive', unknown='?'", words) == ([2, 0, -1, 1], ("death", "relapse"))
    assert coded("d, unknown='?'", [7, 0, "?", 3]) == ([2, 0, -1, 1], (3, 7))
    assert coded("d, unknown=NA", [7, 0, None, 3]) == ([2, 0, -1, 1], (3, 7))
    assert coded("d == 7, unknown=NA", [7, 0, None, 3])[0] == [1, 0, -1, 0]
    assert coded("d, censored=0", [1, 2, 2, 1]) == ([1, 2, 2, 1], (1, 2))


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("d", [1, 2, 2, 1], r"Surv\(t, d == 2\).*Surv\(t, d, censored=1\)"),
        ("factor(d)", [1, 2, 2, 1], "censored=1"),
        ("d", ["alive", "dead"] * 2, r"d == 'dead'.*censored='alive'"),
        ("d, censored='Alive'", ["alive", "dead"] * 2, "No value of 'd' is 'Alive'"),
        ("d, censored='Alive'", ["alive"] * 4, "No value of 'd' is 'Alive'"),
        ("d", ["0", "1", "x", "1"], "'d' is numeric, but holds 'x' in row 2"),
        ("d == 1", ["0", "1", "x", "1"], "'x'.* row 2"),
        ("d", [0, 0, 0, 0], "no events"),
        ("d, unknown=9", [0, 9, 0, 9], "of unknown cause"),
        ("d, unknown=0", [0, 1, 0, 1], "different codes"),
    ],
)
def test_a_status_is_never_guessed(arguments, status, message):
    with pytest.raises(js.DataError, match=message):
        coded(arguments, status)


def test_a_word_that_no_row_has_gets_a_warning():
    with pytest.warns(js.DataWarning, match="No row has 'Alive'"):
        coded("d != 'Alive'", ["alive", "dead"] * 2)


def test_a_model_of_one_event_refuses_two():
    with pytest.raises(js.DataError, match=r"event codes 1, 2.*d == 1"):
        prepare("Surv(t, d) ~ 1", {"t": [1, 2, 3], "d": [0, 1, 2]}, Supports("toy"))


@pytest.mark.parametrize(("time", "message"), [(-1, "negative"), (np.inf, "infinite")])
def test_an_impossible_time_is_refused_by_row(time, message):
    with pytest.raises(js.DataError, match=f"{message}.* row 1 "):
        coded("d", [1, 1, 1, 1], [1, time, 3, 4])


def test_a_row_must_stop_after_it_starts():
    with pytest.raises(js.DataError, match=r"'b' must be later than 'a'.* row 1 "):
        prepared("Surv(a, b, d) ~ 1", {"a": [0, 2], "b": [1, 2], "d": [1, 1]})


def test_open_ends_of_an_interval_mean_left_and_right_censoring():
    data = {"a": [None, 2, 3, 4, 5], "b": [1, None, np.inf, 4, 6]}
    design = prepared("Surv(a, b, type='interval') ~ 1", data).design
    assert design.time[:5].tolist() == [0, 2, 3, 4, 5]
    assert design.upper[:5].tolist() == [1, 2, 3, 4, 6]
    assert design.cause[:5].tolist() == [1, 0, 0, 1, 1]
    with pytest.raises(js.DataError, match="no interval in row 0"):
        prepared("Surv(a, b, type='interval') ~ 1", {"a": [2], "b": [1]})


def distinct(time, tolerance=TIE_TOLERANCE):
    return len(set(prepared("Surv(t) ~ 1", {"t": time}, tie_tolerance=tolerance).design.time))


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_times_that_differ_by_rounding_are_tied_in_any_unit(unit):
    assert distinct(unit * np.array([0.3, 0.3 + 1e-12, 1.0])) == 2


def test_tie_tolerance_can_be_turned_off():
    assert (distinct([0.3, 0.1 + 0.2]), distinct([0.3, 0.1 + 0.2], 0)) == (1, 2)


def test_clock_times_keep_their_precision():
    assert distinct(1.7e9 + np.arange(100)) == 100


def test_a_tiny_interval_keeps_its_length():
    data = {"a": [1e-10, 0, 0], "b": [2e-10, 5, 9], "d": [1, 1, 1]}
    design = prepared("Surv(a, b, d) ~ 1", data, tie_tolerance=TIE_TOLERANCE).design
    assert (design.entry < design.time).all()
