"""tune, on what real sensors do: interference, coarse readings, steps and a few spikes."""

import numpy as np
import pytest
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, ndimage, signal

import streamsmooth as ss
from benchmarks import measured, oracle, signals
from streamsmooth.analysis.tuning import blemishes
from streamsmooth.analysis.tuning.opening import run_settled
from streamsmooth.analysis.tuning.recording import checked_recording
from streamsmooth.analysis.tuning.reference import reference_for
from streamsmooth.analysis.tuning.resolution import resolution_of
from streamsmooth.filters.alignment import aligned

ROWS = np.arange(1000.0)
NOISE = np.random.default_rng(0).normal(size=1000)


def error(found, case, order):
    return oracle.errors(found.apply(case.y, case.t)[:, None].repeat(3, axis=1), case)[order]


def read(folder, name):
    table = np.genfromtxt(folder / "measured" / f"{name}.csv", delimiter=",", names=True)
    return table["value"], table["time"]


@pytest.mark.parametrize(
    "name", ["hand height", "hand angle, second half", "solar energy, first half", "aircraft climb"]
)
def test_is_near_the_best_savgol_on_measured_records(reference_data, name):
    every = [each for record in measured.records(reference_data) for each in (record, *record.parts())]
    _, order, case = next(record for record in every if record.name == name)
    found = ss.tune(case.y, case.t, deriv=order)
    assert error(found, case, order) < 1.5 * oracle.best_savgol(case)[-1, order]


@pytest.mark.parametrize(
    ("name", "rows", "rests"),
    [
        ("hand height", slice(300, 1000), True),
        ("hand angle", slice(100, 1000), True),
        ("hand angle", slice(2500, 3200), False),  # slight turns, over jitter that has no floor
        ("hand height", slice(1725, 2957), False),  # a chance dip lies well before the jitter
    ],
)
def test_a_trackers_jitter_is_no_signal_and_a_record_at_rest_gets_a_warning(
    reference_data, name, rows, rests
):
    record = next(record for record in measured.records(reference_data) if record.name == name)
    _, order, case = record.part(rows)
    found = ss.tune(case.y, case.t, deriv=order)
    assert error(found, case, order) < 1.5 * oracle.best_savgol(case)[-1, order]
    assert ("at rest" in str(found)) == rests


def test_the_expected_error_allows_for_jitter_as_slow_as_the_signal():
    y = np.sin(ROWS / 40) + 0.002 * np.cumsum(NOISE) + 2e-4 * NOISE[::-1]
    y += 0.003 * signal.lfilter([1], [1, -0.7], np.cumsum(np.roll(NOISE, 500)))
    found = ss.tune(y, deriv=1)
    misses = found.apply(y) - np.cos(ROWS / 40) / 40
    assert found.error == pytest.approx(np.sqrt(np.mean(misses[100:-50] ** 2)), rel=0.3)


def test_a_rough_rate_is_followed_in_a_counter_and_named_where_it_is_taken_for_jitter():
    rate = signal.lfilter([1], [1, -0.98], NOISE)
    y = integrate.cumulative_trapezoid(rate, initial=0) + 0.1 * NOISE[::-1]
    found = ss.tune(y, deriv=1)
    assert "taken for the sensor's jitter" in str(found)
    assert (found.apply(y) - rate).std() < 2 * (np.gradient(y) - rate).std()
    counted = y + 30 * ROWS
    assert (ss.tune(counted, deriv=1).apply(counted) - 30 - rate).std() < 0.45  # central differences: 0.36


@pytest.mark.parametrize(
    "y",
    [
        signal.sawtooth(ROWS / 3.77, 0.5) + 0.005 * NOISE,  # harmonics
        integrate.cumulative_trapezoid(np.cumsum(NOISE), initial=0) + 20 * np.sin(0.8 * ROWS),  # a tone
    ],
)
def test_lines_in_a_tail_are_no_jitter(y):
    rate = reference_for(checked_recording(y, None), 1)
    assert np.diff(rate.estimates * rate.scale).std() > 0.8 * np.diff(np.gradient(y)).std()


def reference_error(y, truth, deriv):
    reference = reference_for(checked_recording(y, None), deriv)
    return (reference.estimates * reference.scale - truth)[100:-50].std()


def test_a_rough_signal_is_not_filtered_noise():
    swings = signal.lfilter([1], np.poly([0.9, 0.7]), NOISE) * (1.2 + np.sin(ROWS / 30)) ** 2
    curve = interpolate.CubicSpline(ROWS, swings)
    assert reference_error(swings, curve(ROWS, 1), 1) < 0.5 * curve(ROWS, 1).std()


