import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import curve_fit

import streamsmooth as ss
from streamsmooth.errors import WindowFullError
from streamsmooth.filters.base import snapshots

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
T = np.cumsum(np.round(RNG.uniform(0.5, 1.5, 50) * 1024) / 1024)
NOISE = RNG.normal(size=50)
W = RNG.uniform(0.5, 2, 50)
EPOCH = 1.8e9


def cooling(t, rise, tau, ambient):
    return rise * np.exp(-t / tau) + ambient


COOLING = cooling(T, 60, 15, 20) + 0.01 * NOISE


def test_polynomials_equal_polyfit_on_every_window():
    f = ss.RollingFit("poly2", 12, delay=3, deriv=(0, 1), stderr=True)
    for n in range(1, 51):
        output = f.step(COOLING[n - 1], T[n - 1], W[n - 1])
        window = slice(max(n - 12, 0), n)
        if n < 3:
            assert np.isnan(f.coefficients).all()
        elif n > 3:
            expected = np.poly1d(np.polyfit(T[window], COOLING[window], 2, w=np.sqrt(W[window])))
            assert_allclose(f.coefficients, expected.coefficients, rtol=1e-8)
            assert_allclose(output[:2], [expected(T[n - 4]), expected.deriv()(T[n - 4])], rtol=1e-9)


@pytest.mark.parametrize("robust", ["bisquare", "lar"])
@pytest.mark.parametrize("degree", [0, 1, 4])
def test_robust_polynomials_equal_the_whole_record_fit(robust, degree):
    y = np.where(np.arange(50) % 9 == 0, 30, T / 5) + NOISE
    y[[20, 33]] = np.nan
    f = ss.RollingFit(f"poly{degree}", 21, robust=robust, origin="newest", stderr=True)
    f.process(y[:25], T[:25] + EPOCH, W[:25])
    for n in range(26, 51):
        value, error = f.step(y[n - 1], T[n - 1] + EPOCH, W[n - 1])
        window = slice(n - 21, n)
        whole = ss.fit(
            T[window], y[window], f"poly{degree}", weights=W[window], robust=robust, origin=T[n - 1]
        )
        assert_allclose(f.coefficients, whole.coefficients, atol=1e-7)
        assert_allclose([value, error], [whole.coefficients[-1], whole.stderr[-1]], atol=1e-7)


@pytest.mark.parametrize("robust", ["bisquare", "lar"])
@pytest.mark.parametrize("slope", [0, 0.3])
def test_a10_a_spike_on_an_exact_line_never_shows(robust, slope):
    line = 20 + slope * np.arange(40)
    outputs = ss.RollingFit("poly1", 11, robust=robust).process(np.where(np.arange(40) == 20, 85, line))
    assert_allclose(outputs, line, atol=1e-9)


@pytest.mark.parametrize(("origin", "intercept"), [(0, 1), (10, 21), ("oldest", 4), ("newest", 6)])
def test_the_origin_of_the_coefficients(origin, intercept):
    for model in ("poly1", [lambda t: t, lambda t: 1], lambda t, a, b: a * t + b):
        f = ss.RollingFit(model, 3, origin=origin, dt=0.5)
        assert np.isnan(f.coefficients).all()
        f.process([9, 9, 9, 4, 5, 6])
        assert_allclose(f.coefficients, [2, intercept])


def test_a_function_equals_curve_fit_with_derivatives_and_flush():
    f = ss.RollingFit(cooling, 25, start=[50, 10, 10], delay=2, deriv=(0, 1, 2))
    outputs = np.concatenate([f.process(COOLING, T)[-1:], copy.copy(f).flush()])
    expected = curve_fit(cooling, T[25:], COOLING[25:], [60, 15, 20], xtol=1e-14, ftol=1e-14)[0]
    assert_allclose(f.coefficients, expected, rtol=1e-6)
    assert f.names == ("rise", "tau", "ambient")
    excess, tau = cooling(T[-3:], *expected) - expected[2], expected[1]
    assert_allclose(outputs.T, [excess + expected[2], -excess / tau, excess / tau**2], rtol=1e-6)


@pytest.mark.parametrize("robust", [None, "bisquare", "lar"])
def test_a_named_model_follows_epoch_times(robust):
    f = ss.RollingFit("exp1+offset", "30s", robust=robust, origin="newest", warmup="nan", stderr=True)
    value, error = f.process(COOLING[:40], T[:40] + EPOCH)[-1]
    inside = (T[39] - 30 < T) & (T[39] >= T)
    whole = ss.fit(T[inside], COOLING[inside], "exp1+offset", robust=robust, origin=T[39])
    assert_allclose(f.coefficients, whole.coefficients, rtol=1e-6)
    assert_allclose(
        [value, error], [whole(T[39]), np.sqrt([1, 0, 1] @ whole.covariance @ [1, 0, 1])], rtol=1e-4
    )


