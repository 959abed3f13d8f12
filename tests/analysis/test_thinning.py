import numpy as np
import pytest

from streamsmooth.analysis import thinning

COLUMNS = 100


def segments(times):
    return [part[np.isfinite(part)] for part in np.split(times, np.flatnonzero(np.isnan(times)))]


@pytest.mark.parametrize("thin", [thinning.dots, thinning.line])
def test_every_lone_spike_survives(thin):
    random = np.random.default_rng(0)
    times, values = np.cumsum(random.exponential(1, 200_000)), random.normal(0, 1, 200_000)
    spikes = np.arange(1234, 200_000, 9973)
    values[spikes] = 30 * (-1) ** np.arange(len(spikes))
    t, y = thin(times, values, times[0], times[-1], COLUMNS)
    assert len(t) < 5 * COLUMNS
    assert set(times[spikes]) <= set(t)
    assert y.tolist() == values[np.searchsorted(times, t)].tolist()


@pytest.mark.parametrize("thin", [thinning.dots, thinning.line])
def test_few_points_are_all_kept(thin):
    times = np.arange(50.0)
    assert np.array(thin(times, times**2, 0, 49, COLUMNS)).tolist() == [times.tolist(), (times**2).tolist()]


@pytest.mark.parametrize("length", [30, 30_000])
def test_a_line_breaks_at_a_gap_a_missing_stretch_and_a_clock_that_goes_back(length):
    run = np.arange(float(length))
    times = np.concatenate([run, run + 2 * length, run + 3 * length, run + 4 * length, run])
    values = np.where((times >= 3 * length) & (times < 4 * length), np.nan, 1.0)
    t, _ = thinning.line(times, values, 0, 5 * length, COLUMNS)
    assert [(part[0], part[-1]) for part in segments(t)] == [
        (start * length, (start + 1) * length - 1) for start in (0, 2, 4, 0)
    ]


def test_gaps_too_narrow_to_see_do_not_wipe_out_the_line():
    times = np.arange(100_000.0)
    t, _ = thinning.line(times, np.where(times % 2, np.nan, np.sin(times)), 0, 1e5, COLUMNS)
    assert len(segments(t)) == 1


def test_pauses_between_bursts_are_no_gaps():
    times = np.add.outer(np.arange(30.0), np.arange(9) * 1e-5).ravel()
    assert len(segments(thinning.line(times, times, 0, 30, COLUMNS)[0])) == 1


def test_a_line_runs_on_to_the_edges_of_the_view():
    times = np.arange(10.0)
    assert thinning.line(times, times, 3.2, 3.8, COLUMNS)[0].tolist() == [3, 4]
    assert thinning.dots(times, times, 3.2, 5, COLUMNS)[0].tolist() == [4, 5]


@pytest.mark.parametrize("thin", [thinning.dots, thinning.line])
@pytest.mark.parametrize("times", [[], [5.0], [5.0] * 1000, [0.0, 9.0] * 1000])
def test_odd_times(thin, times):
    t, y = thin(np.array(times), np.ones(len(times)), 0, 9, COLUMNS)
    assert set(t[np.isfinite(t)]) == set(times)
    assert len(y) <= 20 * COLUMNS
