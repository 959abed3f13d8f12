"""Windowed fits against independent least squares, and the rules for durations, warm-up and blocks."""

import math
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal

import streamsmooth as ss
from streamsmooth.errors import WindowFullError
from tests.support.exact import exact_fit, exact_taps


@given(
    seed=st.integers(0, 2**32),
    kind=st.sampled_from(["savgol", "lowess", "loess"]),
    degree=st.integers(0, 6),
    window=st.integers(14, 40),
    delay=st.integers(0, 13),
    gap=st.sampled_from([0, 30, 3000]),
    offset=st.sampled_from([0, 1.8e9]),
)
def test_uneven_weighted_windows_match_exact_least_squares(seed, kind, degree, window, delay, gap, offset):
    rng = np.random.default_rng(seed)
    t = offset + np.cumsum(rng.uniform(0.1, 2, window + 3) + gap * (np.arange(window + 3) == 9))
    xs, weights = rng.normal(100, 1, len(t)), rng.uniform(0.1, 3, len(t))
    xs[5] = np.nan
    degree = {"lowess": 1, "loess": 2}.get(kind, degree)
    orders = tuple(range(min(degree, 2) + 1))
    f = ss.from_spec(f"{kind}({window}, {f'{degree}, ' * (kind == 'savgol')}delay={delay}, deriv={orders})")
    actual = f.process(xs, t, weights)[-1]

    t, xs, weights, at = t[3:], xs[3:], weights[3:] * ~np.isnan(xs[3:]), t[-1 - delay]
    if kind != "savgol":
        weights *= (1 - (np.abs(t - at) / np.abs(t - at).max()) ** 3) ** 3
    expected = [exact_fit(t, np.nan_to_num(xs), degree, at, order, weights) for order in orders]
    assert_allclose(actual, expected, rtol=1e-9, atol=1e-8 if gap else 1e-11)


@pytest.mark.parametrize("channels", [None, 2, 5, 8, 19])
@pytest.mark.parametrize(
    ("window", "degree"), [(1, 0), (2, 0), (7, 2), (31, 4), (45, 0), (64, 0), (170, 1), (401, 0), (402, 3)]
)
def test_blocks_match_exact_coefficients_at_any_length(window, degree, channels):
    taps = np.array(exact_taps(range(window), degree, window - 1), dtype=float)
    for extra in (47, 48, 49, 100, window + 60, 3 * window + 101):
        xs = np.random.default_rng(extra).normal(size=(window + extra, channels or 1)).squeeze()
        out = ss.SavitzkyGolay(window, degree, channels=channels).process(xs)
        assert_allclose(out[window - 1 :], sliding_window_view(xs, window, axis=0) @ taps, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "spec",
    [
        "moving(5)",
        "moving(90, delay=20)",
        "moving(50, warmup='nan')",
        "savgol(301, 3, deriv=(1, 0), delay=40)",
    ],
)
def test_blocks_with_gaps_and_spikes_match_steps(spec):
    xs = np.random.default_rng(0).normal(size=3000)
    xs[[3, 500, 510, 1400, 2990]], xs[2000] = [np.nan, np.inf, np.nan, -np.inf, np.nan], 1e6
    stepper, f = ss.from_spec(spec), ss.from_spec(spec)
    expected = [stepper.step(x) for x in xs]
    assert_allclose(
        np.concatenate([f.process(part) for part in np.split(xs, [7, 1405])]), expected, 1e-9, 1e-10
    )
    assert f.snapshot() == stepper.snapshot()


def test_out_may_be_the_input_or_a_strided_view():
    xs = np.random.default_rng(0).normal(size=500)
    expected, wide = ss.SavitzkyGolay(9).process(xs), np.zeros((500, 2))
    ss.SavitzkyGolay(9).process(xs, out=wide[:, 1])
    assert ss.SavitzkyGolay(9).process(xs, out=xs) is xs
    assert_array_equal(xs, expected)
    assert_array_equal(wide, np.column_stack([np.zeros(500), expected]))


def test_process_takes_whatever_holds_numbers():
    for xs in (range(4), iter(range(4)), np.arange(4, dtype=np.float32), np.arange(4, dtype=">i2")):
        assert ss.MovingAverage(2).process(xs).tolist() == [0, 0.5, 1.5, 2.5]
    assert ss.MovingAverage(2).process(np.ma.array([1, 9, 3], mask=[0, 1, 0])).tolist() == [1, 1, 3]
    stamps = np.array(["2026-03-04T08:00", "2026-03-04T08:01"], dtype="datetime64[m]")
    assert ss.SavitzkyGolay(2, 1, deriv=1).process([0, 120], stamps)[-1] == pytest.approx(2)


def test_a_duration_window_covers_a_half_open_interval():
    rng = np.random.default_rng(4)
    t, xs = np.cumsum(rng.choice([0, 0.25, 0.5, 20], 600, p=[0.2, 0.5, 0.29, 0.01])), rng.normal(size=600)
    expected = [xs[: i + 1][t[: i + 1] > t[i] - 15].mean() for i in range(600)]
    for window in ("15s", "0.25min", "15000 ms", timedelta(seconds=15), np.timedelta64(15, "s")):
        assert_allclose(ss.MovingAverage(window).process(xs, t), expected, atol=1e-14)


