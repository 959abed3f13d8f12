"""Chains, channels and packets of samples are taken in native code, with the results of the Python way."""

import sys
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamsmooth as ss
from tests.support.filters import with_settings

RNG = np.random.default_rng(0)
XS, TIMES = RNG.normal(size=(80, 3)), np.cumsum(RNG.uniform(0.2, 1, 80))
XS[[9, 50], [0, 1]] = np.nan
CHAINS = [
    "chain(median(7), savgol(31))",
    "chain(moving(3, delay=1, dt=0.5), savgol(5, delay=2, deriv=(0, 1)))",
    'chain(moving("3s", delay="1.25s"), exponential(0.3), median("40s"))',
]


@ss.window_filter("test_picky")
def Picky(t, x):
    return x[-1] if x[-1] < 100 else x[len(x)]


def python_calls(work):
    """The names of the package's Python functions that `work` calls."""
    names = []

    def note(frame, event, _):
        if event == "call" and frame.f_globals["__name__"].startswith("streamsmooth."):
            names.append(frame.f_code.co_name)

    sys.setprofile(note)
    try:
        work()
    finally:
        sys.setprofile(None)
    return names


@pytest.mark.parametrize("t", [None, 5.0])
@pytest.mark.parametrize(
    "spec", [*CHAINS, "savgol(9, deriv=(0, 1))", 'moving("9s")', "chain(median(3), test_picky(3))"]
)
def test_no_python_runs(spec, t):
    single, wide = ss.from_spec(spec), with_settings(spec, channels=3)
    assert python_calls(lambda: [single.step(x, t) for x in (1.5, 2, None, np.float32(1))]) == []
    rows = [(1.5, 2, None), [1.5, XS[0, 0], 2], XS[0], XS[:3, 0], np.int16([1, 2, 3])]
    assert python_calls(lambda: [wide.step(row, t, 2) for row in rows]) == []
    times = None if t is None else [6, 7.5]
    single.fresh().process([1])
    assert (
        python_calls(lambda: (single.process([1, 2], times), wide.process(XS[:2], times))) == ["process"] * 2
    )


@pytest.mark.parametrize("t", [None, TIMES])
@pytest.mark.parametrize("spec", [*CHAINS, "savgol(9, deriv=(0, 1))", "moving(5)", 'fit("exp1", 6)'])
def test_steps_and_packets_equal_the_way_through_python(spec, t):
    rows = 8 if "exp1" in spec else 80
    xs, t = XS[:rows] + 5, None if t is None else t[:rows]
    for channels, samples in ((3, xs), (None, xs[:, 0])):
        stepped, packed, reference = (with_settings(spec, channels=channels) for _ in range(3))
        values = reference.estimates(samples, t).values
        steps = [np.array(stepped.step(x, None if t is None else t[i])).T for i, x in enumerate(samples)]
        packets = [
            packed.process(samples[i : i + 32], None if t is None else t[i : i + 32])
            for i in range(0, rows, 32)
        ]
        for f, outputs in ((stepped, np.array(steps)), (packed, np.concatenate(packets))):
            late = rows - len(values)
            assert np.isnan(outputs[:late]).all()
            assert_allclose(outputs[late:].ravel(), values.ravel(), rtol=1e-12, atol=1e-12)
            assert (f.time, f.ready) == (reference.time, reference.ready)
            assert_allclose(f.flush(), ss.restore(reference.snapshot()).flush(), rtol=1e-12, atol=1e-12)


def unaligned(values):
    array = np.zeros(8 * len(values) + 1, np.uint8)[1:].view(np.float64)
    array[:] = values
    return array


@pytest.mark.parametrize(
    "form",
    [
        tuple,
        unaligned,
        *(
            lambda values, kind=kind: np.array(values, kind)
            for kind in ("f4", "f2", "u1", "i8", ">f8", "g", "O")
        ),
        lambda values: np.array(values[::-1], float)[::-1],
        lambda values: np.ma.array(values, dtype=float),
    ],
)
def test_every_form_of_numbers_is_read_alike(form):
    assert_array_equal(ss.MovingAverage(2, channels=3).step(form([2, 4, 10])), [2, 4, 10])
    f = ss.MovingAverage("2s")
    assert_array_equal(f.process(form([2, 4, 10]), form([1, 2, 3]), form([1, 1, 2])), [2, 3, 8])


