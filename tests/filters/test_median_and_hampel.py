"""The sorted-window filters against pandas and their definitions."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import median_abs_deviation

import streamsmooth as ss
from streamsmooth.errors import WindowFullError


def signal(kind, n):
    rng = np.random.default_rng(4)
    xs = rng.standard_t(2, n)
    if kind == "gaps":
        xs[rng.random(n) < 0.3] = np.nan
        xs[n // 2 : n // 2 + n // 8] = np.nan
    return {
        "ties": np.round(xs),
        "trend": np.cumsum(abs(xs)),
        "two levels": xs + 99 * (np.arange(n) % 2),
    }.get(kind, xs)


def aligned(f, xs, t=None):
    return np.concatenate([f.estimates(xs, t).values, f.final_estimates().values])[:, 0]


every_signal = pytest.mark.parametrize("kind", ["noise", "gaps", "ties", "trend", "two levels"])


@every_signal
@pytest.mark.parametrize("window", [1, 2, 5, 31, 64, 1001])
def test_median_matches_pandas_in_long_blocks_and_short_ones(kind, window):
    xs = signal(kind, 40_000)
    expected = pd.Series(xs).rolling(window, min_periods=1).median()
    assert_array_equal(ss.Median(window).process(xs), expected)
    f = ss.Median(window)
    assert_array_equal(np.concatenate([f.process(part) for part in np.split(xs, 40)]), expected)


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_long_block_leaves_the_same_times_and_state_as_steps(timed, weighted):
    rng = np.random.default_rng(5)
    xs = signal("gaps", 8000).reshape(-1, 2)
    xs[-3], t = (np.inf, -np.inf), np.cumsum(rng.uniform(0, 1, 4000)) if timed else None
    weights = rng.choice([0, 1, 2.5], 4000) if weighted else None
    results = []
    for cuts in ([0, 3, 4000], range(0, 4001, 500)):
        f = ss.Median(9, delay=3, dt=0.5, channels=2)
        spans = [slice(a, b) for a, b in pairwise(cuts)]
        parts = [f.estimates(*(None if a is None else a[span] for a in (xs, t, weights))) for span in spans]
        results.append([f.snapshot(), *map(np.concatenate, zip(*parts, strict=True)), f.flush()])
    np.testing.assert_equal(*results)


@pytest.mark.parametrize("n", [2, 7, 200])
@pytest.mark.parametrize("spec", ['median(9, delay="center")', 'median("9s", delay="4s")'])
def test_centred_median_matches_pandas_at_both_ends(spec, n):
    xs = signal("gaps", 200)[:n]
    expected = pd.Series(xs).rolling(9, min_periods=1, center=True).median()
    assert_array_equal(aligned(ss.from_spec(spec), xs), expected)


@every_signal
def test_duration_median_matches_pandas(kind):
    xs, steps = (
        signal(kind, 2000),
        np.random.default_rng(6).choice([0, 1, 2, 90], 2000, p=[0.3, 0.4, 0.29, 0.01]),
    )
    t = 1_800_000_000 + np.cumsum(steps)
    expected = pd.Series(xs, pd.to_datetime(t, unit="s")).rolling("60s").median()
    assert_array_equal(ss.Median("1min").process(xs, t), expected)


def test_a_full_duration_window_is_refused_and_still_sorted():
    f = ss.Median("10s", max_samples=3)
    f.process([3, 1, 2], [0, 1, 2])
    with pytest.raises(WindowFullError):
        f.step(9, 3)
    assert f.step(9, 10.5) == 2


def test_median_of_extreme_values():
    assert_array_equal(
        ss.Median(2).process([1.7e308, 1.7e308, -1.7e308, 5e-324, 5e-324])[[1, 2, 4]], [1.7e308, 0, 5e-324]
    )


@every_signal
@pytest.mark.parametrize(("window", "delay", "threshold"), [(7, 3, 3), (8, 0, 1), (21, 5, 0.5), (5, 2, 0)])
def test_hampel_follows_its_definition(kind, window, delay, threshold):
    xs, expected = signal(kind, 120), []
    for i, x in enumerate(xs):
        near = xs[max(i + delay + 1 - window, 0) : i + delay + 1]
        near = near[np.isfinite(near)]
        median, sigma = (np.median(near), median_abs_deviation(near, scale="normal")) if len(near) else (x, 0)
        expected.append(x if abs(x - median) <= threshold * sigma else median)
    assert_allclose(aligned(ss.Hampel(window, threshold, delay=delay), xs, np.arange(120) // 3), expected)
    by_time = ss.Hampel(f"{100 * window}ms", threshold, delay=f"{100 * delay}ms" if delay else 0, dt=0.1)
    for t in (None, 0.1 * np.arange(120), 1.8e9 + 0.1 * np.arange(120)):
        assert_allclose(aligned(by_time, xs, t), expected)


def test_a13_hampel_follows_a_step_and_recovers_from_a_bad_start():
    assert ss.Hampel(5).process([0] * 9 + [100] * 9).tolist() == [0] * 11 + [100] * 7
    assert ss.Hampel(5).process([4000] + [20] * 9).tolist() == [4000] + [20] * 9


@pytest.mark.parametrize("threshold", [-1, np.nan, np.inf, "3", None])
def test_bad_threshold(threshold):
    with pytest.raises(ValueError, match="threshold"):
        ss.Hampel(5, threshold)
