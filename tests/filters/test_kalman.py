"""Kalman, against the same model solved for all samples at once."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import streamsmooth as ss
from tests.support.filters import lined_up


def whole_record(t, y, spacing, bandwidth, degree, period=None, damping=0.7, weights=1.0):
    """Each state's mean and variance (samples, degree + 1), by least squares on the model's equations."""
    n, swing = degree + 1, 0.0 if period is None else 2 * np.pi / period
    change = np.eye(n, k=1)
    change[-1, -2:] = -(swing**2), -2 * damping * swing
    drive = bandwidth**-4 + (2 * damping * swing / bandwidth) ** 2 + swing**4
    pushed = np.diag(np.eye(n)[-1]) * drive / bandwidth ** (2 * n - 4)
    rows = np.zeros((len(t) * (n + 1), len(t) * n))
    spacing = np.broadcast_to(spacing, len(t))
    for i, gap in enumerate(np.diff(t)):  # Van Loan's method
        both = linalg.expm(np.block([[-change, pushed], [np.zeros((n, n)), change.T]]) * gap)
        move = both[n:, n:].T
        whiten = np.linalg.inv(np.linalg.cholesky(spacing[i] * move @ both[:n, n:]))
        rows[i * n : (i + 1) * n, i * n : (i + 2) * n] = whiten @ np.hstack([-move, np.eye(n)])
    seen = np.isfinite(y) * np.sqrt(weights)
    rows[-len(t) :, ::n] = np.diag(seen)
    inverse = np.linalg.pinv(rows, rcond=1e-15)
    means = inverse[:, -len(t) :] @ (np.nan_to_num(y) * seen)
    return means.reshape(-1, n), (inverse**2).sum(axis=1).reshape(-1, n)


def recent_spacing(t, y, bandwidth):
    """At each sample, the mean gap between those present so far, fading over five bandwidths."""
    total, gaps, newest, spacing = 0.0, 0.0, t[0], [1e-9]
    for now, value in zip(t[1:], y[1:], strict=True):
        if np.isfinite(value):
            fade = 1 / (1 + (now - newest) / (5 * bandwidth))
            total, gaps, newest = total * fade + now - newest, gaps * fade + 1, now
        spacing.append(total / gaps)
    return spacing


MODELS = [
    {"bandwidth": 3.0, "degree": 2},
    {"bandwidth": 2.0, "degree": 4},
    {"bandwidth": 2.0, "degree": 2, "period": 15.0, "damping": 0.05},
    {"bandwidth": 1.0, "degree": 3, "period": 4.0, "damping": 2.0},
    {"bandwidth": 2.5, "degree": 4, "period": 20.0, "damping": 0.3},
]


@pytest.mark.parametrize("model", MODELS)
def test_equals_the_least_squares_solution_of_its_model(model):
    t = np.arange(40.0)
    y = np.sin(t / 3) + np.random.default_rng(0).normal(0, 0.1, 40)
    orders = tuple(range(model["degree"] + 1))
    made = ss.Kalman(**model, deriv=orders, delay=12, stderr=True)
    made.process(y)
    estimates, errors = np.split(made.flush(), 2, axis=1)
    # The filter learns the spacing from the first gap, so it crosses that one without driving noise.
    means, variances = whole_record(t, y, 1.0, **model)
    assert_allclose(estimates, means[-12:], atol=2e-5)
    assert_allclose(errors / errors[0, 0], np.sqrt(variances[-12:] / variances[-12, 0]), rtol=1e-4)
    assert_allclose(ss.Kalman(**model, deriv=orders).process(y)[-1], means[-1], atol=2e-5)


@pytest.mark.parametrize("model", MODELS)
def test_uses_true_times_and_bridges_missing_samples(model):
    rng = np.random.default_rng(1)
    t = np.cumsum(rng.uniform(0.4, 1.6, 80))
    y = np.sin(t / 6) + rng.normal(0, 0.01, 80)
    y[[60, 70]] = np.nan
    found = lined_up(ss.Kalman(**model, deriv=(0, 1), delay=30), y, t + 1.8e9)
    means, _ = whole_record(t, y, recent_spacing(t, y, model["bandwidth"]), **model)
    assert_allclose(found[49:], means[49:, :2], atol=1e-5)
    present = np.isfinite(y)
    causal = ss.Kalman(**model)
    assert_allclose(causal.fresh().process(y[present], t[present]), causal.process(y, t)[present], atol=1e-7)


@pytest.mark.parametrize(("degree", "period", "exact"), [(2, None, 2), (4, None, 4), (3, 9, 1), (4, 9, 2)])
def test_follows_polynomials_exactly(degree, period, exact):
    t = np.cumsum(np.random.default_rng(2).uniform(0.1, 1, 200))
    curve = np.polynomial.Polynomial(np.ones(exact + 1), domain=[0, 100])
    found = ss.Kalman(2, degree, period=period, deriv=(0, 1)).process(curve(t), t)
    assert_allclose(found[30:], np.column_stack([curve(t), curve.deriv()(t)])[30:], atol=1e-6)


@pytest.mark.parametrize("degree", [2, 4])
@pytest.mark.parametrize("samples", [1, 30, 20_000])
def test_the_bandwidth_means_the_same_at_any_sampling_rate(degree, samples):
    t = np.arange(40 * samples) / samples
    found = lined_up(ss.Kalman("1s", degree, dt=1 / samples), np.sin(t / 3) + 1e6)
    fine = np.arange(4000) / 100
    expected = np.interp(t, fine, ss.Kalman("1s", degree, dt=0.01).process(np.sin(fine / 3) + 1e6))
    assert_allclose(found[t > 15][:-samples], expected[t > 15][:-samples], rtol=0, atol=0.04 / samples + 4e-4)


def test_half_of_a_swing_with_the_period_of_two_pi_bandwidths_passes():
    t = np.arange(3000) / 10
    found = lined_up(ss.Kalman("1s", delay=200, dt=0.1), np.sin(t))
    assert_allclose(found[500:-500], np.sin(t[500:-500]) / 2, atol=1e-3)


def test_only_the_ratios_of_weights_matter():
    rng = np.random.default_rng(3)
    y, weights = rng.normal(size=100), rng.uniform(0.5, 2, 100)
    light, heavy = (ss.Kalman(3, stderr=True).process(y, weights=weights * k) for k in (1e-6, 1e6))
    assert_allclose(light, heavy, rtol=1e-5, atol=1e-5)
    means, _ = whole_record(np.arange(100.0), y, 1 / weights.mean(), 3.0, 2, weights=weights)
    assert light[-1, 0] == pytest.approx(means[-1, 0], abs=0.02)


@pytest.mark.parametrize("delay", [0, 20])
def test_standard_errors_cover_a_signal_that_follows_the_model(delay):
    rng = np.random.default_rng(4)
    fine = np.cumsum(np.cumsum(np.cumsum(rng.normal(0, 0.1**0.5 / 5**3, 200_000)))) * 0.1**2
    truth = np.column_stack([fine, np.gradient(fine, 0.1)])[::10]
    found = lined_up(
        ss.Kalman(5, deriv=(0, 1), delay=delay, stderr=True), truth[:, 0] + rng.normal(size=20_000)
    )
    covered = np.mean(np.abs(found[100:, :2] - truth[100:]) < 1.96 * found[100:, 2:], axis=0)
    assert_allclose(covered, 0.95, atol=0.02)


def test_holds_its_value_in_a_dropout_and_then_gives_none():
    y = np.concatenate([np.random.default_rng(5).normal(20, 0.1, 100), np.full(60, np.nan), [25, 25.1]])
    value, rate = ss.Kalman(5, degree=4, deriv=(0, 1)).process(y).T
    assert np.abs(value[:150] - 20).max() < 1.5
    assert value[130] == value[149]
    assert np.isnan([*value[150:160], *rate[130:]]).all()
    assert_allclose(value[160:], [25, 25.1], atol=1e-4)


def test_samples_that_span_a_sliver_of_the_bandwidth_give_no_rate():
    t = np.repeat(np.arange(10) * 3600.0, 2) + np.tile([0, 0.02], 10)
    assert np.isnan(ss.Kalman("4min", deriv=1).process(np.repeat(np.arange(11) * -0.2, 2)[1:-1], t)).all()


@pytest.mark.parametrize("deriv", [0, 1, 2])
def test_describe_gives_its_response_to_a_tone_and_to_a_ramp(deriv):
    made = ss.Kalman("0.3s", period="3s", damping=0.3, deriv=deriv, delay=2, dt=0.1)
    response, t = ss.describe(made), np.arange(400) / 10
    swing = np.exp(2j * np.pi * response.cutoff * t)
    gain = (made.fresh().process(swing.real)[-1] + 1j * made.fresh().process(swing.imag)[-1]) / swing[-1]
    assert gain == pytest.approx(response.frequency_response(response.cutoff))
    on_ramp = made.fresh().process(t)[-1]
    steady = [1, on_ramp, 1][deriv]
    assert abs(gain) / (2 * np.pi * response.cutoff) ** deriv == pytest.approx(steady / np.sqrt(2))
    if deriv == 2:
        assert np.isnan([response.gain, response.lag, response.overshoot]).all()
        assert f"a steady derivative 1 of 1 comes out as {on_ramp:.4g}" in str(response)


def test_recovers_from_an_overflow():
    assert_allclose(ss.Kalman(2).process([1e308, -1e308, 1e308, *[3.0] * 5])[3:], 3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bandwidth": 0}, "bandwidth must be"),
        ({"degree": 1}, "degree must be a whole number from 2 to 4"),
        ({"deriv": 3}, "deriv"),
        ({"damping": 0.2}, "needs their period"),
        ({"period": "10s", "damping": 0}, "damping must be"),
        ({"period": "10ms"}, "smooths away a period"),
        ({"delay": "2s"}, "delay counts samples"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        ss.Kalman(**{"bandwidth": "1s", **settings})
