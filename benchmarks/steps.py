"""One sample at a time, from a Python loop. The times include the loop, for the peers too."""

import gc
import time
import tracemalloc
from collections.abc import Callable

import numpy as np
from screamer import RollingPoly2

import streamsmooth as ss
from benchmarks.harness import Row, race, table

SAMPLES = 100_000
RNG = np.random.default_rng(0)
VALUES = RNG.normal(size=SAMPLES).tolist()
TIMES = np.cumsum(RNG.uniform(0.5, 1.5, SAMPLES)).tolist()
UNTIMED, TIMED = "for x in values: ", "for x, t in zip(values, times): "


def loop(statement: str, **names: object) -> Callable[[], object]:
    """A loop with code of its own, so that CPython specialises it for one callee, as in a real program."""
    scope = {"values": VALUES, "times": TIMES, **names}
    exec(f"def run({', '.join(f'{name}={name}' for name in scope)}):\n    {statement}", scope)
    return scope["run"]


def slow_steps() -> Row:
    step, clock, gaps = ss.SavitzkyGolay(31).step, time.perf_counter_ns, []
    gc.disable()
    for x in VALUES * 10:
        start = clock()
        step(x)
        gaps.append(clock() - start)
    gc.enable()
    median, tail = np.percentile(gaps, [50, 99.9])
    return Row(
        "`step`, 99.9th percentile, with the clock's own cost", f"{tail:.0f} ns (median {median:.0f} ns)"
    )


def memory_kept() -> Row:
    run = loop(UNTIMED + "step(x)", step=ss.SavitzkyGolay(31, deriv=(0, 1)).step)
    tracemalloc.start()
    run()
    before = tracemalloc.get_traced_memory()[0]
    for _ in range(10):
        run()
    kept = tracemalloc.get_traced_memory()[0] - before
    tracemalloc.stop()
    return Row("memory kept after a million steps", f"{kept} bytes", target="under 1 kB", met=kept < 1000)


def rows() -> list[Row]:
    f, peer = ss.SavitzkyGolay(31), RollingPoly2(31)
    pairs = np.array([(f.step(x), peer(x)) for x in VALUES[:2000]])[30:]
    np.testing.assert_allclose(pairs[:, 0], pairs[:, 1], atol=1e-7)
    timed = ss.SavitzkyGolay(31)
    last = timed.process(VALUES, TIMES)[-1]
    np.testing.assert_allclose(last, np.polyfit(np.array(TIMES[-31:]) - TIMES[-1], VALUES[-31:], 2)[-1])

    untimed = loop(UNTIMED + "step(x)", step=f.step)
    screamer = {"screamer RollingPoly2": loop(UNTIMED + "peer(x)", peer=peer)}
    contests = [
        ("`step`, Savitzky-Golay 31", untimed, screamer, 2.5),
        ("the same", untimed, {"`abs`": loop(UNTIMED + "call(x)", call=abs)}, 0.4),
        ("the same, looking up `f.step` each time", loop(UNTIMED + "f.step(x)", f=f), screamer, None),
        (
            "`step` with uneven times, Savitzky-Golay 31",
            loop("f.reset()\n    " + TIMED + "step(x, t)", f=timed, step=timed.step),
            {"screamer, ignoring the times": loop(TIMED + "peer(x)", peer=peer)},
            1,
        ),
        (
            "`step` at ten times the window, 311",
            loop(UNTIMED + "step(x)", step=ss.SavitzkyGolay(311).step),
            {"screamer RollingPoly2": loop(UNTIMED + "peer(x)", peer=RollingPoly2(311))},
            None,
        ),
        (
            "`step`, window 1001",
            loop(UNTIMED + "step(x)", step=ss.SavitzkyGolay(1001).step),
            {"screamer RollingPoly2": loop(UNTIMED + "peer(x)", peer=RollingPoly2(1001))},
            None,
        ),
    ]
    races = [race(*contest, samples=SAMPLES, speedup=speedup, rounds=101) for *contest, speedup in contests]
    return [*races, slow_steps(), memory_kept()]


if __name__ == "__main__":
    print(table(rows()))
