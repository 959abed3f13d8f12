"""The moving median beside bottleneck."""

from functools import partial

import bottleneck
import numpy as np
from numpy.testing import assert_array_equal

import streamsmooth as ss
from benchmarks.harness import Row, race, table

SAMPLES = 500_000


def medians(window: int, xs: np.ndarray, work: str, speedup: float | None, block: int = SAMPLES) -> Row:
    design, out = ss.Median(window), np.empty(SAMPLES)

    def ours() -> np.ndarray:
        f = design.fresh()
        for start in range(0, SAMPLES, block):
            f.process(xs[start : start + block], out=out[start : start + block])
        return out

    peer = partial(bottleneck.move_median, xs, window, min_count=1)
    assert_array_equal(ours(), peer())
    return race(work, ours, {"bottleneck `move_median`": peer}, samples=SAMPLES, speedup=speedup)


def rows() -> list[Row]:
    noise = np.random.default_rng(0).normal(size=SAMPLES)
    walk = np.cumsum(noise)
    return [
        *(medians(window, noise, f"median {window}, `process`", 1) for window in (31, 1001)),
        *(medians(window, walk, f"median {window}, a random walk", 1) for window in (31, 1001)),
        medians(1001, noise, "median 1001, in blocks of 1,000", None, block=1000),
    ]


if __name__ == "__main__":
    print(table(rows()))
