"""Faults that users of other smoothing tools have met, each reduced to a small input."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamsmooth as ss

NAN = math.nan


@pytest.fixture(params=["step", "process", "long block"])
def run(request):
    """Each way in; a long block takes the vectorised path, which must agree once the window has passed."""

    def feed(f, xs, t=None):
        if request.param == "step":
            return np.array([f.step(x, None if t is None else t[i]) for i, x in enumerate(xs)])
        if request.param == "process" or t is not None:
            return f.process(xs, t)
        return f.process([*xs, *[0] * 200])[: len(xs)]

    return feed


def test_a1_a_gap_in_a_line_is_bridged(run):
    out = run(ss.SavitzkyGolay(5, 1, deriv=(0, 1)), [0, 1, 2, NAN, 4, 5, 6])
    assert_allclose(out[:, 0], range(7), atol=1e-13)
    assert_allclose(out[:, 1], [NAN, 1, 1, 1, 1, 1, 1], atol=1e-13)


@pytest.mark.parametrize(("window", "degree"), [(201, 8), (101, 20), (40001, 3)])
@pytest.mark.parametrize("delay", [0, "center"])
def test_a2_a_constant_survives_long_windows_and_high_degrees(window, degree, delay):
    f = ss.SavitzkyGolay(window, degree, delay=delay)
    out = [*f.process(np.ones(window + 100))[f.delay :], f.step(1.0), *f.flush()]
    assert_allclose(out, 1, rtol=0, atol=1e-10)


def test_a3_derivatives_have_the_right_sign_and_factorial(run):
    t = np.arange(5) / 2
    assert_allclose(run(ss.SavitzkyGolay(5, deriv=(0, 1, 2), dt=0.5), t**2)[-1], [4, 4, 2], atol=1e-12)
    assert_allclose(run(ss.SavitzkyGolay(5, deriv=(0, 1, 2)), t**2, t)[-1], [4, 4, 2], atol=1e-12)


@pytest.mark.parametrize("offset", [0, 1.8e9])
def test_a4_uneven_and_large_times(run, offset):
    t = np.array([0.0, 1, 2, 12, 22])
    assert_allclose(run(ss.SavitzkyGolay(5, deriv=(0, 1)), 3 * t, t + offset)[-1], [66, 3], atol=1e-12)


@pytest.mark.parametrize(
    ("window", "xs", "ending"),
    [
        pytest.param(2, [1e17, 1, 1, 1], [1, 1], id="a5 a spike leaves no trace"),
        pytest.param(2, [1.9, 0.3, 0, 0, 0], [0, 0], id="a6 zero is zero"),
        pytest.param(2, [1, math.inf, 2, 3, 4], [1, 1, 2, 2.5, 3.5], id="a7 infinity is missing"),
        pytest.param(3, [20, 20, NAN, NAN, NAN], [20, 20, 20, 20, NAN], id="a8 a dead sensor looks dead"),
        pytest.param(49, [1e17] + [1] * 200, [1] * 152, id="a5 with a long window"),
    ],
)
def test_the_mean_is_exact(run, window, xs, ending):
    assert_array_equal(run(ss.MovingAverage(window), xs)[-len(ending) :], ending)
    assert_array_equal(run(ss.MovingAverage(window), xs, range(len(xs)))[-len(ending) :], ending)


def test_a9_a_delayed_output_carries_the_time_that_it_describes():
    f = ss.SavitzkyGolay(5, delay="center")
    outputs = [(f.step(x, t), f.time, t) for t, x in enumerate([0, 1, 2, 3, 2, 1, 0])]
    assert max(outputs[2:])[1:] == (3, 5)


@pytest.mark.parametrize("kind", [ss.Lowess, ss.Loess])
@pytest.mark.parametrize("window", [5, 7, 15])
@pytest.mark.parametrize("delay", [0, "center"])
def test_a10_zero_residual_scale(kind, window, delay):
    f = kind(window, robust=True, delay=delay)
    line = 0.1 * np.arange(40) + 3
    for xs, expected in ((line, line), ([20, 20, 20, 85, 20, 20, 20], [20] * 7)):
        assert_allclose([*f.process(xs)[f.delay :], *f.flush()], expected, rtol=0, atol=1e-12)


def test_a11_tied_times_both_count(run):
    assert_allclose(run(ss.SavitzkyGolay(4, 1, deriv=1), [0, 1, 3, 4], [0, 1, 1, 2])[-1], 2)


@pytest.mark.parametrize("spec", ["savgol(3, 1", "lowess(3", "loess(3", "loess(3, robust=True"])
def test_a11_a_window_with_one_time_has_a_mean_and_no_slope(run, spec):
    f = ss.from_spec(spec + ", deriv=(0, 1))")
    assert_allclose(run(f, [9, 1, 2, 3], [0, 5, 5, 5])[-1], [2, NAN])
