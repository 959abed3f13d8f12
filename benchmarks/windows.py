"""Windows with uneven times: long ones, high degrees, nonlinear models, and saving them."""

import pickle
from collections.abc import Callable
from functools import partial

import numpy as np
import polars as pl
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import streamsmooth as ss
from benchmarks.harness import Row, race, table

SAMPLES = 300_000
RNG = np.random.default_rng(0)
X = RNG.normal(size=SAMPLES)
MICROSECONDS = np.cumsum(1 + RNG.exponential(1e6, SAMPLES).astype(np.int64))  # one a second, on average
T = MICROSECONDS / 1e6

FIT_WINDOW, FIT_STEPS = 60, 600
FIT_BUDGET = 0.2e6  # nanoseconds a step
# Each model's formula, and the true coefficients.
MODELS: dict[str, tuple[Callable[..., np.ndarray], list[float]]] = {
    "exp1+offset": (lambda t, a, b, c: a * np.exp(b * t) + c, [60, -1 / 150, 20]),
    "gauss1": (lambda t, a, b, c: a * np.exp(-(((t - b) / c) ** 2)), [50, 300, 200]),
    "sin1+offset": (lambda t, a, b, c, d: a * np.sin(b * t + c) + d, [3, 0.3, 1, 20]),
    "rat11": (lambda t, a, b, c: (a * t + b) / (t + c), [80, 1000, 100]),
    "sin2": (
        lambda t, a, b, c, d, e, f: a * np.sin(b * t + c) + d * np.sin(e * t + f),
        [3, 0.2, 1, 1, 0.5, 2],
    ),
}


def block(f: ss.Filter, samples: int = SAMPLES) -> Callable[[], np.ndarray]:
    return lambda: f.fresh().process(X[:samples], T[:samples])


def steps(f: ss.Filter, x: np.ndarray) -> Callable[[], list[float]]:
    values, times = x.tolist(), T[: len(x)].tolist()
    return lambda: list(map(f.fresh().step, values, times))


def mean(seconds: int, speedup: float | None, weighting: str = "samples") -> Row:
    f = ss.MovingAverage(f"{seconds}s", weighting=weighting)
    peer = partial(
        pl.Series(X).rolling_mean_by, pl.Series(MICROSECONDS).cast(pl.Datetime("us")), f"{seconds}s"
    )
    if weighting == "samples":
        assert_allclose(block(f)(), peer().to_numpy(), atol=1e-9)
    work = f"`process`, mean of {weighting} in a duration that holds {seconds:,}"
    return race(work, block(f), {"Polars `rolling_mean_by`": peer}, samples=SAMPLES, speedup=speedup)


def long_fits(name: str, degree: int) -> list[Row]:
    short, long = (ss.SavitzkyGolay(f"{seconds}s", degree) for seconds in (100, 10_000))
    inside = T[-1] - 10_000 < T
    assert_allclose(block(long)()[-1], np.polyfit(T[inside] - T[-1], X[inside], degree)[-1], atol=1e-9)
    return [
        race(
            f"`{verb}`, a {name} over 10,000 uneven samples",
            run(long),
            {"itself over 100": run(short)},
            samples=SAMPLES,
            speedup=0.5,
        )
        for verb, run in (("process", block), ("step", partial(steps, x=X)))
    ]


def high_degree(degree: int, samples: int = 30_000) -> Row:
    ours, parabola = (block(ss.SavitzkyGolay(31, each), samples) for each in (degree, 2))
    last = slice(samples - 31, samples)
    assert_allclose(ours()[-1], np.polyfit(T[last] - T[samples - 1], X[last], degree)[-1], atol=1e-9)
    work = f"`process`, degree {degree} over 31 uneven samples"
    return race(work, ours, {"itself at degree 2": parabola}, samples=samples, speedup=None)


def rolling_fit(model: str, robust: str | None = None) -> Row:
    (formula, truth), t = MODELS[model], T[:FIT_STEPS]
    y = formula(t, *truth) + 0.01 * X[:FIT_STEPS]

    def peer() -> float:
        found = truth
        for end in range(FIT_WINDOW, FIT_STEPS + 1):
            found = curve_fit(formula, t[end - FIT_WINDOW : end], y[end - FIT_WINDOW : end], found)[0]
        return formula(t[-1], *found)

    f = ss.RollingFit(model, FIT_WINDOW, robust=robust)
    assert_allclose(steps(f, y)()[-1], peer(), atol=1e-2 if robust else 1e-5)
    peers = {"SciPy `curve_fit` from the last solution": peer}
    row = race(f"`step`, `{f.spec}`", steps(f, y), peers, samples=FIT_STEPS, speedup=None, rounds=5)
    row.target, row.met = "under 0.2 ms", float(row.ours.removesuffix(" ns").replace(",", "")) < FIT_BUDGET
    return row


def saving(spec: str, repeats: int = 2000) -> list[Row]:
    f = ss.from_spec(spec)
    f.process(X[:100], T[:100])
    snapshot, window = f.snapshot(), np.array([X[:31], T[:31], np.ones(31)])
    assert ss.restore(snapshot).snapshot() == snapshot
    contests = {
        "snapshot": (f.snapshot, partial(pickle.dumps, window)),
        "restore": (partial(ss.restore, snapshot), partial(pickle.loads, pickle.dumps(window))),
    }
    return [
        race(
            f"`{verb}` of `{spec}`",
            lambda ours=ours: [ours() for _ in range(repeats)],
            {"`pickle` on the bare window": lambda peer=peer: [peer() for _ in range(repeats)]},
            samples=repeats,
            speedup=None,
        )
        for verb, (ours, peer) in contests.items()
    ]


def rows() -> list[Row]:
    return [
        *(mean(seconds, speedup) for seconds, speedup in ((100, None), (1000, 1), (10_000, 1))),
        mean(10_000, None, "time"),
        *long_fits("line", 1),
        *long_fits("parabola", 2),
        *map(high_degree, (4, 6)),
        *map(rolling_fit, MODELS),
        rolling_fit("exp1+offset", "bisquare"),
        *saving("savgol(31)"),
    ]


if __name__ == "__main__":
    print(table(rows()))
