import copy
import doctest
import pickle
import zlib

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import savgol_filter

from streamsmooth.analysis import peaks
from streamsmooth.analysis.peaks import KINDS, PeakDetector


def detect(y, t=None, window=21, **options):
    detector = PeakDetector(window, **options)
    return detector.process(y, t) + detector.flush()


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def bump(t, centre, width):
    return np.exp(-0.5 * ((t - centre) / width) ** 2)


def assert_same(events, expected):
    assert [event.kind for event in events] == [event.kind for event in expected]
    np.testing.assert_allclose([event[1:] for event in events], [event[1:] for event in expected], atol=1e-7)


T = np.arange(400) * 0.05
WAVE = np.sin(T) + 0.01 * noise(400)


def test_the_docstring_example():
    assert doctest.testmod(peaks) == (0, 2)


@pytest.mark.parametrize("window", [41, "2s"])
@pytest.mark.parametrize("start", [0, 1.8e9])
def test_the_turns_of_a_sine_on_uneven_times_with_missing_samples(window, start):
    t = np.sort(np.random.default_rng(1).uniform(0.5, 15, 400))
    y = 3 * np.sin(t) + 0.003 * noise(400)
    y[::17] = np.nan
    events = sorted(detect(y, start + t, window, kinds=KINDS), key=lambda event: event.time)
    assert [e.kind for e in events] == (["maximum", "inflection", "minimum", "inflection"] * 3)[:9]
    truth = np.arange(1, 10) * np.pi / 2
    np.testing.assert_allclose([e.time - start for e in events], truth, atol=0.03)
    np.testing.assert_allclose([e.value for e in events], 3 * np.sin(truth), atol=0.09)
    np.testing.assert_allclose([e.slope for e in events], 3 * np.cos(truth), atol=0.03)


def test_the_position_is_the_interpolated_zero_of_scipys_derivative():
    y = bump(np.arange(100), 47.3, 8) + 0.005 * noise(100)
    slope = savgol_filter(y, 15, 3, deriv=1)
    (event,) = detect(y, window=15, dt=0.5)
    assert event.time == pytest.approx(0.5 * (47 + slope[47] / (slope[47] - slope[48])), abs=1e-9)


@pytest.mark.parametrize("window", [7, 21, 101])
def test_noise_raises_no_event(window):
    assert detect(1e6 + 1e-3 * noise(100_000, window), window=window, kinds=KINDS) == []


def test_short_records_of_noise_raise_no_event():
    detector = PeakDetector(9, kinds=KINDS)
    assert [e for y in noise(60_000).reshape(-1, 60) for e in detector.process(y) + detector.flush()] == []


@pytest.mark.parametrize(
    "y",
    [
        np.full(3000, 0.1),
        np.arange(3000) * 0.1 - 77.7,
        np.arange(3000) * 0.01 + noise(3000),
        np.round(0.25 * noise(3000)),
        noise(3000) * np.repeat([1, 100, 1], 1000),
        noise(3000) + 1e4 * (np.arange(3000) == 1500),
    ],
    ids=["constant", "line", "noisy line", "converter flicker", "noise burst", "spike"],
)
def test_signals_without_a_turn(y):
    assert detect(y, kinds=KINDS) == []


def test_the_ringing_of_a_step_is_no_peak():
    assert detect(np.repeat([0.0, 100.0], 200) + 0.01 * noise(400)) == []


def test_a_peak_far_broader_than_the_window_is_found_once():
    (event,) = detect(10 * bump(np.arange(6000), 3000, 600) + noise(6000))
    assert event.kind == "maximum"
    assert event.time == pytest.approx(3000, abs=300)


def test_a_tall_peak_does_not_hide_its_small_neighbour():
    t = np.arange(600)
    events = detect(1e4 * bump(t, 200, 6) + 8 * bump(t, 280, 6) + noise(600), kinds="maximum")
    assert [event.time for event in events] == pytest.approx([200, 280], abs=2)


def test_prominence_leaves_out_small_turns():
    t = np.arange(600)
    y = 10 * bump(t, 150, 15) + 2 * bump(t, 400, 15)
    assert [round(e.time) for e in detect(y, kinds="maximum", prominence=1.9)] == [150, 400]
    assert [round(e.time) for e in detect(y, kinds="maximum", prominence=2.1)] == [150]


def test_an_event_comes_soon_after_half_a_window():
    detector = PeakDetector(21)
    first = next(t for y, t in zip(WAVE, T, strict=True) if detector.step(y, t))
    assert np.pi / 2 + 0.5 < first < np.pi / 2 + 1


@given(st.integers(0, 400), st.integers(0, 30))
def test_steps_blocks_and_a_restore_give_the_same_events(cut, steps):
    detector = PeakDetector(21, kinds=KINDS)
    events = detector.process(WAVE[:cut], T[:cut])
    detector = PeakDetector.restore(detector.snapshot())
    for y, t in zip(WAVE[cut : cut + steps], T[cut : cut + steps], strict=True):
        events += detector.step(y, t)
    events += detector.process(WAVE[cut + steps :], T[cut + steps :]) + detector.flush()
    assert len(events) > 10
    assert_same(events, detect(WAVE, T, kinds=KINDS))


def test_copies_and_empty_twins():
    detector = PeakDetector(21)
    head = detector.process(WAVE[:150])
    for twin in (copy.copy(detector), pickle.loads(pickle.dumps(detector))):
        assert_same(head + twin.process(WAVE[150:]) + twin.flush(), detect(WAVE))
        assert twin.snapshot() == detector.fresh().snapshot()
    assert_same(head + detector.process(WAVE[150:]) + detector.flush(), detect(WAVE))
    detector.process(WAVE)
    detector.reset()
    assert_same(detector.process(WAVE) + detector.flush(), detect(WAVE))


def test_a_time_that_goes_back_changes_nothing():
    detector = PeakDetector(21)
    detector.process(WAVE, T)
    before = detector.snapshot()
    with pytest.raises(ValueError, match="go back"):
        detector.process([1, 2], [30, 3])
    assert detector.snapshot() == before


def test_a_damaged_or_newer_snapshot_is_refused():
    snapshot = PeakDetector(21).snapshot()
    for damaged in (b"", snapshot[:-9], snapshot[:50] + b"\xff" + snapshot[51:]):
        with pytest.raises(ValueError, match="damaged"):
            PeakDetector.restore(damaged)
    newer = msgspec.msgpack.encode([2, "anything"])
    with pytest.raises(ValueError, match="format 2"):
        PeakDetector.restore(newer + zlib.crc32(newer).to_bytes(4, "little"))


@pytest.mark.parametrize(
    "options",
    [
        {"window": 20},
        {"window": 5},
        {"degree": 1},
        {"kinds": ["top"]},
        {"threshold": -1},
        {"prominence": np.nan},
    ],
)
def test_bad_parameters_are_named(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        PeakDetector(**{"window": 21, **options})
