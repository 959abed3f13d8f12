"""Smoothing splines and rolling fits against their peers."""

import csaps
import numpy as np
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline

import streamsmooth as ss
from benchmarks.harness import Row, race, table

POINTS = 100_000
P = 0.01


def _record(count: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x = np.cumsum(rng.uniform(0.5, 1.5, count))
    return x, np.sin(x / 50) + rng.normal(0, 0.1, count)


def _whole_record() -> list[Row]:
    x, y = _record(POINTS)
    short_x, short_y = x[:2000] / 10, y[:2000]  # SciPy searches only up to a stiffness of len(x)
    cases = [
        (
            "csaps, fit and evaluate 100,000 uneven points",
            lambda: ss.csaps(x, y, P)(x),
            {"csaps package": lambda: csaps.csaps(x, y, x, smooth=P)},
            POINTS,
            5,
        ),
        (
            'csaps(p="gcv"), 2,000 uneven points',
            lambda: ss.csaps(short_x, short_y, "gcv")(short_x),
            {"SciPy make_smoothing_spline": lambda: make_smoothing_spline(short_x, short_y)(short_x)},
            len(short_x),
            None,
        ),
    ]
    rows = []
    for work, ours, peers, samples, speedup in cases:
        assert_allclose(ours(), next(iter(peers.values()))(), atol=1e-9 if speedup else 1e-5)
        rows.append(race(work, ours, peers, samples=samples, speedup=speedup, rounds=9 if speedup else 3))
    return rows


def _call_each(function, values: list[float]) -> None:
    for value in values:
        function(value)


def _spline_steps() -> list[Row]:
    values = _record(POINTS)[1].tolist()
    rows = []
    for delay, speedup in ((0, 1 / 4), (20, None)):
        f = ss.SmoothingSpline(P, delay=delay)
        last = [f.step(value) for value in values[:500]][-1]
        assert_allclose(
            last, csaps.csaps(np.arange(500), values[:500], [499 - delay], smooth=P)[0], atol=1e-9
        )
        rows.append(
            race(
                f"SmoothingSpline.step, delay {delay}",
                lambda f=f: _call_each(f.step, values),
                {"calling abs": lambda: _call_each(abs, values)},
                samples=len(values),
                speedup=speedup,
            )
        )
    return rows


def _rolling_line() -> Row:
    x, y = _record(2000)
    f = ss.RollingFit("poly1", 50)

    def ours() -> np.ndarray:
        return f.fresh().process(y, x)[49:]

    def peer() -> list[float]:
        return [np.polyfit(x[i - 50 : i] - x[i - 1], y[i - 50 : i], 1)[1] for i in range(50, len(x) + 1)]

    assert_allclose(ours(), peer(), atol=1e-10)
    work = 'RollingFit("poly1", 50).process, uneven times'
    return race(work, ours, {"numpy.polyfit on each window": peer}, samples=len(x), speedup=None)


def rows() -> list[Row]:
    return [*_whole_record(), *_spline_steps(), _rolling_line()]


if __name__ == "__main__":
    print(table(rows()))
