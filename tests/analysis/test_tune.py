"""tune, judged against known derivatives."""

import pickle
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from scipy.interpolate import make_smoothing_spline

import streamsmooth as ss
from benchmarks import oracle, signals

T = np.arange(1000) / 100


def wave(t=T, deriv=0):
    return 2**deriv * np.sin(2 * t + deriv * np.pi / 2)


def noise(size=0.05, count=1000, seed=0):
    return np.random.default_rng(seed).normal(0, size, count)


def miss(estimates, truth):
    return np.sqrt(np.nanmean((estimates - truth)[100:-50] ** 2))


def jittered(count=1000):
    return np.cumsum(np.random.default_rng(1).uniform(0.005, 0.015, count))


@pytest.mark.parametrize(
    ("family", "level", "flaw"),
    [
        (signals.impacts, 0.003, "filtered"),
        (signals.reaching, 0.03, "correlated"),
        (signals.wandering, 0.01, "outliers"),
        (signals.lorenz, 0.05, "uneven"),
    ],
)
def test_is_near_the_best_setting_picked_with_the_truth(family, level, flaw):
    case = signals.measure(family, level, 50, flaw)
    best = oracle.best_errors(case, robust=flaw == "outliers")
    for order, row in ((0, 1), (1, 0), (2, 2)):
        found = ss.tune(case.y, case.t, deriv=order, max_delay=oracle.DELAYS[row])
        error = oracle.errors(found.apply(case.y, case.t)[:, None].repeat(3, axis=1), case)[order]
        assert error < 1.5 * best[row, order]


def test_a_second_derivative_is_better_than_that_of_a_cross_validated_spline():
    y = wave() + noise()
    peer = make_smoothing_spline(T, y)(T, 2)
    assert miss(ss.tune(y, T, deriv=2).apply(y, T), wave(deriv=2)) < 0.5 * miss(peer, wave(deriv=2))


@pytest.mark.parametrize("deriv", [0, 1, 2, 3])
def test_the_expected_errors_are_the_actual_ones(deriv):
    t = np.arange(4000) / 100
    y = wave(t) + noise(count=4000)
    found = ss.tune(y, t, deriv=deriv)
    for choice in found.choices:
        made = ss.from_spec(choice.spec)
        aligned = np.concatenate((made.process(y)[made.delay :], made.flush()))
        actual = np.sqrt(np.mean((aligned - wave(t, deriv))[400:-200] ** 2))
        assert choice.error == pytest.approx(actual, rel=0.45 if choice.delay_samples else 0.15)
    assert found.size == pytest.approx(2**deriv / np.sqrt(2), rel=0.05)
    errors = [choice.error for choice in found.choices]
    assert errors == sorted(errors, reverse=True)
    assert found.choices[0].delay_samples == 0


@pytest.mark.parametrize("correlation", [0, 0.8, -0.5])
def test_measures_the_noise(correlation):
    added = signal.lfilter([1], [1, -correlation], noise(count=3000))
    found = ss.tune(wave(np.arange(3000) / 100) + added, deriv=1)
    assert found.noise == pytest.approx(added.std(), rel=0.1)
    assert found.noise_correlation == pytest.approx(correlation, abs=0.1)
    assert (found.resolution, found.outliers) == (0, 0)


def test_the_steps_of_a_coarse_sensor_are_not_taken_for_signal():
    y = np.round(wave() * 4) / 4
    found = ss.tune(y, T, deriv=1)
    assert found.resolution == pytest.approx(0.25)
    assert found.noise == pytest.approx(0.25 / np.sqrt(12), rel=0.2)
    assert miss(found.apply(y, T), wave(deriv=1)) < 0.1


def test_outliers_lead_to_a_robust_filter():
    y = wave() + noise()
    y[25::50] += 5
    y[326] += 5
    found = ss.tune(y, T, max_delay=20)
    assert "robust=True" in found.spec
    assert (found.outliers, found.noise) == (21, pytest.approx(0.05, rel=0.1))
    assert miss(found.apply(y, T), wave()) < 0.03


def test_sharp_steps_are_neither_outliers_nor_noise():
    truth = np.arange(1000) // 170 % 2 + T
    found = ss.tune(truth + noise(0.002))
    assert found.outliers == 0
    assert miss(found.apply(truth + noise(0.002)), truth) < 0.0025


def test_the_tail_of_impacts_is_not_taken_for_noise_where_it_meets_the_floor():
    case = signals.measure(signals.impacts, 0.03, 20)
    best = oracle.best_errors(case, robust=False)[-1, 1]
    rate = ss.tune(case.y, case.t, deriv=1).apply(case.y, case.t)
    assert oracle.errors(rate[:, None].repeat(2, axis=1), case)[1] < 1.25 * best


def test_a_small_line_is_signal_unless_it_is_fast_and_alone():
    truth = wave() + 0.2 * np.sin(25 * T)
    y = truth + 0.05 * np.sin(200 * T) + noise(0.02)
    assert miss(ss.tune(y, T).apply(y, T), truth) < 0.015


@pytest.mark.parametrize("deriv", [0, 1, 2])
def test_noise_free_data_is_followed(deriv):
    found = ss.tune(wave(), T, deriv=deriv)
    assert found.outliers == 0
    assert miss(found.apply(wave(), T), wave(deriv=deriv)) < 1e-6


@pytest.mark.parametrize(
    ("max_delay", "samples"), [(0, 0), (7, 7), ("70ms", 7), (timedelta(seconds=0.079), 7), ("1ms", 0)]
)
def test_uses_the_delay_that_it_is_allowed(max_delay, samples):
    found = ss.tune(wave() + noise(), T + 1.8e9, deriv=2, max_delay=max_delay)
    made = ss.from_spec(found.spec)
    assert (made.delay, made.dt) == (samples, 0.01)
    assert (found.delay_samples, found.delay_seconds) == (samples, samples / 100)
    assert found.choices[-1].delay_samples > 7


