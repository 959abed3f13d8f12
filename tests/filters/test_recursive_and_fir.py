"""Exponential, One Euro, Butterworth and FIR against SciPy, pandas and closed forms."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import streamsmooth as ss

RNG = np.random.default_rng(7)
XS = 20 + RNG.normal(size=400)
T = np.cumsum(RNG.uniform(0.005, 0.015, 400))
every_recursive = pytest.mark.parametrize(
    "spec", ['exponential(tau="2s")', "oneeuro(0.08, 0.01)", "butterworth(0.1)", "butterworth(0.1, 5)"]
)


@pytest.mark.parametrize("t", [None, T])
@pytest.mark.parametrize("alpha", [0.01, 0.3, 0.9, 1])
def test_exponential_alpha_matches_pandas_whatever_the_times(alpha, t):
    expected = pd.Series(XS).ewm(alpha=alpha, adjust=False).mean()
    assert_allclose(ss.Exponential(alpha).process(XS, t), expected, rtol=1e-13)


def test_exponential_in_time_is_the_exact_response_of_a_first_order_lag():
    xs = np.where(np.arange(400) % 7 == 3, np.nan, np.arange(400) > 0)
    actual, present = ss.Exponential(tau="0.8s").process(xs, T), np.isfinite(xs)
    assert_allclose(actual[present], 1 - np.exp((T[0] - T[present]) / 0.8), atol=1e-13)
    expected = pd.Series(XS).ewm(halflife=20, adjust=False).mean()
    assert_allclose(ss.Exponential(halflife=2, dt=0.1).process(XS), expected, rtol=1e-13)


def test_exponential_weights_give_the_ratio_of_two_averages():
    weights = RNG.uniform(0.1, 5, 400)
    top, bottom = (pd.Series(v).ewm(alpha=0.2, adjust=False).mean() for v in (weights * XS, weights))
    assert_allclose(ss.Exponential(0.2).process(XS, weights=weights), top / bottom, rtol=1e-13)


@pytest.mark.parametrize(("min_cutoff", "beta", "d_cutoff"), [(1, 0, 1), (0.5, 2, 3), (30, 0.1, 1)])
def test_one_euro_follows_its_definition(min_cutoff, beta, d_cutoff):
    def blend(old, new, cutoff, gap):
        alpha = 1 / (1 + 1 / (2 * math.pi * cutoff) / gap)
        return alpha * new + (1 - alpha) * old

    expected, speed = [XS[0]], 0
    for x, gap in zip(XS[1:], np.diff(T), strict=True):
        speed = blend(speed, (x - expected[-1]) / gap, d_cutoff, gap)
        expected.append(blend(expected[-1], x, min_cutoff + beta * abs(speed), gap))
    assert_allclose(ss.OneEuro(min_cutoff, beta, d_cutoff).process(XS, T), expected, rtol=1e-13)


def scipy_butterworth(xs, cutoff, order, btype="lowpass"):
    sections = signal.butter(order, cutoff, btype, fs=100, output="sos")
    return signal.sosfilt(sections, xs, zi=signal.sosfilt_zi(sections) * xs[0])[0]


@pytest.mark.parametrize("btype", ["lowpass", "highpass"])
@pytest.mark.parametrize("order", [1, 2, 3, 8, 20])
@pytest.mark.parametrize("cutoff", [0.5, 10, 45])
def test_butterworth_matches_scipy_with_and_without_times(cutoff, order, btype):
    expected = scipy_butterworth(XS, cutoff, order, btype)
    assert_allclose(ss.Butterworth(cutoff, order, btype=btype, dt=0.01).process(XS), expected, atol=1e-9)
    timed = ss.Butterworth(cutoff, order, btype=btype, dt=0.001).process(XS, np.arange(400) / 100)
    assert_allclose(timed, expected, atol=1e-9)


@pytest.mark.parametrize("t", [None, np.arange(400) / 100])
def test_butterworth_bridges_missing_samples_with_a_line(t):
    present = ~np.isin(np.arange(400), [5, 50, 51, 52, 53, 54, 55, 300])
    bridged = np.interp(np.arange(400), np.flatnonzero(present), XS[present])
    actual = ss.Butterworth(10, 4, dt=0.01).process(np.where(present, XS, np.nan), t)
    assert_allclose(actual[present], scipy_butterworth(bridged, 10, 4)[present], atol=1e-10)


def test_butterworth_at_a_millionth_of_the_sampling_rate_is_the_analogue_filter():
    angle = 2 * math.pi * 1e-6 * (np.arange(1_000_000) - 0.5) / math.sqrt(2)
    expected = 1 - np.exp(-angle) * (np.cos(angle) + np.sin(angle))
    assert_allclose(ss.Butterworth(1e-6).process(angle > 0), expected, atol=1e-10)


def test_butterworth_on_uneven_times_is_near_the_analogue_filter_even_across_a_long_gap():
    t = np.concatenate([T[:200], T[200:] + 0.6])
    fine = np.linspace(t[0], t[-1], 20_000)
    analogue = signal.butter(4, 2 * math.pi, analog=True)
    expected = np.interp(t, fine, signal.lsim(analogue, np.interp(fine, t, XS - XS[0]), fine - t[0])[1])
    assert_allclose(ss.Butterworth(1, 4, dt=0.01).process(XS, t) - XS[0], expected, atol=0.05)


@every_recursive
def test_wild_spacing_is_stable_and_a_constant_is_exact(spec):
    rng = np.random.default_rng(8)
    t = np.cumsum(10 ** rng.uniform(-6, 2, 20_000))
    assert abs(ss.from_spec(spec).process(rng.uniform(-1, 1, 20_000), t)).max() < 3
    assert_array_equal(ss.from_spec(spec).process(np.full(20_000, 1013.1), t), 1013.1)


@every_recursive
def test_samples_at_one_time_count_as_their_mean(spec):
    actual = ss.from_spec(spec).process(XS, np.arange(400) // 2)[1::2]
    assert_allclose(actual, ss.from_spec(spec).process(XS.reshape(-1, 2).mean(axis=1)), rtol=1e-13)


@every_recursive
def test_a8_a_short_gap_is_held_but_a_dead_sensor_does_not_look_alive(spec):
    out = ss.from_spec(spec).process([None, *XS[:20], *[None] * 5000, -5])
    assert np.isnan(out[0])
    assert_array_equal(out[21:25], out[20])
    assert np.isnan(out[60:-1]).all()
    assert out[-1] == pytest.approx(-5, abs=0.01)


@every_recursive
def test_an_overflow_does_not_last(spec):
    out = ss.from_spec(spec).process([1.7e308, -1.7e308, 1.7e308, -1.7e308, *[1.0] * 8000])
    assert not np.isinf(out).any()
    assert out[-1] == pytest.approx(1)


def test_warm_up_lasts_five_time_constants():
    estimates = ss.Exponential(tau="2s", warmup="nan").estimates(np.ones(20))
    assert_array_equal(estimates.ready, np.arange(20) >= 10)
    assert_array_equal(np.isfinite(estimates.values[:, 0]), estimates.ready)


@pytest.mark.parametrize("t", [None, T])
@pytest.mark.parametrize("count", [1, 2, 9, 101])
def test_fir_matches_lfilter(count, t):
    taps = np.random.default_rng(count).normal(size=count)
    expected = signal.lfilter(taps, 1, XS)[count - 1 :]
    assert_allclose(ss.FIR(taps).process(XS, t)[count - 1 :], expected, atol=1e-11)


def test_fir_fills_gaps_and_ends_with_the_mean_weighted_by_its_taps():
    taps, xs = np.array([-1, 4, 6, 3, -2]), np.where(XS > 21, np.nan, XS)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(xs, 2, constant_values=np.nan), 5)[:, ::-1]
    means = np.ma.average(np.ma.masked_invalid(windows), 1, abs(taps), keepdims=True)
    f = ss.FIR(taps, delay="center")
    assert_allclose([*f.process(xs)[2:], *f.flush()], np.where(np.isnan(windows), means, windows) @ taps)


def test_fir_with_equal_taps_is_the_moving_average():
    xs, weights = np.where(XS > 20, np.nan, XS), RNG.uniform(0, 2, 400)
    expected = ss.MovingAverage(4).process(xs, weights=weights)
    assert np.isnan(expected).any()
    assert_allclose(ss.FIR([0.25] * 4).process(xs, weights=weights), expected)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("exponential", "one of alpha, tau and halflife"),
        ("exponential(0.1, tau=3)", "one of alpha"),
        ('exponential("30s")', 'tau="30s"'),
        ("exponential(0)", "alpha"),
        ("exponential(30)", "tau=30"),
        ('exponential(tau="0s")', "tau"),
        ('exponential(halflife="soon")', "halflife"),
        ("oneeuro(0)", "min_cutoff"),
        ("oneeuro(1, -1)", "beta"),
        ("oneeuro(d_cutoff=0)", "d_cutoff"),
        ("butterworth(0.5)", "Set dt"),
        ("butterworth(-1)", "cutoff"),
        ("butterworth(0.1, 0)", "order"),
        ('butterworth(0.1, btype="bandpass")', "btype"),
        *[(f"fir({taps})", "taps") for taps in ("[]", "5", "[0, 0]", "[1, None]", "['a']", "[[1], [2, 3]]")],
        ("fir([1, 1], delay=2)", "delay"),
    ],
)
def test_bad_settings_say_what_to_give(spec, message):
    with pytest.raises(ValueError, match=message):
        ss.from_spec(spec)
