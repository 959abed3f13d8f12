"""Robust lowess and loess against spikes and steps."""

import numpy as np
import pytest

import streamsmooth as ss

kinds = pytest.mark.parametrize("kind", [ss.Lowess, ss.Loess])


@kinds
@pytest.mark.parametrize("window", [15, 16, 31, 101])
@pytest.mark.parametrize("delay", [0, 2, 7])
@pytest.mark.parametrize("uneven", [False, True])
def test_a_lone_spike_moves_no_output_by_a_hundredth_of_its_height(kind, window, delay, uneven):
    rng = np.random.default_rng(window + delay)
    n = 20_000
    t = np.cumsum(rng.uniform(0.3, 1.7, n)) if uneven else np.arange(n, dtype=float)
    clean = 5 * t + rng.normal(size=n)
    spiked = clean.copy()
    spiked[window :: window + 1] += rng.choice([-1000, 1000], len(spiked[window :: window + 1]))
    f = kind(window, robust=True, delay=delay)
    moved = f.fresh().process(spiked, t) - f.fresh().process(clean, t)
    assert np.abs(moved[delay:]).max() < 10


@kinds
@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("delay", [0, 7])
def test_a_true_step_is_followed_within_a_window(kind, noise, delay):
    xs = 1000.0 * (np.arange(100) >= 50) + np.random.default_rng(0).normal(0, noise, 100)
    out = kind(15, robust=True, delay=delay).process(xs)
    assert np.abs(out[50 + 14 :] - 1000).max() <= 5 * noise


@kinds
def test_scattered_outliers_and_bursts_are_ignored(kind):
    rng = np.random.default_rng(0)
    line = 0.3 * np.arange(5000)
    xs = line + rng.normal(size=5000) + 500 * (rng.random(5000) < 0.05)
    xs[2000:2004] -= 800
    out = kind(31, robust=True, delay="center").process(xs)
    assert np.abs(out[30:] - line[15:-15]).max() < 3


@kinds
@pytest.mark.parametrize("delay", [0, "center"])
def test_little_is_lost_when_there_are_no_outliers(kind, delay):
    noise = np.random.default_rng(0).normal(size=20_000)
    robust, plain = (kind(31, robust=flag, delay=delay).process(noise)[31:].std() for flag in (True, False))
    assert robust < 1.2 * plain
