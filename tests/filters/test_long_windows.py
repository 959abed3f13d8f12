"""Windows long enough to be read from running sums obey every rule that short ones do."""

import math
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamsmooth as ss
from streamsmooth.errors import WindowFullError
from streamsmooth.filters.base import snapshots
from tests.support.exact import exact_fit
from tests.support.filters import with_settings

SPECS = [
    'moving("35s")',
    'moving("35s", weighting="time")',
    "moving(150)",
    'moving(401, delay="center")',
    'moving("200s")',
    'moving("125s", delay="30s", warmup="nan")',  # holds now more and now fewer than need the sums
    'moving("200s", weighting="time", delay="center")',
    'moving(200, weighting="time")',
    'savgol("200s", degree=1, deriv=(0, 1))',
    "savgol(401, deriv=(0, 1, 2), delay=7)",
    'savgol("300s", degree=3, delay="center")',
]
every_spec = pytest.mark.parametrize("spec", SPECS)


def rough_stream(seed, n=2500):
    """Values, times and weights, with bursts, repeats, outages and short and long dropouts."""
    rng = np.random.default_rng(seed)
    steps = rng.exponential(1, n) * (rng.random(n) > 0.05)
    steps[900:1200] *= 0.1
    steps[[1500, 2100]] = 150, 1000
    x = 20 + np.sin(np.arange(n) / 70) + rng.normal(0, 0.1, n)
    x[rng.random(n) < 0.03] = np.nan
    x[500:620] = x[1600:2020] = np.nan
    return x, 1.8e9 + np.cumsum(steps), rng.choice([0, 0.3, 1, 1, 1, 7], n)


def directly(spec):
    """The same fit with no running sums, which a filter with standard errors never uses."""
    return with_settings(spec, stderr=True)


