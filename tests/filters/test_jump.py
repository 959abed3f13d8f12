"""Jump, on steps, spikes, ramps and coarse sensors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamsmooth as ss
from tests.support.filters import lined_up


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def stairs(size, count=2000, every=100):
    return size * np.cumsum(np.random.default_rng(9).choice([-1, 1], count // every)).repeat(every)


def rms(errors):
    return np.sqrt(np.mean(errors[100:] ** 2))


@pytest.mark.parametrize("size", [10, 1000])
@pytest.mark.parametrize("slope", [0, 0.3])
def test_has_under_half_the_error_of_the_best_fixed_filter_on_steps(size, slope):
    truth = stairs(size) + slope * np.arange(2000)
    y = truth + noise(2000)
    fixed = [ss.Exponential(gain) for gain in np.geomspace(0.05, 1, 12)]
    fixed += [ss.SavitzkyGolay(window, degree) for window in (3, 5, 9, 17) for degree in (0, 1, 2)]
    assert rms(ss.Jump().process(y) - truth) < 0.5 * min(rms(f.process(y) - truth) for f in fixed)


@pytest.mark.parametrize("delay", [0, 5])
@pytest.mark.parametrize(("per_day", "size", "tolerance"), [(1, 0, 1e-9), (24, 0, 1e-9), (24, 0.5, 0.15)])
def test_a_tank_drains_at_a_steady_rate_through_its_refill(per_day, size, tolerance, delay):
    days = np.arange(40 * per_day) / per_day
    level = 1000 - 10 * days + 500 * (days >= 20)
    found = lined_up(
        ss.Jump(deriv=(0, 1), delay=delay), level + size * noise(len(days)), 1.8e9 + 86400 * days
    )
    assert_allclose(found[2 * per_day :, 1] * 86400, -10, rtol=tolerance)
    assert_allclose(found[:, 0], level, rtol=0, atol=3 * size + 1e-9)


def test_a_refill_that_takes_three_samples_or_hides_in_an_outage_is_a_step_too():
    t = np.arange(300.0)
    y = np.interp(t, [99, 102], [0, 500]) + 500 * (t > 200) - t + 0.1 * noise(300)
    kept = (t < 190) | (t > 230)
    assert_allclose(ss.Jump(deriv=1).process(y[kept], t[kept])[30:], -1, atol=0.05)


@pytest.mark.parametrize("spike", [[65], [-65], [65, 65], [65, -30, 200], [30, 60, 90]])
@pytest.mark.parametrize("size", [0, 0.1])
def test_a_spike_leaves_no_trace_and_never_shows_with_a_delay(spike, size):
    truth = 20 + 0.01 * np.arange(200)
    y = truth + size * noise(200)
    y[120 : 120 + len(spike)] += spike
    after = slice(120 + len(spike), None)
    assert_allclose(ss.Jump().process(y)[after], truth[after], atol=size + 1e-9)
    assert_allclose(lined_up(ss.Jump(delay=len(spike)), y)[50:], truth[50:], atol=size + 1e-9)


def test_a_clean_square_wave_passes_unchanged():
    y = np.arange(600) // 15 % 2 * 5.0
    assert_array_equal(ss.Jump().process(y), y)


@pytest.mark.parametrize("slope", [0.5, 3, 50])
def test_a_ramp_that_starts_suddenly_is_not_a_row_of_steps(slope):
    truth = slope * np.clip(np.arange(600) - 200, 0, 200)
    value, rate = ss.Jump(deriv=(0, 1)).process(truth + noise(600)).T
    assert np.abs(value - truth).max() < 5
    assert_allclose(rate[250:400], slope, atol=0.2)
    assert np.sqrt(np.mean(rate[450:] ** 2)) < 0.1


def test_between_steps_a_given_bandwidth_makes_it_the_smoothing_spline():
    y = np.sin(np.arange(200) / 30) + 0.1 * noise(200)
    settings = {"bandwidth": "4s", "deriv": (0, 1), "delay": 7}
    found, spline = lined_up(ss.Jump(noise=5, **settings), y), lined_up(ss.SmoothingSpline(**settings), y)
    assert_allclose(found, spline, atol=1e-9)


def test_a_delay_dates_a_small_step_back_to_where_it_began():
    truth = stairs(3, 4000, 200)
    assert rms(lined_up(ss.Jump(delay=20), truth + noise(4000)) - truth) < 0.35


@pytest.mark.parametrize(("before", "after"), [(1, 30), (30, 1), (0, 1)])
def test_learns_a_change_in_the_noise(before, after):
    y = 20 + noise(1200) * np.repeat([before, after], 600)
    y[900:] += 15 * after
    value = ss.Jump().process(y)
    assert np.std(value[700:900]) < 0.4 * after
    assert value[900] == y[900]


def test_a_step_among_the_first_samples_does_not_spoil_the_noise():
    truth = np.repeat([0, 5000, 5020], [2, 58, 40])
    assert np.abs(ss.Jump().process(truth + noise(100)) - truth)[40:].max() < 3


@pytest.mark.parametrize("size", [0, 1])
@pytest.mark.parametrize("at", range(5))
def test_a_spike_or_a_step_before_the_noise_is_known_is_gone_when_the_filter_is_ready(at, size):
    rows = np.arange(60)
    for blemish, lasts in ((rows == at, 0), (rows >= at, 1)):
        y = 1000 - 10 * rows + 500 * blemish + size * noise(60, at)
        for delay in (0, 4):
            value, rate = lined_up(ss.Jump(deriv=(0, 1), delay=delay), y)[10:].T
            assert_allclose(value, 1000 - 10 * rows[10:] + 500 * lasts, rtol=0, atol=3 * size + 1e-9)
            assert_allclose(rate, -10, rtol=0, atol=1.5 * size + 1e-9)


@pytest.mark.parametrize("at", range(3))
def test_a_delay_keeps_a_spike_or_a_step_in_the_first_samples_out_of_their_rate(at):
    rows = np.arange(60)
    for blemish in (rows == at, rows >= at, np.isin(rows, [at, at + 1])):
        y = 1000 - 10 * rows + 500 * blemish + noise(60, at)
        value, rate = lined_up(ss.Jump(deriv=(0, 1), delay=20), y).T
        assert_allclose(rate, -10, atol=0.5)
        assert_allclose(value, y, atol=4)


def test_the_rare_blips_of_a_switch_do_not_add_up_to_a_coarse_sensor():
    y = 2000.0 * np.tile(np.repeat([0, 1, 0, 1, 0, 1], [30, 20, 40, 25, 30, 2]), 15)
    assert_allclose(ss.Jump().process(y), y, atol=1e-9)


def test_the_stairs_of_a_coarse_sensor_keep_their_slope():
    rate = ss.Jump(deriv=1).process(np.round(20 + 0.005 * np.arange(3000), 1))
    assert rate[200:].mean() == pytest.approx(0.005, rel=0.15)


def test_the_flicker_of_a_coarse_sensor_is_smoothed():
    y = np.round(20.02 + 0.025 * noise(2000), 1)
    assert np.std(ss.Jump().process(y)[200:]) < 0.3 * np.std(y)


def test_is_close_to_the_best_fixed_filter_on_a_sine():
    truth = 20 * np.sin(np.arange(2000) / 30)
    y = truth + noise(2000)
    fixed = [ss.SavitzkyGolay(window, degree) for window in (9, 14, 20, 30, 45, 70) for degree in (1, 2, 3)]
    assert rms(ss.Jump().process(y) - truth) < 1.35 * min(rms(f.process(y) - truth) for f in fixed)


@pytest.mark.parametrize("delay", [0, 10])
def test_standard_errors_cover_the_truth(delay):
    truth = stairs(20, 10_000)
    value, error = lined_up(ss.Jump(stderr=True, delay=delay), truth + noise(10_000)).T
    assert 0.93 < np.mean(np.abs(value - truth) < 1.96 * error) < 0.995


@pytest.mark.parametrize(("gain", "offset", "unit"), [(1e-100, 0, 1e-9), (1e100, 0, 86400), (1, 1e8, 1)])
def test_units_do_not_matter(gain, offset, unit):
    y = stairs(10, 600) + noise(600)
    expected = ss.Jump(deriv=(0, 1), delay=3).process(y)
    found = ss.Jump(deriv=(0, 1), delay=3, dt=unit).process(y * gain + offset)
    assert_allclose((found - [offset, 0]) / gain * [1, unit], expected, atol=1e-4)


def test_a_dead_sensor_does_not_look_alive():
    value = ss.Jump().process([*(20 + 0.1 * noise(100)), *[None] * 60, 25])
    assert np.abs(value[:150] - 20).max() < 0.5
    assert np.isnan(value[150:160]).all()
    assert value[-1] == pytest.approx(25, abs=0.1)


def test_describe_refuses_it():
    with pytest.raises(ValueError, match="not linear"):
        ss.describe("jump()")


def test_recovers_from_an_overflow():
    assert_allclose(ss.Jump().process([1e308, -1e308, 1e308, *[3.0] * 5])[3:], 3)


@pytest.mark.parametrize(
    ("name", "value"), [("noise", 0), ("threshold", 1), ("bandwidth", "soon"), ("deriv", 2), ("delay", "2s")]
)
def test_mistakes_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        ss.Jump(**{name: value})
