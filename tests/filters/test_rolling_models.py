"""The compiled fit of the named nonlinear models, against SciPy on formulas that are written out here."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import curve_fit

import streamsmooth as ss
from streamsmooth.testing.bad_sensor import LEVEL, SIGMA, bad_sensor

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
T = np.cumsum(RNG.uniform(0.05, 0.15, 70))
NOISE, W = RNG.normal(0, 0.01, 70), RNG.uniform(0.5, 2, 70)
MODELS = {
    "exp1+offset": (lambda t, a, b, c: a * np.exp(b * t) + c, [9, -0.4, 20]),
    "exp2": (lambda t, a, b, c, d: a * np.exp(b * t) + c * np.exp(d * t), [30, -1.5, 4, 0.1]),
    "gauss1": (lambda t, a, b, c: a * np.exp(-(((t - b) / c) ** 2)), [-5, 4, 1.5]),
    "lorentz2": (
        lambda t, a, b, c, d, e, f: a / (1 + ((t - b) / c) ** 2) + d / (1 + ((t - e) / f) ** 2),
        [3, 2.5, 0.4, 2, 5, 0.7],
    ),
    "sin2+offset": (
        lambda t, a, b, c, d, e, f, g: a * np.sin(b * t + c) + d * np.sin(e * t + f) + g,
        [2, 3, -2, 1, 8, 1, 5],
    ),
    "power2": (lambda t, a, b, c: a * t**b + c, [3, 1.5, -2]),
    "rat12": (lambda t, a, b, c, d: (a * t + b) / (t * t + c * t + d), [8, 3, -6, 12]),
}


@pytest.mark.parametrize("model", MODELS)
def test_coefficients_and_the_standard_error_equal_curve_fit(model):
    formula, truth = MODELS[model]
    y = formula(T, *truth) + NOISE
    f = ss.RollingFit(model, 60, stderr=True, warmup="nan")
    value, error = f.process(y, T, W)[-1]
    expected, covariance = curve_fit(formula, T[10:], y[10:], truth, W[10:] ** -0.5, xtol=1e-14, ftol=1e-14)
    slopes = [formula(T[-1], *(expected + 1e-20j * unit)).imag * 1e20 for unit in np.eye(len(truth))]
    assert_allclose(f.coefficients, expected, rtol=1e-6)
    assert value == pytest.approx(formula(T[-1], *expected), abs=1e-7)
    assert error == pytest.approx(np.sqrt(slopes @ covariance @ slopes), rel=1e-4)


@pytest.mark.parametrize("scale", [2.0**-400, 2.0**400])
def test_the_unit_of_the_values_changes_nothing(scale):
    y = 9 * np.exp(-0.4 * T) + 20 + NOISE
    plain, scaled = (ss.RollingFit("exp1+offset", 30, warmup="nan").process(y * k, T) for k in (1, scale))
    assert_array_equal(scaled / scale, plain)


def test_an_exponential_that_is_nearly_a_line_is_followed():
    line = 20 + 1e4 * np.expm1(T / 1e4)
    assert_allclose(ss.RollingFit("exp1+offset", 30).process(line + NOISE, T)[30:], line[30:], atol=0.03)


@pytest.mark.parametrize("model", ["exp1+offset", "gauss1+offset", "sin1+offset", "rat11"])
def test_a_constant_determines_no_shape(model):
    assert np.isnan(ss.RollingFit(model, 10).process(np.full(14, 20.3), T[:14])).all()


@pytest.mark.parametrize("t", [None, T, np.datetime64("2027-01-01") + (T * 1e9).astype("m8[ns]")])
def test_steps_give_the_bits_of_a_block(t):
    y = np.where(np.arange(70) == 40, np.nan, 9 * np.exp(-0.4 * T) + 20 + NOISE)
    f = ss.RollingFit("exp1+offset", 30, deriv=(0, 1), delay=2)
    expected = f.fresh().process(y, t, W)
    assert np.isfinite(expected[30:]).all()
    assert_array_equal([f.step(y[i], None if t is None else t[i], W[i]) for i in range(70)], expected)


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        *((model, {}) for model in ("exp1", "exp1+offset", "gauss1", "gauss1+offset", "lorentz1", "sin1")),
        *((model, {"delay": 7, "stderr": True}) for model in ("power2", "rat01", "rat22", "exp2", "gauss2")),
        *((model, {"robust": True}) for model in ("exp1+offset", "gauss1+offset")),
        *((model, {"window": "40s"}) for model in ("lorentz1+offset", "gauss2", "sin2+offset")),
        *((model, {"window": "40s", "delay": "center"}) for model in ("exp2", "sin1", "power2")),
    ],
)
def test_a_noisy_level_from_a_bad_sensor_has_a_value_that_is_never_wild(model, settings):
    xs, t, _ = bad_sensor(1, count=500)
    f = ss.RollingFit(model, **{"window": 15} | settings)
    values = np.concatenate([f.estimates(xs, t).values, f.final_estimates().values])[:, 0]
    assert np.nanmax(np.abs(values - LEVEL)) <= 25 * SIGMA
    assert np.isfinite(values).mean() >= 0.8


def test_a_flank_fixes_the_values_of_a_peak_but_not_its_coefficients():
    """The best peak lies ever further off, and its flank tends to the best exponential."""
    y = np.exp(0.1 * T) + 0.002 * (T - 4) ** 2 + NOISE / 10
    f = ss.RollingFit("gauss1", 60, deriv=(0, 1), stderr=True, delay=3, warmup="nan")
    value, rate, error, rate_error = f.process(y, T)[-1]
    a, b = curve_fit(lambda t, a, b: a * np.exp(b * t), T[10:], y[10:], [1, 0.1])[0]
    assert np.isnan(f.coefficients).all()
    assert abs(value - a * np.exp(b * T[-4])) < error < 0.005
    assert abs(rate - a * b * np.exp(b * T[-4])) < rate_error < 0.005
    assert_array_equal(ss.restore(f.snapshot()).flush(), copy.copy(f).flush())
    assert_allclose(f.flush()[:, 0], y[-3:], atol=0.03)


@pytest.mark.parametrize("robust", [None, "bisquare", "lar"])
def test_a_peak_that_follows_a_level_is_found(robust):
    t = np.arange(130.0)
    peak = 20 + 5 * np.exp(-(((t - 110) / 6) ** 2))
    f = ss.RollingFit("gauss1+offset", 40, robust=robust)
    values = f.process(peak + np.random.default_rng(1).normal(0, 0.01, 130), t)
    assert np.isfinite(values[5:90]).mean() >= 0.9
    assert_allclose(values[113 if robust else 10 :], peak[113 if robust else 10 :], atol=0.05)
    assert_allclose(f.coefficients, [5, 110, 6, 20], rtol=0.01)


@pytest.mark.parametrize("model", ["exp1+offset", "lorentz2", "power2", "rat12"])
def test_a_bisquare_fit_equals_that_of_the_whole_window(model):
    formula, truth = MODELS[model]
    y = formula(T, *truth) + NOISE + (np.arange(70) % 17 == 5)
    f = ss.RollingFit(model, 60, robust=True, warmup="nan")
    f.process(y, T, W)
    whole = ss.fit(T[10:], y[10:], model, weights=W[10:], robust=True, start=truth)
    assert_allclose(f.coefficients, whole.coefficients, rtol=1e-6)


def test_a_sine_is_not_followed_at_an_alias_of_its_frequency():
    f = ss.RollingFit("sin1+offset", 60, robust=True)
    f.process(3 + np.sin(np.arange(1, 101) / 7) + np.random.default_rng(0).normal(0, 0.01, 100))
    assert f.coefficients[1] == pytest.approx(1 / 7, rel=0.01)


def sine(t, a, b, c):
    return a * np.sin(b * t + c)


@pytest.mark.parametrize("model", ["sin1", sine])
def test_a_fast_sine_has_derivatives_in_a_long_window(model):
    t = np.arange(70.0)
    y = sine(t, 2, 1.9, 1) + NOISE
    f = ss.RollingFit(model, 60, start=[2, 1.9, 1], deriv=(1, 2), warmup="nan")
    results = f.process(y, t)[59:]
    a, b, c = curve_fit(sine, t[10:], y[10:], [2, 1.9, 1])[0]
    assert np.isfinite(results).all()
    assert_allclose(results[-1], [a * b * np.cos(b * 69 + c), -b * b * sine(69, a, b, c)], rtol=1e-4)


def test_a_clear_curve_over_a_sliver_of_a_duration_has_no_rate():
    t = np.append(0, 3600 + T)
    f = ss.RollingFit("sin1", "30min", deriv=(0, 1))
    value, rate = f.process(sine(t, 2, 1.9, 1) + np.append(0, NOISE), t)[-1]
    assert value == pytest.approx(sine(t[-1], 2, 1.9, 1), abs=0.05)
    assert np.isnan(rate)


@pytest.mark.parametrize("seed", range(6))
def test_peaks_that_rise_out_of_noise_are_followed_at_once(seed):
    """A fit to the noise before them is sound in itself, and no step leads from it to a peak."""
    t = np.arange(1.0, 91)
    peaks = 5 * np.exp(-(((t - 60) / 9) ** 2)) + 3 * np.exp(-(((t - 85) / 8) ** 2))
    values = ss.RollingFit("gauss2", 50).process(peaks + np.random.default_rng(seed).normal(0, 0.03, 90), t)
    assert np.nanmax(np.abs(values - peaks)) < 7 * 0.03


@pytest.mark.parametrize("seed", range(4))
def test_a_robust_exponential_does_not_shoot_up_to_a_spike(seed):
    y = np.random.default_rng(seed).normal(20, 0.1, 110)
    y[30::23] += 5
    assert np.nanmax(np.abs(ss.RollingFit("exp1+offset", 50, robust=True).process(y) - 20)) < 1


def test_too_few_readings_after_an_outage_are_passed_on():
    t, y = [0, 100, 101, 101, 102], [20, 25, 26, 28, None]
    assert_array_equal(ss.RollingFit("gauss1", "40s").process(y, t), [np.nan, 25, 26, 27, np.nan])
    assert_array_equal(
        ss.RollingFit("gauss1", "40s", robust=True).process(y, t), [np.nan, 25, 25.5, 26, np.nan]
    )


def test_a_sine_is_searched_on_a_modest_grid_when_its_stamps_come_in_bursts(monkeypatch):
    sizes, transform = [], np.fft.rfft
    monkeypatch.setattr(np.fft, "rfft", lambda grid, size: sizes.append(size) or transform(grid, size))
    t = np.repeat(np.arange(20.0) ** 1.2, 3) + 1e-6 * np.arange(60)
    f = ss.RollingFit("sin1", 60, warmup="nan")
    f.process(sine(t, 2, 0.7, 1) + NOISE[:60], t)
    assert_allclose(f.coefficients, [2, 0.7, 1], rtol=0.01)
    assert 0 < max(sizes) <= 2**17


def test_a_sine_is_found_across_a_long_outage():
    t = np.arange(60.0) + 30_000 * (np.arange(60) >= 30)
    f = ss.RollingFit("sin1", 60, warmup="nan")
    f.process(sine(t, 2, 2.0, 1) + NOISE[:60], t)
    assert_allclose(f.coefficients[:2], [2, 2], rtol=0.01)