@pytest.mark.parametrize("spec", [spec for spec in SPECS if "weighting" not in spec])
@pytest.mark.parametrize("given", [1, 2, 3], ids=["values", "times", "weights"])
def test_outputs_equal_the_direct_fit(spec, given):
    columns = rough_stream(0)[:given]
    actual, expected = (f.estimates(*columns) for f in (ss.from_spec(spec), directly(spec)))
    assert_array_equal(actual.time, expected.time)
    assert_array_equal(actual.ready, expected.ready)
    assert_allclose(actual.values, expected.values[:, : actual.values.shape[1]], rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("degree", [0, 1, 2, 3])
def test_a_very_long_window_equals_exact_arithmetic(degree):
    rng = np.random.default_rng(degree)
    t = 1.8e9 + np.cumsum(rng.integers(1, 64, 7000) / 32)
    x = 1e6 + np.round(np.sin(t / 900) * 1024 + rng.normal(size=7000))
    outputs = ss.SavitzkyGolay(3000, degree, deriv=range(degree + 1)).process(x, t)
    for deriv in {0, min(degree, 1)}:
        exact = exact_fit(t[-3000:], x[-3000:], degree, t[-1], deriv)
        assert outputs[-1, deriv] == pytest.approx(exact, rel=1e-11 if deriv else 2e-15)


@every_spec
@pytest.mark.parametrize("given", [1, 2, 3], ids=["values", "times", "weights"])
def test_a_filter_restored_before_every_step_gives_the_same_bits(spec, given):
    unbroken, restored = ss.from_spec(spec), ss.from_spec(spec)
    for i, row in enumerate(zip(*rough_stream(1)[:given], strict=True)):
        if i % 7 == 0:
            restored = ss.restore(restored.snapshot())
        assert repr(restored.step(*row)) == repr(unbroken.step(*row)), i
    assert restored.snapshot() == unbroken.snapshot()
    assert_array_equal(restored.flush(), unbroken.flush())


@every_spec
def test_timed_blocks_steps_and_channels_give_the_same_bits(spec):
    x, t, w = rough_stream(2)
    whole, single, wide = ss.from_spec(spec), ss.from_spec(spec), with_settings(spec, channels=2)
    expected = whole.process(x, t, w)
    assert_array_equal([single.step(*row) for row in zip(x, t, w, strict=True)], expected)
    assert single.snapshot() == whole.snapshot()
    pair, weights = np.column_stack([x[::-1], x]), np.column_stack([w[::-1], w])
    cuts = np.split(np.arange(len(x)), [1, 300, 310, 1111, 1700])
    assert_array_equal(
        np.concatenate([wide.process(pair[i], t[i], weights[i]) for i in cuts])[:, 1], expected
    )


@every_spec
@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("spike", [1e17, 1.7e308])
def test_a5_a6_a_spike_leaves_no_trace_wherever_it_falls(spec, timed, spike):
    f, t = ss.from_spec(spec), np.arange(1400.0) if timed else None
    for place in (500, 511, 512, 513, 640):
        for level in (0.0, 0.1):
            x = np.full(1400, level)
            x[place - 1 : place + 1] = spike
            weights = None if timed else np.ones(1400)  # so that the block is stepped
            values = f.fresh().estimates(x, t, weights).values[:, 0]
            clear = len(values) - 1400 + place + math.ceil(f.window) + 1
            assert_allclose(values[clear:], level, rtol=0, atol=0 if timed or not level else 1e-14)


@pytest.mark.parametrize("t", [None, np.arange(1500.0)], ids=["untimed", "timed"])
def test_a_mean_is_as_exact_as_one_sum_and_one_division(t):
    counts = np.random.default_rng(3).integers(0, 1000, 1500) * (np.arange(1500) % 3 > 0)
    counts[[512, 1024]] = 10**12
    f = ss.MovingAverage(401)
    means = [f.step(x, None if t is None else t[i]) for i, x in enumerate(counts.tolist())]
    assert means[400:] == [float(Fraction(int(counts[i : i + 401].sum()), 401)) for i in range(1100)]


@every_spec
def test_a7_a8_a_dead_sensor_does_not_look_alive(spec):
    x = np.full(1500, 20.3)
    x[[300, 400]], x[600:1300] = np.inf, np.nan
    f = with_settings(spec, delay=0)
    values = f.estimates(x, np.arange(1500.0)).values[:, 0]
    assert (values[450:601] == 20.3).all()
    assert np.isnan(values[600 + math.ceil(f.window) : 1300]).all()
    assert (values[1301:] == 20.3).all()


def test_a_full_window_changes_nothing():
    f = ss.MovingAverage("1000s", max_samples=300)
    f.process(np.arange(200.0), np.arange(200.0))
    before = f.snapshot()
    with pytest.raises(WindowFullError):
        f.process(np.ones(400), 200 + np.arange(400.0))
    assert f.snapshot() == before
    assert f.step(200, 200) == 100


def test_a_snapshot_with_more_samples_than_it_has_counted_is_refused():
    f = ss.MovingAverage("1000s")
    f.process(np.ones(300), np.arange(300.0))
    spec, state, _ = snapshots.unpack(f.snapshot())
    with pytest.raises(ValueError, match="damaged"):
        ss.restore(snapshots.pack(spec, np.append(5, state[1:])))


@pytest.mark.parametrize("spec", ["moving(128)", 'moving("32s")', "savgol(128)", 'savgol("128s")'])
def test_a_short_window_has_no_room_for_sums(spec):
    f = ss.from_spec(spec)
    f.process(np.ones(1000), np.arange(1000.0))
    assert f._state.size <= 4 * f.window + 16


@pytest.mark.parametrize("window", [2055, 2560, 3001])
def test_a_block_through_a_mean_of_many_tiles_is_exact_on_whole_numbers(window):
    xs = np.random.default_rng(0).integers(-1000, 1000, 10_000)
    sums = np.cumsum(np.append(0, xs))
    assert_array_equal(
        ss.MovingAverage(window).process(xs)[window - 1 :], (sums[window:] - sums[:-window]) / window
    )


@pytest.mark.parametrize("held", [15, 16, 31, 32])
def test_a_restored_duration_window_has_room_for_its_next_sample(held):
    f = ss.SavitzkyGolay("100s")
    f.process(np.ones(held), np.arange(held))
    restored = ss.restore(f.snapshot())
    state = restored._state
    assert restored.step(1.0, float(held)) == 1
    assert restored._state is state
