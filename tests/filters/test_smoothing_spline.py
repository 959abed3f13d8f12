import csaps as peer
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamsmooth as ss
from tests.support.splines import exact_spline

RNG = np.random.default_rng(0)
T = np.cumsum(np.round(RNG.uniform(0.2, 1.5, 60) * 1024) / 1024)
Y = np.sin(T / 3) + RNG.normal(0, 0.2, 60)
ORDERS = (0, 1, 2)


def derivatives(spline, t):
    return np.array([spline(t, nu) for nu in ORDERS]).T


@pytest.mark.parametrize("p", [0, 1e-4, 0.5, 1])
@pytest.mark.parametrize("delay", [0, 1, 7])
def test_equals_the_csaps_package_on_every_prefix(p, delay):
    f, weights = ss.SmoothingSpline(p, delay=delay, deriv=ORDERS), 1 + np.arange(60) % 3
    for n in range(1, 61):
        output = f.step(Y[n - 1], T[n - 1], weights[n - 1])
        if n > max(delay, 1):
            spline = peer.CubicSmoothingSpline(T[:n], Y[:n], weights[:n], p)
            assert_allclose(output, derivatives(spline, T[n - 1 - delay]), rtol=0, atol=1e-9)
    assert_allclose(f.flush(), derivatives(spline, T[60 - delay :]), rtol=0, atol=1e-9)


@pytest.mark.parametrize("setting", [{"p": 0.3}, {"p": 1}, {"bandwidth": "2s"}], ids=str)
@pytest.mark.parametrize("delay", [0, 4])
def test_equals_csaps_with_gaps_repeats_and_epoch_times(setting, delay):
    rng = np.random.default_rng(1)
    t, weights = 1.8e9 + np.round(T), rng.choice([0, 0.5, 1, 1, 3], 60)
    y = np.where((rng.random(60) < 0.15) | (np.arange(60) < 2), np.nan, Y)
    outputs = ss.SmoothingSpline(**setting, delay=delay, deriv=ORDERS).process(y, t, weights)
    for n in range(delay + 1, 61):
        if len(set(t[:n][np.isfinite(y[:n]) & (weights[:n] > 0)])) > 1:
            roughness = 2**4 / np.diff(np.unique(t[:n])) if "bandwidth" in setting else None
            spline = ss.csaps(t[:n], y[:n], setting.get("p", 0.5), weights=weights[:n], roughness=roughness)
            assert_allclose(outputs[n - 1], derivatives(spline, t[n - 1 - delay]), rtol=0, atol=1e-9)


def test_two_first_samples_almost_at_once_leave_no_error():
    t = np.insert(T[:7], 1, T[0] + 1e-13)
    values, slopes = exact_spline(t, Y[:8], 0.2)
    f = ss.SmoothingSpline(0.2, delay=8, deriv=(0, 1))
    f.process(Y[:8], t)
    assert_allclose(f.flush().T, [values, slopes], rtol=0, atol=1e-13)


def test_one_time_gives_the_mean_and_no_slope():
    outputs = ss.SmoothingSpline(0.5, deriv=(0, 1)).process([None, 1, 3, None, 6], [0, 1, 1, 2, 3])
    assert_allclose(outputs, [[np.nan, np.nan], [1, np.nan], [2, np.nan], [2, np.nan], [6, 2]])
    assert_array_equal(np.isnan(ss.SmoothingSpline(warmup="nan").process([1, 2])), [True, False])


def test_a12_bandwidth_does_not_depend_on_the_time_unit():
    expected = ss.SmoothingSpline(bandwidth="3s", delay=5).process(Y, T)
    for bandwidth, t in [(3000, T * 1000), ("3ms", T / 1000), ("3s", T + 1.8e9)]:
        assert_allclose(ss.SmoothingSpline(bandwidth=bandwidth, delay=5).process(Y, t), expected, atol=1e-12)


@pytest.mark.parametrize("dt", [0.1, 0.02])
def test_bandwidth_halves_a_sine_of_that_time_scale_at_any_rate(dt):
    t = np.arange(0, 80, dt)
    smooth = ss.SmoothingSpline(bandwidth=2, delay=round(30 / dt), dt=dt).estimates(np.sin(t / 2))
    settled = smooth.time > 30
    assert_allclose(smooth.values[settled, 0], np.sin(smooth.time[settled] / 2) / 2, atol=1e-3)


def test_the_default_p_is_the_trace_rule_for_dt():
    t = 0.25 * np.arange(60)
    assert ss.SmoothingSpline(dt=0.25).process(Y)[-1] == pytest.approx(peer.CubicSmoothingSpline(t, Y)(t[-1]))


def test_a_long_stream_neither_drifts_nor_grows():
    y, f = np.random.default_rng(2).normal(1000, 1, 500_000), ss.SmoothingSpline(0.01, delay=3)
    f.process(y[:10])
    size = len(f.snapshot())
    last = f.process(y[10:])[-1]
    assert last == pytest.approx(peer.csaps(np.arange(500), y[-500:], [496], smooth=0.01)[0], abs=1e-10)
    assert len(f.snapshot()) == size


def test_an_overflow_does_not_last():
    outputs = ss.SmoothingSpline(0.9).process([1.7e308, -1.7e308, 1.7e308, -1.7e308, *[5.0] * 1000])
    assert outputs[-1] == pytest.approx(5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"p": 2}, "from 0 to 1"),
        ({"p": "gcv"}, "from 0 to 1"),
        ({"p": 0.5, "bandwidth": 1}, "not both"),
        ({"bandwidth": 0}, "bandwidth"),
        ({"bandwidth": "wide"}, "bandwidth"),
        ({"delay": "center"}, "no window"),
        ({"deriv": 3}, "deriv"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        ss.SmoothingSpline(**settings)
