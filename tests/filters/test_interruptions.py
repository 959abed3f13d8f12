"""Neither another thread nor Ctrl-C gets to see a filter half advanced."""

import copy
import itertools
import pickle
import sys
import threading

import numpy as np
import pytest

import streamsmooth as ss

SAVES = [lambda f: ss.restore(f.snapshot()), copy.copy, lambda f: pickle.loads(pickle.dumps(f))]


@ss.register("test_lagged")
class Lagged(ss.PythonFilter):
    older = newer = 0.0

    def update(self, x, t):
        self.older = self.newer
        self.newer = x
        return self.older


def at_line(number, action, work):
    """Run `work`, with `action` before its numbered line of Python. Return whether it got that far."""
    lines, usual = itertools.count(), sys.gettrace()

    def trace(frame, event, _):
        # CPython handles signals only at calls and loops, and this frame has neither but in its `try`.
        if event == "line" and frame.f_code.co_name != "_alone" and next(lines) == number:
            action()
        return trace

    sys.settrace(trace)
    try:
        work()
    finally:
        sys.settrace(usual)
    return next(lines) > number


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize("last", ["savgol(5, delay=1)", "test_lagged"])
@pytest.mark.parametrize(
    "work",
    # These forms of the calls go through Python. A native call cannot be interrupted.
    [lambda f: f.step(x=7.0), lambda f: f.process(range(3)), lambda f: f.flush()],
    ids=["step", "process", "flush"],
)
def test_ctrl_c_at_any_line_leaves_a_chain_before_or_after_the_call(last, work):
    start = ss.from_spec(f'chain(median(3, delay=1), moving("3s"), {last})')
    start.process(np.arange(9.0) ** 2)
    finished = copy.copy(start)
    work(finished)
    for line in itertools.count():
        f = copy.copy(start)
        try:
            at_line(line, interrupt, lambda f=f: work(f))
            break
        except KeyboardInterrupt:
            assert f.snapshot() in (start.snapshot(), finished.snapshot())
            f.step(1.0)
    assert line > 10


def test_ctrl_c_while_a_later_ring_grows_leaves_it_sound():
    xs = np.random.default_rng(0).normal(size=18)
    start = ss.from_spec('chain(moving(1), median("99s"))')
    start.process(xs[:16])
    for line in itertools.count():
        f = ss.from_spec(start.spec)
        f.process(xs[:16])
        try:
            at_line(line, interrupt, lambda f=f: f.step(xs[16]))
            break
        except KeyboardInterrupt:
            held = np.delete(xs, 16) if f.snapshot() == start.snapshot() else xs
            assert f.step(xs[17]) == np.median(held)
    assert line > 10


@pytest.mark.parametrize("save", SAVES)
@pytest.mark.parametrize("spec", ["median(5)", "chain(moving(3), median(5))", "test_lagged"])
def test_a_step_at_any_line_of_saving_gives_a_whole_state_or_an_error(spec, save):
    refusals = 0
    for line in range(0, 150, 2):
        f, twins = ss.from_spec(spec), []
        f.process(np.arange(9.0))
        before = f.snapshot()
        try:
            at_line(line, lambda f=f: f.step(3.0), lambda f=f, twins=twins: twins.append(save(f)))
            assert twins[0].snapshot() in (before, f.snapshot())
        except RuntimeError:
            refusals += 1
    assert refusals


@pytest.mark.parametrize("spec", ["loess(101)", "chain(median(5), loess(101))"])
def test_saving_while_another_thread_processes_neither_tears_nor_disturbs(spec):
    xs = np.random.default_rng(0).normal(size=100_000)
    f, finished = ss.from_spec(spec), ss.from_spec(spec)
    finished.process(xs, np.arange(len(xs)))
    whole, refusals = (f.snapshot(), finished.snapshot()), 0
    worker = threading.Thread(target=f.process, args=(xs, np.arange(len(xs))))
    worker.start()
    for save in itertools.takewhile(lambda _: worker.is_alive(), itertools.cycle(SAVES)):
        try:
            assert save(f).snapshot() in whole
        except RuntimeError:
            refusals += 1
    assert refusals
    assert f.snapshot() == whole[1]
