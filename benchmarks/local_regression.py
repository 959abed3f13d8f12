"""Lowess on uneven points beside fastlowess: whole records, robust or not, and one sample at a time."""

from collections.abc import Callable
from functools import partial

import fastlowess
import numpy as np
from numpy.testing import assert_allclose

import streamsmooth as ss
from benchmarks.harness import Row, race, table

POINTS, SPAN, NOISE = 20_000, 31, 0.2


def whole_record(x: np.ndarray, y: np.ndarray, method: str, passes: int, speedup: float) -> Row:
    def ours(points: int) -> np.ndarray:
        return ss.smooth(y[:points], SPAN, method, x=x[:points])

    def peer(points: int) -> np.ndarray:
        settings = {"delta": 0.0, "boundary_policy": "noboundary", "scaling_method": "mar", "parallel": False}
        model = fastlowess.Lowess((SPAN + 0.5) / points, iterations=passes, **settings)
        return model.fit(x[:points], y[:points]).y

    # On the whole record the peer drops the slope, as it does for any window so narrow beside x's range.
    difference = np.abs(ours(POINTS // 10) - peer(POINTS // 10))
    if passes:  # the peer keeps an outlier's place in the window; `smooth` takes the next neighbour instead
        assert np.median(difference) < 0.001 * NOISE
        assert difference.max() < 0.2 * NOISE
    else:
        assert difference.max() < 1e-9
    work, peers = f"`smooth`, {method}, span {SPAN}, uneven", {"fastlowess": partial(peer, POINTS)}
    return race(work, partial(ours, POINTS), peers, samples=POINTS, speedup=speedup)


def streaming(x: np.ndarray, y: np.ndarray) -> Row:
    def ours() -> Callable[[float, float], float]:
        return ss.Lowess(SPAN).step

    def peer() -> Callable[[float, float], object]:
        return fastlowess.OnlineLowess(1.0, SPAN, iterations=0, boundary_policy="noboundary").add_point

    def feed(make: Callable[[], Callable[[float, float], object]], pairs: list[tuple[float, float]]) -> None:
        step = make()
        for first, second in pairs:
            step(first, second)

    by_value = list(zip(y.tolist(), x.tolist(), strict=True))
    by_time = [(t, value) for value, t in by_value]
    step, add_point = ours(), peer()
    results = [(step(value, t), add_point(t, value)) for value, t in by_value][SPAN:]
    assert_allclose([mine for mine, _ in results], [theirs.y for _, theirs in results], atol=1e-9)
    return race(
        f"`Lowess.step` with a time, window {SPAN}",
        partial(feed, ours, by_value),
        {"fastlowess `OnlineLowess`": partial(feed, peer, by_time)},
        samples=POINTS,
        speedup=3,
    )


def rows() -> list[Row]:
    rng = np.random.default_rng(0)
    x = np.cumsum(rng.uniform(0.5, 1.5, POINTS))
    y = np.sin(x / 50) + rng.normal(0, NOISE, POINTS)
    return [whole_record(x, y, "lowess", 0, 10), whole_record(x, y, "rlowess", 5, 5), streaming(x, y)]


if __name__ == "__main__":
    print(table(rows()))
