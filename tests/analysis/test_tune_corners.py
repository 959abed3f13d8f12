"""tune, on nearly exact records whose rate changes at once, as a meter's does when its load changes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamsmooth as ss
from streamsmooth.analysis.tuning.recording import checked_recording
from streamsmooth.analysis.tuning.reference import reference_for

NOISE = np.random.default_rng(0).normal(size=900)
AT_THE_CHANGE, AROUND_IT, IN_A_BURST = [0], [-0.005, 0.005], [0, 0.05, 0.3, 2]


def meter(extra_readings, seed=0):
    """Times, readings and rates. It is read every 30 s, and also this long after each change of load."""
    rng = np.random.default_rng(seed)
    changes = np.arange(1000, 24_000, 2000) + rng.uniform(-700, 700, 12)
    t = np.sort(np.append(np.arange(0, 24_000, 30), np.add.outer(changes, extra_readings)))
    rises = np.diff(rng.uniform(-1, 2, 13))
    return t, np.maximum(t[:, None] - changes, 0) @ rises + t, (t[:, None] > changes) @ rises + 1


@pytest.mark.parametrize("extra_readings", [AT_THE_CHANGE, AROUND_IT, IN_A_BURST])
def test_the_rate_of_a_meter_that_is_logged_on_change_keeps_its_corners(extra_readings):
    t, y, rate = meter(extra_readings)
    y = y.round(2)
    found = ss.tune(y, t, deriv=1)
    assert (found.apply(y, t) - rate)[5:-5].std() < 0.01  # one corner rounded off would add 0.02
    assert found.noise < 0.01


@pytest.mark.parametrize("extra_readings", [AT_THE_CHANGE, AROUND_IT, IN_A_BURST, [11]])
def test_the_reference_is_exact_on_both_sides_of_a_corner(extra_readings):
    t, y, rate = meter(extra_readings, seed=1)
    record = checked_recording(y, t)
    reference = reference_for(record, 1)
    assert_allclose(reference.estimates * reference.scale / record.step, rate, atol=1e-3)


def test_one_extra_reading_close_to_a_regular_one_shows_a_corner():
    t = np.sort(np.append(np.arange(60.0), 30.1))
    y = t + 2 * np.maximum(t - 30.1, 0)
    assert_allclose(ss.tune(y, t, deriv=1).apply(y, t)[1:], np.where(t > 30.1, 3, 1)[1:], atol=1e-6)


@pytest.mark.parametrize("fault", [lambda rows: -5000.0 * (rows >= 400), lambda rows: 5000.0 * (rows == 400)])
def test_a_reset_or_a_spike_does_not_hide_the_corners(fault):
    t, y, rate = meter(AT_THE_CHANGE)
    record = checked_recording(y + fault(np.arange(len(y))), t)
    reference = reference_for(record, 1)
    assert_allclose(np.delete(reference.estimates * reference.scale / record.step - rate, 400), 0, atol=1e-3)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda t, y: (t, y + 10 * NOISE[: len(y)]),
        lambda t, y: (t, np.round(y / 500)),  # stairs
        lambda t, y: (t, np.sin(t / 300)),
        lambda t, y: (t[t % 30 == 0][::2], y[t % 30 == 0][::2]),  # corners that a logger may have drawn
    ],
)
def test_other_records_keep_the_spectrums_reference(spoil):
    t, y = spoil(*meter(AT_THE_CHANGE)[:2])
    assert not reference_for(checked_recording(y, t), 1).has_corners


@pytest.mark.parametrize(
    "glitches",
    [lambda t: NOISE * (np.abs(t - 300) < 5), lambda t: NOISE * (np.arange(900) % 47 == 20)],
    ids=["a burst of noise", "spikes"],
)
def test_glitches_between_close_readings_are_no_corners(glitches):
    t = np.cumsum(np.where(np.arange(900) % 4, 0.12, 3.6))
    y, rate = 10 * np.sin(t / 25) + 0.6 * t + 0.3 * glitches(t), 0.4 * np.cos(t / 25) + 0.6
    found = ss.tune(y, t, deriv=1)
    assert (found.apply(y, t) - rate)[50:-50].std() < 0.005
    assert found.error < 0.005