def test_strong_noise_from_a_sensors_own_filter_is_noise():
    noise = signal.lfilter(*signal.butter(2, 0.1), NOISE)
    assert reference_error(np.sin(ROWS / 60) + 0.15 * noise / noise.std(), np.cos(ROWS / 60) / 60, 1) < 0.003


@pytest.mark.parametrize(("spacing", "share"), [(7, 0.01), (10, 2e-3), (25, 2e-4)])
def test_the_dips_in_the_spectrum_of_an_interpolated_curve_do_not_end_it(spacing, share):
    knots = np.arange(-0.4, 1000 + spacing, spacing)
    curve = interpolate.make_interp_spline(knots, NOISE[: len(knots)])
    assert reference_error(curve(ROWS), curve(ROWS, 1), 1) < share * curve(ROWS, 1).std()
    assert not blemishes.find(ROWS, curve(ROWS), 1e-9, 1)[0].any()


@pytest.mark.parametrize("hold", [8, 15])
def test_the_stairs_of_a_sensor_that_is_read_faster_than_it_updates_are_no_rate(hold):
    updated = np.arange(1000) // hold * hold + hold // 2
    y = np.sin(updated / 40) + 0.003 * NOISE[updated // hold]
    assert (ss.tune(y, deriv=1).apply(y) - np.cos(ROWS / 40) / 40)[100:-50].std() < 0.002


def test_a_slowly_logged_temperature_is_not_a_sensor_at_rest(reference_data):
    path = reference_data / "recordings" / "nab_machine_temperature.csv"
    dense = np.loadtxt(path, delimiter=",", skiprows=1, usecols=1)
    y, rate = (ndimage.gaussian_filter1d(dense, 6, order=order)[:12000:12] * 12**order for order in (0, 1))
    assert reference_error(y + 0.1 * NOISE, rate, 1) < 0.7 * rate.std()


def test_the_last_decimal_of_a_file_does_not_change_the_choice():
    y = 5 * ROWS + 100 * np.sin(ROWS / 50) + signal.lfilter([0.1], np.poly([0.99, 0.6]), NOISE)
    exact, rounded = (reference_for(checked_recording(each, None), 1) for each in (y, y.round(2)))
    assert rounded.resolution > 0
    assert_allclose(rounded.estimates * rounded.scale, exact.estimates * exact.scale, atol=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_the_rate_of_a_noisy_straight_line_gets_a_wide_filter_and_a_fair_error(seed):
    y = 0.01 * ROWS + 0.1 * np.random.default_rng(seed).normal(size=1000)
    found = ss.tune(y, deriv=1)
    of_a_line_over_half = 0.1 * np.sqrt(12 / 500**3)
    assert np.sqrt(np.mean((found.apply(y) - 0.01) ** 2)) < 2 * of_a_line_over_half
    assert found.error < 4 * of_a_line_over_half


def test_a_strong_vibration_with_overtones_is_signal():
    tones = np.array([0.03, 0.5, 1.0, 2.0])[:, None]
    y, rate = [1, 0.3, 0.1, 0.02] @ np.sin(tones * ROWS), [1, 0.3, 0.1, 0.02] @ (tones * np.cos(tones * ROWS))
    assert reference_error(y + 0.01 * NOISE, rate, 1) < 0.3 * rate.std()


def test_the_hum_of_the_mains_is_no_rate():
    hum = 0.018 * np.sin(2.62 * ROWS) + 0.004 * np.sin(1.4 * ROWS) + 0.004 * np.sin(1.9 * ROWS)
    swings = signal.lfilter(*signal.butter(2, 0.02), NOISE[::-1]) * 5
    rate = interpolate.CubicSpline(ROWS, swings)(ROWS, 1)
    assert reference_error(swings + hum + 3e-4 * NOISE, rate, 1) < 0.15 * rate.std()


def test_a_bump_of_noise_that_comes_in_bursts_is_no_signal():
    case = signals.measure(signals.reaching, 0.03, 61, "bursts")
    assert error(ss.tune(case.y, case.t, deriv=2), case, 2) < 2.5 * oracle.best_savgol(case)[-1, 2]


def test_faint_impacts_are_no_jitter():
    case = signals.measure(signals.impacts, 0.003, 3, "bursts")
    assert error(ss.tune(case.y, case.t, deriv=2), case, 2) < 1.25 * oracle.best_savgol(case)[-1, 2]


@pytest.mark.parametrize(("pace", "size"), [(6, 1e-3), (12, 1e-4)])
def test_slight_noise_on_a_smooth_curve_holds_no_outliers(pace, size):
    y = np.sin(ROWS / pace) + size * NOISE
    assert not blemishes.find(ROWS, y, 1e-9, 2)[0].any()
    assert np.flatnonzero(blemishes.find(ROWS, y + 0.3 * (ROWS == 400), 1e-9, 2)[0]).tolist() == [400]


@pytest.mark.parametrize(
    "event",
    [
        np.exp(-(((ROWS - 400.5) / 1.6) ** 2)),  # a brief bump
        np.sin(1.3 * (ROWS - 400)) * np.exp(-(((ROWS - 400) / 5) ** 2)),  # a few quick swings
    ],
)
def test_a_quick_event_is_no_outlier(event):
    y = np.sin(ROWS / 30) + 0.3 * np.sin(ROWS / 4) + event + 0.002 * NOISE
    assert np.flatnonzero(blemishes.find(ROWS, y + (ROWS == 700), 1e-9, 2)[0]).tolist() == [700]


def test_a_faint_line_over_jitter_is_no_acceleration():
    jitter = 1e-6 * np.cumsum(np.cumsum(np.diff(NOISE, prepend=0)))
    y = np.sin(ROWS / 25) + jitter + 2e-4 * np.sin(2.6 * ROWS)
    misses = ss.tune(y, deriv=2).apply(y) + np.sin(ROWS / 25) / 25**2
    assert misses[50:-50].std() < 0.02 / 25**2


def test_a_causal_rate_of_a_swinging_signal_gets_a_kalman_filter_that_beats_every_savgol():
    case = signals.measure(signals.chirp, 0.05, 50)
    found = ss.tune(case.y, case.t, deriv=1, max_delay=0)
    assert found.spec.startswith("kalman(")
    assert error(found, case, 1) < 0.8 * oracle.best_savgol(case)[0, 1]
    assert error(found, case, 1) == pytest.approx(found.error, rel=0.15)


def test_steps_get_the_jump_filter():
    case = signals.stepped("drift", 10, 100, 50)
    found = ss.tune(case.y, case.t, max_delay=0)
    assert found.spec.startswith("jump(")
    assert (found.steps, found.outliers) == (np.count_nonzero(np.abs(np.diff(case.truth[:, 0])) > 5), 0)
    assert error(found, case, 0) < 0.5


@pytest.mark.parametrize(("readings", "every"), [(8000, 1), (50_000, 1), (1500, 10)])
def test_a_long_record_of_refills_gets_the_rate_between_them(readings, every):
    t, rng = np.arange(float(readings)), np.random.default_rng(1)
    y = np.full(readings * every, np.nan)
    y[::every] = 5 * np.sin(t / 150) - 0.1 * t + 80 * (t // 700) + rng.normal(0, 0.2, readings)
    times = np.arange(len(y)) / every
    rate = ss.tune(y, times, deriv=1, max_delay=0).apply(y, times)[::every]
    # A filter that is wide enough to dilute the refills is off by their mean rate, which is 0.11.
    assert np.sqrt(np.mean((rate - (np.cos(t / 150) / 30 - 0.1))[100:] ** 2)) < 0.006


@pytest.mark.parametrize("max_delay", [0, None])
@pytest.mark.parametrize("readings", [5000, 20_000])
def test_an_exact_meter_is_not_smoothed_across_its_resets(readings, max_delay):
    t = np.arange(float(readings))
    y = (10 + 0.08 * t + 4 * np.sin(t / 200) + 2 * np.sin(t / 87 + 1)) % (readings / 54)
    found = ss.tune(y, max_delay=max_delay)
    assert np.abs(found.apply(y, as_stream=True) - y).max() < 1e-3
    assert found.error < 1e-3


@pytest.mark.parametrize("noise", [0, 0.3])
@pytest.mark.parametrize("pace", [0.01, 0.03])
def test_coarse_readings_of_a_slow_level_do_not_hide_its_refills(pace, noise):
    t = np.arange(6000.0)
    level = pace * (900 * ((t + 200) // 900) - t + 160 * np.cos(t / 400))
    y = np.round(level + np.random.default_rng(2).normal(0, noise, len(t)))
    found = ss.tune(y, deriv=1, max_delay=0)
    misses = found.apply(y) + pace * (1 + 0.4 * np.sin(t / 400))
    assert found.steps == 6
    assert np.sqrt(np.mean(misses[600:] ** 2)) < 0.4 * pace  # with the refills in it, the mean rate is 0


@pytest.mark.parametrize("as_empty_rows", [False, True])
def test_what_a_coarse_level_loses_in_an_outage_does_not_hide_its_refills(as_empty_rows):
    t = np.arange(6000.0)
    level = 0.03 * (900 * ((t + 200) // 900) - t + 160 * np.cos(t / 400))
    y = np.round(level + np.random.default_rng(2).normal(0, 0.15, len(t)))
    y[2700:3000] = np.nan
    rows = slice(None) if as_empty_rows else np.isfinite(y)
    found = ss.tune(y[rows], t[rows], deriv=1, max_delay=0)
    misses = found.apply(y[rows], t[rows]) + 0.03 * (1 + 0.4 * np.sin(t[rows] / 400))
    assert found.steps == 6
    assert np.sqrt(np.nanmean(misses[600:] ** 2)) < 0.4 * 0.03


@pytest.mark.parametrize("travel", [30, 300])
def test_a_held_reading_that_mostly_flickers_keeps_its_movement_in_the_rate(travel):
    t = np.arange(0, 6000.0, 25)
    level = travel * (np.tanh((t - 2000) / 40) - np.tanh((t - 4000) / 40))
    y = np.repeat(np.round(level + 0.4 * NOISE[: len(t)]), 25)
    assert ss.tune(y, deriv=1).steps == 0


@pytest.mark.parametrize("holds", [[30], [29, 30], [28, 31, 30, 32, 29]])
def test_a_held_reading_keeps_its_quick_rises_in_the_rate(holds):
    holds = np.resize(holds, 200)
    t = np.cumsum(holds)
    level = sum(10 * (t > start) * np.exp((start - t) / 600) for start in (900, 2400, 3900, 5100))
    assert ss.tune(np.repeat(np.round(level + 0.3 * NOISE[: len(t)]), holds), deriv=1).steps == 0


@pytest.mark.parametrize("pace", [0, 0.005])
def test_a_counter_whose_last_digit_flickers_keeps_its_bursts_in_the_rate(pace):
    rows = np.arange(6000)
    count = 0.3 + np.cumsum(pace + 20.0 * (rows % 1000 == 250))
    y = np.round(count + np.random.default_rng(0).normal(0, 0.1, len(rows)))
    assert np.nansum(ss.tune(y, deriv=1).apply(y)) == pytest.approx(count[-1], rel=0.05)


def slow_counter(burst):
    """It is reset every 1,000 rows, and gains `burst` 250 rows later."""
    rows = np.arange(6000)
    count = np.cumsum((np.random.default_rng(0).random(len(rows)) < 0.015) + burst * (rows % 1000 == 250))
    return count - count[rows // 1000 * 1000]


def test_a_slow_counters_resets_are_left_out_of_its_rate():
    y = slow_counter(0)
    assert ss.tune(y, deriv=1).apply(y)[500:].mean() == pytest.approx(0.015, rel=0.2)


def test_a_slow_counter_with_resets_keeps_its_bursts_in_the_rate():
    y = slow_counter(20)
    rate = ss.tune(y, deriv=1).apply(y)
    assert_allclose(rate.reshape(6, 1000)[:, 200:300].sum(axis=1), 20 + 100 * 0.015, rtol=0.2)


def test_the_rate_of_a_tank_is_the_one_between_refills():
    level = 1000 - 0.4 * ROWS + 300 * (ROWS >= 480) + 0.5 * NOISE
    found = ss.tune(level, deriv=1, max_delay=0)
    assert "1, left out of the rate" in str(found)
    assert_allclose(found.apply(level), -0.4, rtol=0.15)


@pytest.mark.parametrize(
    "y",
    [
        np.cumsum(0.01 + 5 * (ROWS % 100 == 50)),  # a meter with brief draws
        np.sin(ROWS // 20 / 5),  # readings that are held
        np.tanh((ROWS - 500) / 6) + 0.002 * NOISE,  # a quick but smooth edge
        np.abs(ROWS - 500) + 0.002 * NOISE,  # a bend
        np.exp(8 * np.cos(ROWS / 3.772)) / 7.4 + NOISE,  # narrow pulses
    ],
)
def test_what_belongs_to_the_rate_is_no_step(y):
    assert not blemishes.find(ROWS, y, 1e-9, 1)[1].any()


def test_the_steps_of_a_house_stay_sharp(reference_data):
    y, t = read(reference_data, "house_power")
    found = ss.tune(y, t)
    assert np.abs(found.apply(y, t) - y).max() < 0.1
    assert "use the readings as they are" in str(found)


def test_a_few_outliers_are_guarded_against():
    truth = np.sin(ROWS / 50)
    y = truth + 0.05 * NOISE + 0.8 * np.isin(ROWS, [40, 600])
    found = ss.tune(y, deriv=1, max_delay=20)
    assert found.outliers == 2
    assert np.abs(found.apply(y + 100 * (ROWS == 300)) - found.apply(y)).max() < 0.002


@pytest.mark.parametrize("share", [0.05, 0.1])
def test_outliers_that_hide_each_other_are_neither_steps_nor_noise(share):
    rng = np.random.default_rng(5)
    spikes = (rng.random(1000) < share) * rng.choice([-1, 1], 1000) * rng.uniform(1, 3, 1000)
    reference = reference_for(checked_recording(np.sin(ROWS / 40) + 0.05 * NOISE + spikes, None), 0)
    assert (reference.outliers, reference.steps) == (np.count_nonzero(spikes), 0)
    assert reference.noise * reference.scale == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize(
    ("y", "step"),
    [
        (np.round(20 + np.sin(ROWS / 200) + 0.01 * NOISE, 1), 0.1),
        (np.convolve(np.round(20 + ROWS / 800 + 0.015 * NOISE, 1), np.ones(3) / 3, "valid").round(4), 0.1),
        (np.round(13000 + 0.033 * ROWS, 2), 0.01),  # a counter, which never repeats a reading
        (np.round(20.04 + 0.012 * NOISE, 1), 0.1),  # two levels
        (NOISE, 0),
        (ROWS, 0),
        (ROWS // 100 % 2, 0),  # a switch
        (np.repeat([0.0, 200, 500, 100, 400, 0, 300], 100), 0),  # loads
    ],
)
def test_finds_the_step_of_a_coarse_sensor(y, step):
    assert resolution_of(y) == pytest.approx(step, rel=0.02)


def test_finds_the_step_of_a_thermometer_whose_logger_averages(reference_data):
    assert resolution_of(read(reference_data, "room_temperature")[0]) == pytest.approx(0.1, rel=0.05)


@pytest.mark.parametrize(
    ("spec", "rows"),
    [
        ("savgol(21, deriv=1)", 20),
        ("savgol(21, deriv=1, delay=4)", 8),
        ('savgol("20.5s", deriv=1, delay="4s")', 8),
        ('savgol(21, deriv=1, delay="center")', 10),
    ],
)
def test_the_first_estimates_come_from_the_first_full_window(spec, rows):
    y, made = np.concatenate([[np.nan] * 3, NOISE[:60]]), ss.from_spec(spec)
    parabola = Polynomial.fit(ROWS[3:24], y[3:24], 2)
    expected = aligned(made, y, ROWS[:63]).values[:, 0]
    expected[3 : 3 + rows] = parabola.deriv()(ROWS[3 : 3 + rows])
    assert_allclose(run_settled(made, y, ROWS[:63]), expected)


@pytest.mark.parametrize("ends", [[0, 299], [0, 1, 298, 299], [2, 297]])
def test_spikes_at_the_ends_are_left_out_if_the_record_has_others(ends):
    truth = 500 - ROWS[:300] + 300 * (ROWS[:300] >= 150)
    y = truth + NOISE[:300] + 200 * np.isin(ROWS[:300], [*ends, 70])
    assert_allclose(run_settled(ss.Jump(delay=4), y, None), truth, atol=3)
    assert_allclose(run_settled(ss.Jump(deriv=1, delay=4), y, None), -1, atol=0.5)


def test_a_step_at_the_end_stays_if_the_record_has_no_spikes():
    truth = np.repeat([0.0, 300, 100], [150, 149, 1])
    assert_allclose(run_settled(ss.Jump(delay=4), truth + NOISE[:300], None), truth, atol=3)


@pytest.mark.parametrize(
    "spec", ["spline(bandwidth=5)", "kalman(5)", "jump()", "chain(hampel(7), lowess(40, delay=3))"]
)
def test_the_first_estimate_is_not_the_first_sample(spec):
    y = np.concatenate([[2.5], NOISE[:200]])
    settled = run_settled(ss.from_spec(spec), y, None)
    assert abs(settled[0]) < 1.25
    made = ss.from_spec(spec)
    assert_allclose(settled[100:150], made.process(y)[made.delay :][100:150], atol=1e-12)
