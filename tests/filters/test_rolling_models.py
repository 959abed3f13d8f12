"""The compiled fit of the named nonlinear models, against SciPy on formulas that are written out here."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import curve_fit

import streamsmooth as ss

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
