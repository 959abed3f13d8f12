"""The rules that hold for every filter."""

import copy
import doctest
import inspect
import math
import pickle
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import streamsmooth as ss
from streamsmooth.filters.base import snapshots
from streamsmooth.filters.base.windowed import WindowedFilter
from streamsmooth.registry import FILTERS
from tests.support.filters import CLASSES, SPECS, example_specs, with_settings

every_spec = pytest.mark.parametrize("spec", SPECS)
every_class = pytest.mark.parametrize("kind", CLASSES)
quick = settings(max_examples=15)


@st.composite
def streams(draw):
    """Values, times or None, weights or None, and a place to cut."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n = draw(st.sampled_from([0, 1, 2, 5, 17, 60, 260]))
    xs = np.sin(np.arange(n) / 5) + rng.normal(0, 0.3, n)
    lost = rng.random(n) < draw(st.sampled_from([0, 0.02, 0.4]))
    xs[lost] = rng.choice([np.nan, np.inf, -np.inf], lost.sum())
    steps = rng.uniform(0.5, 1.5, n) * (rng.random(n) > 0.1)
    t = draw(st.sampled_from([0, 1.8e9])) + np.cumsum(steps) if draw(st.booleans()) else None
    weights = rng.choice([0, 0.5, 1, 1, 1, 3], n) if draw(st.integers(0, 3)) == 0 else None
    return xs, t, weights, draw(st.integers(0, n))


def part(columns, start, end=None):
    return [None if column is None else column[start:end] for column in columns]


def stepped(f, xs, t=None, weights=None):
    rows = zip(*([None] * len(xs) if column is None else column for column in (xs, t, weights)), strict=True)
    return np.array([f.step(*row) for row in rows]).reshape(f._output_shape(len(xs)))


def assert_close(actual, expected):
    assert actual.shape == expected.shape
    assert_allclose(actual, expected, rtol=1e-8, atol=1e-8)


NOISE = np.random.default_rng(1).normal(size=150)


@every_class
def test_is_exported_catalogued_and_covered(kind):
    assert getattr(ss, kind.__name__) is kind
    assert FILTERS.find(kind._name).item is kind
    assert example_specs(kind), "list some specs in the class attribute _examples"


@every_class
def test_docstring_example_runs(kind):
    result = doctest.testmod(sys.modules[kind.__module__])
    assert result.attempted > 0
    assert result.failed == 0


@every_spec
@quick
@given(stream=streams())
def test_cutting_into_steps_and_blocks_changes_nothing(spec, stream):
    *columns, cut = stream
    whole, single, mixed = (ss.from_spec(spec) for _ in range(3))
    expected = whole.process(*columns)
    assert_close(stepped(single, *columns), expected)
    pieces = [mixed.process(*part(columns, 0, cut)), stepped(mixed, *part(columns, cut, cut + 3))]
    assert_close(np.concatenate([*pieces, mixed.process(*part(columns, cut + 3))]), expected)
    assert_array_equal([single.time, mixed.time], whole.time)
    assert single.ready == mixed.ready == whole.ready
    tail = whole.flush()
    assert_close(single.flush(), tail)
    assert_close(mixed.flush(), tail)


@every_spec
@quick
@given(stream=streams())
def test_restored_filters_continue_bit_for_bit(spec, stream):
    *columns, cut = stream
    f = ss.from_spec(spec)
    f.process(*part(columns, 0, cut))
    twins = [ss.restore(f.snapshot()), pickle.loads(pickle.dumps(f)), copy.copy(f), copy.deepcopy(f)]
    before = (f.time, f.ready, f.snapshot())
    expected, tail = stepped(f, *part(columns, cut)), f.flush()
    for twin in twins:
        assert type(twin) is type(f)
        np.testing.assert_equal((twin.time, twin.ready, twin.snapshot()), before)
        assert_array_equal(stepped(twin, *part(columns, cut)), expected)
        assert_array_equal(twin.flush(), tail)


@every_spec
@quick
@given(stream=streams())
def test_n_samples_give_n_estimates_in_time_order(spec, stream):
    xs, t, weights, _ = stream
    f, twin = ss.from_spec(spec), ss.from_spec(spec)
    body, tail = f.estimates(xs, t, weights), f.final_estimates()
    times = np.concatenate([body.time, tail.time])
    assert len(times) == len(xs)
    assert (np.diff(times) >= 0).all()
    if isinstance(f.delay, int):
        assert_array_equal(times, np.arange(len(xs)) * f.dt if t is None else t)
        assert len(tail.time) == min(f.delay, len(xs))
    values = twin.process(xs, t, weights)
    assert np.isnan(values[: len(tail.time)]).all()
    assert_array_equal(values[len(tail.time) :].ravel(), body.values.ravel())


@every_spec
def test_later_samples_never_change_earlier_outputs(spec):
    changed = np.concatenate([NOISE[:100], NOISE[100:] + 50])
    assert_array_equal(ss.from_spec(spec).process(changed)[:100], ss.from_spec(spec).process(NOISE)[:100])


@every_spec
@pytest.mark.parametrize("verb", ["reset", "flush"])
def test_reset_and_flush_leave_the_filter_as_new(spec, verb):
    f, new = ss.from_spec(spec), ss.from_spec(spec)
    f.process(NOISE + 9, np.arange(150.0))
    getattr(f, verb)()
    assert f.snapshot() == new.snapshot() == new.fresh().snapshot()
    assert math.isnan(f.time)
    assert not f.ready
    assert_array_equal(f.process(NOISE), new.process(NOISE))


@every_spec
def test_every_kind_of_missing_sample_is_the_same(spec):
    expected = stepped(ss.from_spec(spec), [*NOISE[:20], math.nan, *NOISE[20:]])
    assert np.isfinite(expected[-1]).all()
    for missing in (None, math.inf, -math.inf):
        assert_close(ss.from_spec(spec).process([*NOISE[:20], missing, *NOISE[20:]]), expected)
    weights = np.arange(151) != 20
    assert_close(ss.from_spec(spec).process([*NOISE[:20], 1e9, *NOISE[20:]], weights=weights), expected)


@every_spec
@pytest.mark.parametrize("timed", [False, True])
def test_channels_are_independent_filters(spec, timed):
    xs = np.random.default_rng(2).normal(size=(200, 3))
    xs[[40, 150], [0, 2]] = np.nan
    t = np.cumsum(np.random.default_rng(3).uniform(0.2, 1, 200)) if timed else None
    f = with_settings(spec, channels=3)
    body = f.process(*part([xs, t], 0, -1))
    f = ss.restore(f.snapshot())
    last = np.array(f.step(xs[-1], t[-1] if timed else None)).T
    actual = np.concatenate([body, [last], f.flush()])
    for channel in range(3):
        single = ss.from_spec(spec)
        assert_close(actual[:, channel], np.concatenate([single.process(xs[:, channel], t), single.flush()]))


@every_spec
def test_refused_input_leaves_the_state_untouched(spec):
    f = ss.from_spec(spec)
    f.process(NOISE[:20], np.arange(20.0))
    before = f.snapshot()
    refusals = [
        (ValueError, "go back", lambda: f.step(1.0, 18.5)),
        (ValueError, "always or never", lambda: f.step(1.0)),
        (ValueError, "always or never", lambda: f.process(NOISE)),
        (ValueError, "finite", lambda: f.step(1.0, math.nan)),
        (ValueError, "negative", lambda: f.step(1.0, 21.0, -1.0)),
        (ValueError, "go back", lambda: f.process([1, 2, 3], [20, 22, 21])),
        (ValueError, "go back", lambda: f.process([1, 2], [3, 22])),
        (ValueError, "one time for each", lambda: f.process([1, 2, 3], [20, 21])),
        (ValueError, "weights", lambda: f.process([1, 2], [20, 21], [1])),
        (ValueError, "shape", lambda: f.process(np.ones((2, 2)), [20, 21])),
        (ValueError, "out must", lambda: f.process([1, 2], [20, 21], out=np.empty(1))),
        (TypeError, "number", lambda: f.step("1.5", 21.0)),
        (TypeError, "number", lambda: f.process(["1.5"], [21.0])),
    ]
    for error, message, call in refusals:
        with pytest.raises(error, match=message):
            call()
        assert f.snapshot() == before


@every_spec
def test_spec_reads_back(spec):
    f = ss.from_spec(spec)
    assert ss.from_spec(f.spec).spec == f.spec
    assert_array_equal(ss.from_spec(f.spec).process(NOISE), f.process(NOISE))


@every_spec
def test_damaged_snapshots_are_refused_or_harmless(spec):
    f = ss.from_spec(spec)
    f.process(NOISE[:30], np.arange(30.0))
    data = f.snapshot()
    for place in range(0, len(data), 7):
        for damaged in (data[:place], data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]):
            with pytest.raises(ValueError, match="snapshot"):
                ss.restore(damaged)
    # With a checksum that fits, the damage reaches the checks on the state itself.
    text, state = snapshots.unpack(data)
    forged = [state[:-1], state[:3], np.append(state, 0), np.tile(state, 3)]
    for place in {*range(min(14, len(state))), *range(0, len(state), 5)}:
        forged += [np.where(np.arange(len(state)) == place, x, state) for x in (-1, 0, 3, 1e15, np.nan)]
    for state in forged:
        try:
            g = ss.restore(snapshots.pack(text, state))
            outputs = g.process(NOISE[:40], np.arange(40.0) + 30)
            g.flush()
        except ValueError:
            continue
        assert len(outputs) == 40


@pytest.mark.parametrize("spec", [spec for spec in SPECS if isinstance(ss.from_spec(spec), WindowedFilter)])
@pytest.mark.parametrize("t", [None, np.arange(250.0)], ids=["untimed", "timed"])
def test_a_windowed_output_depends_on_its_window_alone(spec, t):
    past = np.tile([1e17, -3e9, np.nan, 7.0], 25)
    after_spikes = ss.from_spec(spec).process(np.concatenate([past, NOISE]), t)
    after_zeros = ss.from_spec(spec).process(np.concatenate([np.zeros(100), NOISE]), t)
    clear = 99 + math.ceil(ss.from_spec(spec).window)
    assert_allclose(after_spikes[clear:], after_zeros[clear:], rtol=0, atol=1e-13)


@every_class
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("window", [0, -3, 2.5, 10**9, "5", "0s", "soon", None, True, math.nan]),
        ("delay", [-1, 10**9, 0.5, "middle", None]),
        ("deriv", [-1, 99, (), (0, 0), "1"]),
        ("dt", [0, -1, math.nan, math.inf, "1"]),
        ("warmup", ["zero", None]),
        ("channels", [0, 10**9, 1.5]),
    ],
)
def test_bad_settings_name_the_argument(kind, name, values):
    for value in values if name in inspect.signature(kind).parameters else []:
        with pytest.raises(ValueError, match=name):
            with_settings(example_specs(kind)[0], **{name: value})