@pytest.mark.parametrize("offset", [None, 0, 1.8e9])
def test_rounding_in_the_times_does_not_move_the_edge_of_the_window(offset):
    xs = np.random.default_rng(0).normal(size=500)
    t = None if offset is None else offset + 0.1 * np.arange(500)
    assert_allclose(
        ss.MovingAverage("0.3s", dt=0.1).process(xs, t), ss.MovingAverage(3).process(xs), atol=1e-14
    )


def test_a_duration_delay_describes_that_much_earlier():
    t = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.5, 80))
    f = ss.SavitzkyGolay("4s", delay="1.5s", deriv=(0, 1))
    body, tail = f.estimates(t**2, t), f.final_estimates()
    assert f.delay == 1.5
    assert_array_equal(body.time, t[t >= t[0] + 1.5] - 1.5)
    assert tail.time[-1] == t[-1]
    for time, values, _ in (body, tail):
        assert_allclose(values, np.column_stack([time**2, 2 * time]), atol=1e-10)


@pytest.mark.parametrize("window", [5, "5s"])
def test_the_mean_narrows_towards_the_end_so_that_a_trend_is_kept(window):
    f = ss.MovingAverage(window, delay="center")
    f.process(np.arange(12.0))
    time, values, _ = f.final_estimates()
    assert_array_equal(values[:, 0], time)
    assert time[-1] == 11


@pytest.mark.parametrize("chained", [False, True])
def test_a_full_duration_window_is_refused_and_nothing_changes(chained):
    f = ss.MovingAverage("10s", max_samples=40)
    f = ss.Chain(ss.MovingAverage(1), f) if chained else f
    f.process(np.ones(30), np.zeros(30))
    before = f.snapshot()
    with pytest.raises(WindowFullError, match="max_samples"):
        f.process(np.ones(11), np.ones(11))
    assert f.snapshot() == before
    f.process(np.ones(10), np.ones(10))
    before = f.snapshot()
    with pytest.raises(WindowFullError):
        f.step(1.0, 2.0)
    assert f.snapshot() == before
    assert f.step(12.0, 10.0) == 2


def test_warmup():
    fitting, waiting = ss.MovingAverage(3), ss.MovingAverage(3, warmup="nan")
    assert [(fitting.step(x), fitting.ready) for x in (3, 5, 7)] == [(3, False), (4, False), (5, True)]
    assert_array_equal(waiting.process([3, 5, 7]), [math.nan, math.nan, 5])
    assert_array_equal(ss.MovingAverage("2s", warmup="nan").process([3, 5, 7]), [math.nan, math.nan, 6])


def test_a_lone_sample_at_the_far_end_of_a_tricube_window_still_counts():
    assert_array_equal(ss.Lowess(3).process([4, None, None, None]), [4, 4, 4, math.nan])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ss.SavitzkyGolay(3, 3), "window must be above the degree"),
        (lambda: ss.SavitzkyGolay(99, 41), "degree must be a whole number from 0 to 40"),
        (lambda: ss.SavitzkyGolay(4, delay="center"), "odd window"),
        (lambda: ss.SavitzkyGolay("4s", delay=2), "duration"),
        (lambda: ss.SavitzkyGolay("4s", delay="4s"), "shorter than the window"),
        (lambda: ss.SavitzkyGolay(5, weights=[1, 1]), "weights"),
        (lambda: ss.SavitzkyGolay(3, 1, weights=[1, -1, 1]), "negative"),
        (lambda: ss.SavitzkyGolay(3, weights=[1, 0, 1]), "more entries above 0"),
        (lambda: ss.MovingAverage(10**6, channels=1000), "window times channels"),
        (lambda: ss.Lowess(9, robust="yes"), "robust"),
    ],
)
def test_bad_settings_say_what_is_allowed(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("window", [3, 7, 49, 101, 10_001])
def test_a_block_of_means_is_rounded_as_by_a_division(window):
    counts = np.random.default_rng(window).integers(-(2**36), 2**36, 30_000)
    sums = np.cumsum(np.append(0, counts))
    means = ss.MovingAverage(window).process(counts)[window - 1 :]
    assert (means == (sums[window:] - sums[:-window]) / window).all()


@pytest.mark.parametrize("degree", [4, 5, 8, 12])
@pytest.mark.parametrize("delay", [0, 15])
def test_a_high_degree_equals_the_careful_fit_on_any_spacing(degree, delay):
    """A filter with standard errors always builds its basis point by point."""
    rng = np.random.default_rng(degree)
    steps = [rng.uniform(0.5, 1.5, 300), rng.exponential(1, 300), rng.pareto(1, 300), np.arange(300) % 8 == 0]
    t, x = 1.8e9 + np.cumsum(steps), rng.normal(100, 1, 1200)
    x[rng.random(1200) < 0.05] = np.nan
    quick, careful = (
        ss.SavitzkyGolay(31, degree, delay=delay, deriv=(0, 1, 2), stderr=stderr).process(x, t)[:, :3]
        for stderr in (False, True)
    )
    assert_allclose(quick, careful, rtol=1e-10, atol=1e-11)