def test_each_fit_starts_from_the_last():
    """The frequency drifts far out of reach of `start`."""
    t = np.linspace(0, 10, 60)
    f = ss.RollingFit(lambda t, rate: np.sin(rate * t), 3, start=[1])
    f.process(np.sin(t[:6]), t[:6])
    rates = np.linspace(1, 1.9, 54)
    f.process(np.sin(rates * t[6:]), t[6:])
    assert f.coefficients[0] == pytest.approx(1.9, abs=0.04)


def test_a_wrong_early_solution_is_given_up():
    t = np.arange(100) / 10
    f = ss.RollingFit("sin1", 30)
    f.process(np.where(t < 3, np.sin(2 * t), 3 * np.sin(14 * t + 1)), t)
    assert_allclose(f.coefficients, [3, 14, 1], rtol=1e-8)


def test_a_failed_fit_gives_nan_and_then_recovers():
    f = ss.RollingFit("exp1+offset", 8)
    assert np.isfinite(f.process(COOLING[:12], T[:12])[-1])
    assert np.isnan(f.process([np.nan] * 6 + [20] * 9, T[12:27])[[5, -1]]).all()
    assert np.isnan(f.coefficients).all()
    assert f.process(COOLING[27:40], T[27:40])[-1] == pytest.approx(COOLING[39], abs=0.05)


def test_channels_steps_and_restored_twins_agree():
    y = np.array([COOLING, cooling(T, -10, 8, 5)]).T[:24]
    single = [ss.RollingFit("exp1+offset", 10, delay=1).process(column, T[:24]) for column in y.T]
    f = ss.RollingFit("exp1+offset", 10, delay=1, channels=2)
    head = f.process(y[:15], T[:15])
    for twin in (ss.restore(f.snapshot()), pickle.loads(pickle.dumps(f)), copy.deepcopy(f), f):
        tail = [twin.step(row, t) for row, t in zip(y[15:], T[15:24], strict=True)]
        assert_array_equal(np.concatenate([head, tail]).T, single)
    assert_allclose(f.coefficients[1], [-10, -1 / 8, 5])


def test_a_function_can_be_copied_and_pickled_but_not_put_in_a_snapshot():
    f = ss.RollingFit(cooling, 10, start=[50, 10, 10])
    f.process(COOLING[:12], T[:12])
    twins = [copy.copy(f), copy.deepcopy(f), pickle.loads(pickle.dumps(f))]
    with pytest.raises(ValueError, match="holds no code"):
        f.snapshot()
    expected = f.step(COOLING[12], T[12])
    assert isinstance(expected, float)
    assert [twin.step(COOLING[12], T[12]) for twin in twins] == [expected] * 3
    assert repr(f).startswith("RollingFit(<cooling(x, rise, tau, ambient)>, 10")


def test_forged_snapshots_of_a_nonlinear_fit_are_refused_or_harmless():
    f = ss.RollingFit("exp1", 4, delay=1, stderr=True)
    f.process(COOLING[:12], T[:12])
    spec, state, _ = snapshots.unpack(f.snapshot())
    forged = [state[:cut] for cut in range(len(state))]
    forged += [
        np.where(np.arange(len(state)) == k, x, state) for k in range(len(state)) for x in (0, 1e15, np.nan)
    ]
    refused = 0
    for damaged in forged:
        try:
            g = ss.restore(snapshots.pack(spec, damaged))
            assert g.coefficients.shape == (2,)
            g.process(COOLING[12:13], T[12:13])
            g.flush()
        except ValueError as error:
            refused += "damaged" in str(error)
    assert refused >= len(state)


def test_errors_leave_the_state_untouched():
    def fussy(t, a):
        if t[-1] > 5:
            raise KeyError("the model's own mistake")
        return a + 0 * t

    f = ss.RollingFit(fussy, "10s", max_samples=4)
    f.process([1, 2], [0, 1])
    for error, t in [(KeyError, [2, 6]), (WindowFullError, [2, 3, 4]), (ValueError, [0])]:
        with pytest.raises(error):
            f.process(np.full(len(t), 50), t)
    assert f.step(3, 2) == pytest.approx(2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ss.RollingFit("cubic", 9), "unknown model"),
        (lambda: ss.RollingFit("gauss1", 2), "at least the number of coefficients"),
        (lambda: ss.RollingFit(np.eye(3), 3), "design matrix"),
        (lambda: ss.RollingFit("poly1", 9, robust="huber"), "robust must"),
        (lambda: ss.RollingFit("poly1", 9, origin="middle"), "origin must"),
        (lambda: ss.RollingFit("power1", 9, origin="newest"), "fixed origin"),
        (lambda: ss.RollingFit("exp1", 9, start=[1]), "start needs"),
        (lambda: ss.RollingFit("exp1", 9, deriv=3), "deriv"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