def test_a_masked_entry_is_missing_and_columns_may_lie_any_way():
    assert_array_equal(ss.MovingAverage(2).process(np.ma.array([2.0, 99], mask=[0, 1])), [2, 2])
    assert_array_equal(ss.MovingAverage(1, channels=3).process(np.asfortranarray(XS[:4])), XS[:4])


@pytest.mark.parametrize("spec", ['moving("30s")', CHAINS[2]])
@pytest.mark.parametrize("overwritten", [0, 1, 2])
def test_an_input_may_be_the_output_while_a_window_grows(spec, overwritten):
    given = [XS[:, 2].copy(), TIMES.copy(), np.linspace(1, 2, 80)]
    expected = ss.from_spec(spec).process(*given)
    assert_array_equal(ss.from_spec(spec).process(*given, out=given[overwritten]), expected)


def test_a_block_that_fails_in_place_keeps_its_samples():
    xs = np.array([1.0, 2, 3, 100])
    with pytest.raises(IndexError):
        ss.Chain(Picky(2), ss.MovingAverage(2)).process(xs, out=xs)
    assert xs.tolist() == [1, 2, 3, 100]


def test_out_is_filled_even_if_it_is_the_input():
    xs = np.array([2.0, 4, 10])
    assert ss.MovingAverage(2).process(xs, out=xs) is xs
    assert xs.tolist() == [2, 3, 7]
    for wrong in (np.empty(4), np.empty((3, 1)), np.empty(3, "f4"), np.broadcast_to(xs, 3), [0, 0, 0]):
        with pytest.raises(ValueError, match="out must"):
            ss.MovingAverage(2).process(xs, out=wrong)


@pytest.mark.parametrize("spec", ["moving(3)", "chain(median(3), moving(3))"])
@pytest.mark.parametrize(
    "row",
    [(1, 2), (1, 2, 3, 4), (), 1.0, None, (1, 2, "3"), (1, 2, 10**400), np.ones((1, 3)), np.ones(3) * 1j],
)
def test_a_bad_row_is_refused_with_the_state_untouched(spec, row):
    f = with_settings(spec, channels=3)
    with pytest.raises((ValueError, TypeError, OverflowError)):
        f.step(row)
    assert f.snapshot() == f.fresh().snapshot()


@pytest.mark.parametrize("channels", [None, 2])
@pytest.mark.parametrize(
    ("spec", "error"),
    [
        ('chain(exponential(0.9), moving("1h", max_samples=20), median(3))', ss.WindowFullError),
        ("chain(exponential(0.9), test_picky(3), median(3))", IndexError),
        ("test_picky(3)", IndexError),
    ],
)
def test_a_late_refusal_undoes_every_stage_and_channel(spec, error, channels):
    f = with_settings(spec, channels=channels)
    good, bad = ((1.0, 2.0), (1.0, 1e6)) if channels else (1.0, 1e6)
    for count, call in ((19, lambda: f.process(np.array([good, bad]))), (1, lambda: f.step(bad))):
        f.process(np.array([good] * count))
        before = f.snapshot()
        with pytest.raises(error):
            call()
        assert f.snapshot() == before


def test_a_stage_with_its_own_step_is_not_passed_over():
    class Doubling(ss.MovingAverage):
        def step(self, x, t=None, weight=None):
            return super().step(2 * x, t, weight)

    assert ss.Chain(ss.Median(1), Doubling(1)).step(4.0) == 8


def test_nothing_leaks():
    chain = ss.from_spec("chain(median(3), test_picky(3), savgol(5, deriv=(0, 1)))")
    wide, row, out = with_settings(chain.spec, channels=3), np.float32([1, 2, 3]), np.empty((3, 2))

    def exercise():
        for _ in range(500):
            chain.step(1), wide.step(row), chain.process(row), chain.process(XS[0], out=out)

    exercise()
    watched = (chain, wide, row, out, np.dtype(float))
    references = [sys.getrefcount(item) for item in watched]
    tracemalloc.start()
    exercise()
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 5000
    assert [sys.getrefcount(item) for item in watched] == references
