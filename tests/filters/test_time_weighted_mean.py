import math
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamsmooth as ss


def by_time(window, **settings):
    return ss.MovingAverage(window, weighting="time", **settings)


def exact_mean(x, t, w, start):
    """The integral of the staircase from `start` to the last time, in fractions."""
    area = length = 0
    for value, weight, since, until in zip(x, w, t, t[1:], strict=False):
        if until > start and math.isfinite(value):
            stood = Fraction(weight) * (Fraction(until) - max(Fraction(since), Fraction(start)))
            area, length = area + stood * Fraction(value), length + stood
    return float(area / length) if length else x[-1] if w[-1] else math.nan


def test_r6_a_sensor_that_reports_on_change():
    t = [0, 60, 120, 180, 240, *range(241, 301)]
    watts = [60] * 5 + [3600] * 60
    assert by_time("5min").process(watts, t)[-1] == (60 * 241 + 3600 * 59) / 300 == 756.2
    assert round(ss.MovingAverage("5min").process(watts, t)[-1]) == 3379


def test_the_value_that_stood_at_the_start_counts_however_old_it_is():
    assert by_time("10s").process([4, 8, 0, 0], [0, 9000, 9005, 9010]).tolist() == [4, 4, 6, 4]


def test_a_missing_value_stands_for_nothing():
    outputs = by_time("4s").process([10, None, 30, 30, None, None], [0, 1, 2, 3, 4, 8])
    assert_array_equal(outputs, [10, 10, 10, 20, 70 / 3, np.nan])


def test_of_values_with_one_time_the_last_stands():
    assert by_time("9s").process([1, 2, 3, 0], [0, 0, 0, 1]).tolist() == [1, 2, 3, 3]


def test_rounded_times_do_not_keep_a_spike_in_the_window():
    outputs = by_time("0.3s").process([1e17] + [1] * 30, np.arange(31) * 0.1)
    assert (outputs[4:] == 1).all()


@pytest.mark.parametrize("window", [1, 2, 9, 200, "0.5s", "9s", "200s"])
def test_outputs_equal_the_exact_integral(window):
    rng = np.random.default_rng(0)
    t = 1.8e9 + np.cumsum(rng.exponential(1, 600) * (rng.random(600) > 0.1))
    x, w = np.where(rng.random(600) < 0.1, np.nan, rng.normal(5, 1, 600)), rng.choice([0, 0.5, 1, 3], 600)
    f = by_time(window)
    outputs = f.process(x, t, w)
    for end in [*range(1, 12), *range(12, 601, 21)]:
        start = t[max(end - window, 0)] if isinstance(window, int) else t[end - 1] - f.window
        assert_allclose(outputs[end - 1], exact_mean(x[:end], t[:end], w[:end], start), rtol=1e-14)


@pytest.mark.parametrize("window", [5, "4s"])
def test_the_window_shrinks_from_both_sides_in_a_flush(window):
    f = by_time(window, delay="center")
    assert f.process([0, 1, 2, 4, 8, 16, 32])[-1] == (2 + 4 + 8 + 16) / 4
    assert f.flush().tolist() == [(8 + 16) / 2, 32]


def test_its_response_includes_the_sample_before_the_window():
    assert_allclose(ss.describe('moving("2.5s", weighting="time")').coefficients, [0, 0.4, 0.4, 0.2])


def test_the_spec_names_only_the_new_weighting():
    assert ss.MovingAverage("30s", weighting="samples").spec == 'moving("30s")'
    assert ss.from_spec("moving(5, weighting=time)").spec == 'moving(5, weighting="time")'


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"weighting": "duration"}, "weighting must"),
        ({"weighting": None}, "weighting must"),
        ({"weighting": "time", "stderr": True}, "stderr needs"),
        ({"weighting": "time", "deriv": 1}, "deriv"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        ss.MovingAverage(5, **settings)
