import numpy as np
import pytest

from streamsmooth import Block, Pipeline, Record
from tests.support.pipelines import column, live, run, times

RATE = "savgol(9, degree=1, deriv=1)"


def in_bursts(taken, size=9, jitter=0.0, apart=1e-5):
    """Each burst arrives when its last reading has been taken."""
    row = np.arange(len(taken))
    ends = np.minimum(row - row % size + size - 1, len(taken) - 1)
    delays = np.random.default_rng(0).exponential(1, len(taken)) * jitter
    return taken[ends] + delays[ends] + row % size * apart


def ramp(taken, **burst):
    return list(zip(in_bursts(taken, **burst).tolist(), taken.tolist(), strict=True))


@pytest.mark.parametrize("length", [45, 300, 904, 3000])
def test_r8_a_steady_clock_gives_the_true_rate(length):
    pairs = [(t + 1.7e9, x) for t, x in ramp(np.arange(-(-length // 9) * 9) / 300)[:length]]
    outputs = run(Pipeline(RATE, stamps="regular"), pairs)
    assert column(outputs, "x_d1")[1:] == pytest.approx([1] * (length - 1), rel=0.1 if length % 9 else 1e-3)
    assert np.median(column(outputs, "x_d1")[1:]) == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("as_block", [False, True])
def test_r8_without_it_there_is_one_warning(as_block, caplog):
    pairs, pipeline = ramp(np.arange(900) / 300), Pipeline(RATE)
    if as_block:
        pipeline.push(Block({"x": np.array(pairs)[:, 1]}, np.array(pairs)[:, 0]), 0)
    else:
        run(pipeline, pairs)
    assert ["--stamps regular" in message for message in caplog.messages] == [True]


def test_random_arrivals_are_no_bursts(caplog):
    stamps = np.random.default_rng(0).exponential(1, 100_000).cumsum()
    Pipeline("moving(2)").push(Block({"x": stamps}, stamps), 0)
    assert caplog.messages == []


def test_the_clock_follows_drift_through_jitter():
    taken = np.cumsum(np.linspace(1, 1.004, 18_000) / 300)
    outputs = run(Pipeline(RATE, stamps="regular"), ramp(taken, jitter=0.002))
    assert np.abs(np.array(column(outputs, "x_d1")[1:]) - 1).max() < 0.02
    assert np.abs(np.array(times(outputs)) - taken).max() < 0.01


@pytest.mark.parametrize("start", [90, 900])
@pytest.mark.parametrize("lost", [9, 900])
def test_readings_that_were_lost_leave_a_gap(start, lost):
    taken = np.delete(np.arange(3600) / 300, slice(start, start + lost))
    assert times(run(Pipeline(RATE, stamps="regular"), ramp(taken))) == pytest.approx(taken, abs=1e-3)


@pytest.mark.parametrize("rate", [100, 600, 3000])
def test_a_new_pace_is_learned(rate):
    taken = np.concatenate((np.arange(-900, 0) / 300, np.arange(3 * rate // 9 * 9) / rate))
    outputs = run(Pipeline(RATE, stamps="regular"), ramp(taken, apart=1e-6))
    assert column(outputs, "x_d1")[-rate:] == pytest.approx([1] * rate, rel=1e-3)
    assert times(outputs) == sorted(times(outputs))


def test_slow_bursts_come_out_by_the_timer():
    pairs = ramp(np.arange(100) * 6.0, size=10, apart=0.002)
    outputs = live(Pipeline(RATE, stamps="regular"), pairs, 600)
    assert column(outputs, "x_d1")[1:] == pytest.approx([1] * 99)


def test_arrival_times_and_equal_stamps_are_steadied_too():
    taken = np.arange(900) / 300
    pipeline = Pipeline(RATE, stamps="regular")
    outputs = [out for now, x in ramp(taken) for out in pipeline.push(Record({"x": x}), now)]
    assert column(outputs + pipeline.finish(), "x_d1")[1:] == pytest.approx([1] * 899)
    coarse = run(Pipeline("moving(1)", stamps="regular"), [(n // 10, 5) for n in range(100)])
    assert np.diff(times(coarse)) == pytest.approx([0.1] * 99)


def test_held_readings_survive_the_option_being_removed():
    before, after = Pipeline("moving(1)", stamps="regular"), Pipeline("moving(1)")
    assert live(before, [(0, 1), (0.1, 2)], 0.1) == []
    after.load("", before.take_changes()[""])
    assert column(run(after, [(0.2, 3)])) == [1, 2, 3]
