"""One sample at a time, from a Python loop. The times include the loop, for the peers too."""

import gc
import time
import tracemalloc
from functools import partial

import numpy as np
from screamer import RollingMedian, RollingPoly2

import streamsmooth as ss
from benchmarks import harness
from benchmarks.harness import Row, race, table

SAMPLES = 100_000
RNG = np.random.default_rng(0)
VALUES = RNG.normal(size=SAMPLES).tolist()
TIMES = np.cumsum(RNG.uniform(0.5, 1.5, SAMPLES)).tolist()
UNTIMED, TIMED = "for x in values: ", "for x, t in zip(values, times): "
loop = partial(harness.loop, values=VALUES, times=TIMES)


@ss.window_filter("spread")
def Spread(t, x):
    return x.max() - x.min()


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


def other_shapes() -> list[Row]:
    """A despiker before a smoother, a three-axis sensor, a packet, and a user's function of the window."""
    chain, wide = ss.Chain(ss.Median(7), ss.SavitzkyGolay(31)), ss.SavitzkyGolay(31, channels=3)
    block = RNG.normal(size=(SAMPLES // 5, 3))
    tuples, packets = list(map(tuple, block.tolist())), list(np.reshape(VALUES, (-1, 32)))
    first, packed = np.array(VALUES[:320]), ss.SavitzkyGolay(31)
    pairs = [
        ([chain.step(x) for x in first], RollingPoly2(31)(RollingMedian(7)(first)[6:])),
        ([wide.step(row)[2] for row in tuples[:320]], RollingPoly2(31)(block[:320, 2].copy())),
        (np.concatenate([packed.process(packet) for packet in packets[:10]]), RollingPoly2(31)(first)),
    ]
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours[-200:], theirs[-200:], atol=1e-7)

    def timed(f: ss.Filter) -> object:
        return loop("f.reset()\n    " + TIMED + "step(x, t)", f=f, step=f.step)

    two = loop(UNTIMED + "second(first(x))", first=RollingMedian(7), second=RollingPoly2(31))
    three = loop(
        "for x, y, z in values: a(x), b(y), c(z)", values=tuples, **{k: RollingPoly2(31) for k in "abc"}
    )
    two_calls, three_calls = {"two screamer calls": two}, {"three screamer calls": three}
    steps = partial(loop, UNTIMED + "call(x)")
    contests = [
        ("`step`, median 7 and then Savitzky-Golay 31", steps(call=chain.step), two_calls, SAMPLES, 2),
        ("the same with uneven times, which screamer ignores", timed(chain.fresh()), two_calls, SAMPLES, 1),
        (
            "`step`, three channels from a tuple",
            steps(call=wide.step, values=tuples),
            three_calls,
            len(block),
            1,
        ),
        ("the same from an array", steps(call=wide.step, values=list(block)), three_calls, len(block), 1),
        (
            "`process`, 32 samples, for the whole call",
            steps(call=packed.process, values=packets),
            {"screamer RollingPoly2": steps(call=RollingPoly2(31), values=packets)},
            len(packets),
            2,
        ),
        (
            "`step` with times, a `window_filter` for the range of 31",
            timed(Spread(31)),
            {"the built-in Savitzky-Golay 31": timed(ss.SavitzkyGolay(31))},
            SAMPLES,
            0.5,
        ),
    ]
    return [
        race(*contest, samples=samples, speedup=speedup, rounds=21) for *contest, samples, speedup in contests
    ]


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
    return [*races, *other_shapes(), slow_steps(), memory_kept()]


if __name__ == "__main__":
    print(table(rows()))
