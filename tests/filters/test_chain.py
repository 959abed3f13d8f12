import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamsmooth as ss


def test_two_passes_equal_the_convolved_kernel():
    xs = np.random.default_rng(0).normal(size=300)
    f = ss.Chain(*[ss.MovingAverage(3, delay="center")] * 2)
    assert f.delay == 2
    assert_allclose(f.process(xs)[4:], np.convolve(xs, np.array([1, 2, 3, 2, 1]) / 9, "valid"), atol=1e-14)


def test_values_are_passed_on_with_the_times_that_they_describe():
    t = np.cumsum(np.random.default_rng(0).uniform(0.1, 3, 60))
    f = ss.Chain(ss.SavitzkyGolay(7, 3, delay=3, deriv=1), ss.SavitzkyGolay(5, delay=2, deriv=(0, 1)))
    assert f.suffixes == ("_d1", "_d2")
    assert_allclose(f.process(t**3, t)[15:], np.column_stack([3 * t**2, 6 * t])[10:-5], rtol=1e-9)
    assert f.time == t[-6]
    assert_allclose(f.flush()[:, 1], 6 * t[-5:], rtol=1e-9)


def test_dt_given_to_one_stage_holds_for_all():
    f = ss.Chain(ss.SavitzkyGolay(3, 1, deriv=1), ss.MovingAverage(3, delay=1, dt=0.1))
    assert f.process(np.arange(9.0))[-1] == pytest.approx(10)
    assert f.time == pytest.approx(0.7)


def test_mixed_delays_add_up_in_seconds():
    f = ss.Chain(ss.SavitzkyGolay("3s", 1, delay="1.25s", dt=0.5), ss.SavitzkyGolay(5, 1, delay=2))
    assert f.delay == 2.25
    assert f.process(np.arange(20) / 2)[-1] == pytest.approx(9.5 - 2.25)
    assert f.time == 9.5 - 2.25


def test_the_filters_given_are_left_alone_and_chains_nest():
    mean = ss.MovingAverage(2)
    assert_array_equal(ss.Chain(ss.Chain(mean, mean), mean).process([0, 0, 8, 0, 0, 0]), [0, 0, 1, 3, 3, 1])
    assert mean.snapshot() == ss.MovingAverage(2).snapshot()


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("chain()", "1 to 100"),
        ("chain(moving(3, dt=2), moving(3, dt=3))", "dt"),
        ("chain(moving(3, channels=2), moving(3))", "channels"),
        ("chain(savgol(5, deriv=(0, 1)), moving(3))", "only the last"),
    ],
)
def test_bad_chains(spec, message):
    with pytest.raises(ValueError, match=message):
        ss.from_spec(spec)


def test_one_stage_gives_its_dt_to_a_stage_that_cannot_do_without():
    specs = ["butterworth(15)", 'savgol(60, deriv=1, dt="1ms")']
    expected = "chain(butterworth(15.0, dt=0.001), savgol(60, deriv=1, dt=0.001))"
    assert ss.from_spec(f"chain({', '.join(specs)})").spec == ss.Pipeline(specs).spec == expected
    with pytest.raises(ValueError, match="half the sampling rate"):
        ss.from_spec("chain(butterworth(15), savgol(60, dt=0.1))")


def test_a_stage_with_a_step_of_its_own_is_stepped_in_blocks_too():
    class Doubling(ss.MovingAverage):
        def step(self, x, t=None, weight=None):
            return super().step(2 * x, t, weight)

    chain = ss.Chain(Doubling(3, delay=1), Doubling(1))
    assert [chain.step(x) for x in (3, 3, 6)][1:] == chain.fresh().process([3, 3, 6])[1:].tolist() == [12, 16]


@pytest.mark.parametrize(
    "t", [None, [0.0, 1.0, 2.0], np.datetime64("2026-03-04T05:06:07.125") + np.arange(3)]
)
def test_a_later_stage_keeps_its_own_step_with_any_times_and_needs_no_weight(t):
    class Doubling(ss.MovingAverage):
        def step(self, x, t=None):
            return super().step(2 * x, t)

    chain, xs = ss.Chain(ss.Median(1), Doubling(2)), [1, 3, 6]
    assert chain.fresh().process(xs, t).tolist() == [2, 4, 9]
    assert [chain.step(x, None if t is None else t[i]) for i, x in enumerate(xs)] == [2, 4, 9]


@pytest.mark.parametrize("dated", [False, True])
def test_a_chain_with_a_python_stage_steps_as_its_stages_do_by_hand(dated):
    class Halved(ss.PythonFilter):
        def update(self, x, t):
            return x / 2

    rng = np.random.default_rng(0)
    xs, weights, t = rng.normal(size=80), rng.uniform(0.5, 2, 80), np.cumsum(rng.integers(1, 9, 80)) / 8
    first, last = ss.MovingAverage("20s", delay="2s"), ss.SavitzkyGolay(5, 1, delay=1, deriv=(0, 1))
    chain = ss.Chain(first, Halved(), last)
    times = np.datetime64("2026-03-04") + (1000 * t).astype("timedelta64[ms]") if dated else t
    stepped = [chain.step(*sample) for sample in zip(xs, times, weights, strict=True)]
    means = first.estimates(xs, t, weights)
    expected = last.process(means.values[:, 0] / 2, means.time)
    assert np.isnan(stepped[: -len(expected)]).all()
    assert_allclose(stepped[-len(expected) :], expected, atol=1e-12)


def test_a_stages_own_step_gets_what_the_caller_gave_and_may_return_none():
    class Filling(ss.MovingAverage):
        def step(self, x, t, weight):
            return super().step(float((x or "0").replace(",", ".")), t, weight)

    class Gated(ss.MovingAverage):
        def step(self, x, t=None, weight=None):
            y = super().step(x, t, weight)
            return y if self.ready else None

    chain = ss.Chain(Filling(2), Gated(2), ss.MovingAverage(1))
    assert_array_equal([chain.step(x) for x in ("3", None, "1,0")], [np.nan, 2.25, 1.0])


@pytest.mark.parametrize("max_samples", [16, 100])
def test_a_later_ring_that_is_just_full_changes_no_result(max_samples):
    xs, t = np.random.default_rng(0).normal(size=99), np.arange(99.0)
    chain = ss.Chain(ss.Median(1), ss.MovingAverage("16s", max_samples=max_samples))
    expected = [xs[max(i - 15, 0) : i + 1].mean() for i in range(99)]
    assert_allclose(list(map(chain.step, xs, t)), expected, atol=1e-14)