def test_on_uneven_times_no_estimate_is_later_than_a_duration():
    t = jittered()
    y = wave(t) + noise()
    found = ss.tune(y, t, deriv=1, max_delay="0.2s")
    estimates = ss.from_spec(found.spec).estimates(y, t)
    assert 0.15 < (t[-len(estimates.time) :] - estimates.time).max() <= 0.2
    assert_allclose(found.apply(y, t, as_stream=True)[: len(estimates.time)], estimates.values[:, 0])
    assert_allclose(found.apply(y, t)[100 : len(estimates.time)], estimates.values[100:, 0])
    with pytest.raises(ValueError, match="needs t"):
        found.apply(y)


@pytest.mark.parametrize("even", [True, False])
def test_an_outage_does_not_use_up_the_delay(even):
    t = np.delete(T if even else jittered(), np.s_[500:560])
    y = wave(t) + noise(count=len(t))
    found = ss.tune(y, t, deriv=1, max_delay="0.3s")
    made = ss.from_spec(found.spec)
    assert isinstance(made.delay, float)
    assert 0.1 < made.delay <= 0.3
    aligned = found.apply(y, t)
    assert miss(aligned, wave(t, 1)) < 0.1
    for row in range(100, 600, 7):  # what a stream gives when this row is due, also around the outage
        due, stream = t[row] + made.delay, made.fresh()
        arrived = t <= due + 1e-12
        stream.process(y[arrived], t[arrived])
        assert aligned[row] == pytest.approx(stream.step(None, max(due, t[arrived][-1])), abs=1e-9)


def test_apply_takes_other_records_with_or_without_times():
    found = ss.tune(wave() + noise(), T, deriv=1)
    other = wave() + noise(seed=1)
    other[300] = np.nan
    assert_allclose(found.apply(other.tolist()), found.apply(other, T + 1e4), atol=1e-7)
    assert miss(pickle.loads(pickle.dumps(found)).apply(other), wave(deriv=1)) < 0.05
    assert [len(found.apply(other[:count])) for count in (0, 1, 5)] == [0, 1, 5]


def test_a_pickle_of_the_first_release_can_be_printed():
    found = ss.tune(wave()[:100] + noise(count=100))
    kept = "spec delay_samples delay_seconds error size noise noise_correlation resolution outliers choices"
    restored = object.__new__(type(found))
    vars(restored).update({name: vars(found)[name] for name in [*kept.split(), "_needs_times", "_timed"]})
    assert str(restored) == str(found)
    assert "steps=0" in repr(restored)


@pytest.mark.parametrize(("gain", "offset", "unit"), [(1e-150, 0, 1), (1e150, 0, 1e-6), (1, 1e7, 3600)])
def test_units_do_not_matter(gain, offset, unit):
    y = wave() + noise()
    expected = ss.tune(y, T, deriv=1, max_delay=5).apply(y, T)
    found = ss.tune(y * gain + offset, T * unit, deriv=1, max_delay=5)
    assert_allclose(found.apply(y * gain + offset, T * unit) * unit / gain, expected, atol=0.01)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("y", "t"),
    [
        (noise(count=30), None),
        ((-1.0) ** np.arange(200), None),
        (np.arange(200) == 90, None),
        (np.arange(200), None),
        (noise(count=200), np.arange(200) // 4),
        (noise(count=200), np.exp(np.arange(200) / 10)),
        (np.where(np.arange(1000) % 20, np.nan, noise()), None),
    ],
)
def test_odd_records_get_an_answer(y, t):
    found = ss.tune(y, t, deriv=1)
    assert np.isfinite([found.error, found.noise, found.size]).all()
    assert found.apply(y, t).shape == y.shape


def test_warns_when_no_filter_can_follow_the_signal():
    found = ss.tune(wave() + noise(3), T, deriv=2, max_delay=0)
    assert 0.5 < miss(found.apply(wave() + noise(3), T), wave(deriv=2)) / wave(deriv=2).std() < 0.8
    assert "warning         the error is over half of the signal" in str(found)
    assert "as large as the signal" in str(replace(found, error=0.9 * found.size))
    assert "warning" not in str(ss.tune(wave() + noise(), T, deriv=2))


def test_a_long_record_reports_progress():
    t, shares = np.arange(100_000) / 100, []
    y = wave(t) + noise(count=len(t))
    found = ss.tune(y, t, deriv=1, progress=shares.append)
    assert (shares[0], shares[-1]) == (0, 1)
    assert shares == sorted(shares)
    assert len(shares) > 20
    assert found.error == pytest.approx(miss(found.apply(y, t), wave(t, 1)), rel=0.15)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": []}, "too short.*0 usable samples"),
        ({"y": [*range(29), None, np.inf]}, "too short.*29 usable samples, and at least 30"),
        ({"y": [4.5] * 99 + [None]}, r"constant \(every sample is 4.5\)"),
        ({"t": np.zeros(1000)}, "1 different time,"),
        ({"t": T[::-1]}, "must not go back"),
        ({"t": T[1:]}, "one time for each"),
        ({"y": np.ones((50, 2))}, "one series"),
        ({"deriv": 5}, "deriv must be"),
        ({"max_delay": 0.2}, 'whole number of samples, or a duration such as "0.2s"'),
        ({"max_delay": -1}, "whole number of samples"),
        ({"max_delay": "soon"}, "with a unit"),
        ({"max_delay": "1s"}, "no times"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        ss.tune(**{"y": wave(), **arguments})
