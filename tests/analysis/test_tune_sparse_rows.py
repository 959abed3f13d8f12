"""tune, where rows outnumber readings: a column of a merged table, or a log with resent rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamsmooth as ss
from streamsmooth.analysis.tuning.recording import checked_recording, repeated_rows
from streamsmooth.analysis.tuning.reference import reference_for
from streamsmooth.cli.plots import draw_samples

COUNT = 800
RNG = np.random.default_rng(3)
NOISE, SOME_TWICE = RNG.normal(size=COUNT), 1 + (RNG.random(COUNT) < 0.3)
EVEN, UNEVEN = np.arange(COUNT) / 5, np.cumsum(RNG.uniform(0.02, 0.38, COUNT))
SPIKES = np.where(np.arange(COUNT) % 53 == 30, 3.0, 0)


def swinging(t, deriv=0):
    return sum(a * w**deriv * np.sin(w * t + deriv * np.pi / 2) for a, w in ((1, 0.25), (0.5, 0.43)))


def repeated(copies):
    """A way to add rows. It gives values, times, and the row that ends each reading."""
    copies = np.broadcast_to(copies, COUNT)
    return lambda y, t: (np.repeat(y, copies), np.repeat(t, copies), np.cumsum(copies) - 1)


def among_empty_rows(every):
    def spread(y, t):
        rows = np.arange(COUNT) * every
        values = np.full(rows[-1] + 1, np.nan)
        values[rows] = y
        return values, np.interp(np.arange(len(values)), rows, t), rows

    return spread


def causal_error(y, t, rows, deriv):
    found = ss.tune(y, t, deriv=deriv, max_delay=0)
    misses = found.apply(y, t, as_stream=True)[rows] - swinging(t[rows], deriv)
    return np.sqrt(np.mean(misses[COUNT // 10 :] ** 2))


@pytest.mark.parametrize("t", [3 * EVEN, 3 * UNEVEN], ids=["even", "uneven"])
@pytest.mark.parametrize("add_rows", [repeated(2), repeated(4), among_empty_rows(2), among_empty_rows(5)])
def test_a_precise_sensors_rate_is_as_good_as_from_its_readings_alone(t, add_rows):
    y = swinging(t) + 1e-3 * NOISE
    assert causal_error(*add_rows(y, t), 1) < 1.2 * causal_error(y, t, slice(None), 1)


@pytest.mark.parametrize("add_rows", [repeated(2), repeated(5), among_empty_rows(20)])
def test_outliers_are_still_rejected(add_rows):
    y = swinging(EVEN) + 0.03 * NOISE + SPIKES
    assert causal_error(*add_rows(y, EVEN), 0) < 0.03  # one spike let through at a tenth would add 0.01


@pytest.mark.parametrize("copies", [2, SOME_TWICE], ids=["all", "some"])
def test_repeats_change_neither_the_noise_nor_the_count_of_outliers(copies):
    found = ss.tune(*repeated(copies)(swinging(EVEN) + 0.03 * NOISE + SPIKES, EVEN)[:2])
    assert found.noise == pytest.approx(0.03, rel=0.1)
    assert found.outliers == np.count_nonzero(SPIKES)


@pytest.mark.parametrize("copies", [2, SOME_TWICE], ids=["all", "some"])
def test_repeats_do_not_hide_a_meters_corners(copies):
    changes = UNEVEN[50::100]
    y = np.maximum(UNEVEN[:, None] - changes, 0).sum(axis=1) + UNEVEN
    record = checked_recording(*repeated(copies)(y, UNEVEN)[:2])
    reference = reference_for(record, 1)
    rate = 1 + (record.times[:, None] > changes).sum(axis=1)
    assert_allclose(reference.estimates * reference.scale / record.step, rate, atol=1e-3)


def test_an_empty_row_may_stand_between_a_reading_and_its_repeat():
    y, t, last = repeated(3)(swinging(EVEN) + 0.03 * NOISE, EVEN)
    y[last - 1] = np.nan
    estimates = reference_for(checked_recording(y, t), 1).estimates
    assert np.isnan(estimates[last - 1]).all()
    assert estimates[last].tolist() == estimates[last - 2].tolist()


def test_equal_readings_within_a_tick_of_a_coarse_clock_are_no_repeats():
    y = np.round(swinging(EVEN) + 0.03 * NOISE, 1)
    assert not repeated_rows(checked_recording(y, np.floor(EVEN))).any()


@pytest.mark.parametrize(
    ("t", "empty", "share"),
    [
        (np.cumsum(np.where(np.arange(COUNT) % 10, 0.1, 3.0)), slice(0), 1),  # bursts
        (EVEN, slice(100, 700), 1),  # an outage
        (EVEN, slice(1, None, 2), 0.5),
    ],
)
def test_gaps_and_outages_do_not_make_a_column_sparse(t, empty, share):
    y = swinging(t) + 0.03 * NOISE
    y[empty] = np.nan
    assert reference_for(checked_recording(y, t), 0).readings_per_row == pytest.approx(share)


def test_a_coarse_clock_shows_even_if_the_sensor_mostly_rests():
    t = np.arange(6000) / 10
    y = np.round(100 * np.tanh((t - 300) / 4))
    assert not repeated_rows(checked_recording(y, np.floor(t))).any()


def test_a_slower_sensors_rows_may_surround_the_readings():
    slow = 20.0 * np.arange(1, 400)
    t = np.concatenate((-slow[::-1], EVEN, EVEN[-1] + slow))
    y = np.pad(swinging(EVEN) + 0.03 * NOISE, len(slow), constant_values=np.nan)
    assert ss.tune(y, t).noise == pytest.approx(0.03, rel=0.1)
    assert causal_error(y, t, len(slow) + np.arange(COUNT), 0) < 0.02


def test_a_stuck_logger_does_not_outweigh_the_other_readings():
    y, t, rows = repeated(np.where(np.arange(COUNT) == 400, 2000, 1))(swinging(EVEN) + 1e-3 * NOISE, EVEN)
    found, rate = ss.tune(y, t, deriv=1), swinging(EVEN, 1)
    misses = (found.apply(y, t)[rows] - rate)[COUNT // 10 : -COUNT // 10]
    assert found.size == pytest.approx(np.sqrt(np.mean(rate**2)), rel=0.01)
    assert found.error == pytest.approx(np.sqrt(np.mean(misses**2)), rel=0.5)


def test_one_long_run_of_repeats_does_not_make_a_column_sparse():
    y, t, _ = repeated(np.where(np.arange(COUNT) == 400, 2000, 1))(swinging(EVEN) + 0.03 * NOISE, EVEN)
    assert reference_for(checked_recording(y, t), 0).readings_per_row == 1


@pytest.mark.parametrize(("every", "marker"), [(1, "None"), (2, "."), (50, ".")])
def test_the_plot_shows_readings_that_no_line_would_join(every, marker):
    axes, rows = pytest.importorskip("matplotlib.figure").Figure().subplots(), np.arange(10_000)
    draw_samples(axes, rows, np.where(rows % every, np.nan, 1.0))
    assert axes.lines[0].get_marker() == marker
