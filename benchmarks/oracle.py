"""The best setting for a case, picked with the truth in hand by running every one on a grid."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import streamsmooth as ss
from benchmarks.signals import Array, Case
from streamsmooth.filters import alignment

DELAYS = (0, 10, None)  # in samples
_WIDTHS = sorted({*range(1, 12), *(int(width) | 1 for width in np.geomspace(12, 900, 28))})


def errors(estimates: Array, case: Case) -> Array:
    """The root-mean-square error of each column, without the first tenth and the last twentieth."""
    size = len(case.y)
    rows = np.flatnonzero(np.isfinite(case.y[: size - size // 20]))
    rows = rows[rows >= size // 10]
    return np.sqrt(np.mean((np.nan_to_num(estimates[rows]) - case.truth[rows, : estimates.shape[1]]) ** 2, 0))


def aligned(made: ss.Filter, case: Case) -> Array:
    t = None if np.allclose(np.diff(case.t), case.dt) else case.t
    return alignment.aligned(made, case.y, t).values


def _delays(width: int) -> set[int]:
    return {min(delay, (width - 1) // 2) for delay in (0, 4, 7, 10, width)}


def _savgols(width: int, dt: float, causal: bool = False) -> Iterator[ss.Filter]:
    for delay in {0} if causal else _delays(width):
        for degree in range(min(width, 7)):
            yield ss.SavitzkyGolay(width, degree, deriv=range(min(degree, 2) + 1), delay=delay, dt=dt)


def _fixed_filters(width: int, dt: float, robust: bool) -> Iterator[ss.Filter]:
    yield from _savgols(width, dt)
    for delay in {0, 2, 4, 7, 10, width}:
        yield ss.SmoothingSpline(bandwidth=width * dt / 8, deriv=(0, 1, 2), delay=delay, dt=dt)
    for delay in _delays(width):
        for kind, orders in ((ss.Lowess, (0, 1)), (ss.Loess, (0, 1, 2))) if width > 3 else ():
            for resistant in {False, robust and width < 300}:
                yield kind(width, robust=resistant, deriv=orders, delay=delay, dt=dt)


def best_errors(case: Case, robust: bool) -> Array:
    """The least error of a window or a spline, for each of DELAYS (rows) and each order (columns)."""
    return _least_errors(case, partial(_fixed_filters, robust=robust))


def best_savgol(case: Case, causal: bool = False) -> Array:
    """The same among Savitzky-Golay filters alone, or among the causal ones."""
    return _least_errors(case, partial(_savgols, causal=causal))


def _least_errors(case: Case, filters: Callable[[int, float], Iterator[ss.Filter]]) -> Array:
    best, last_gain = np.full((len(DELAYS), 3), np.inf), 1
    for width in _WIDTHS:
        before = best.copy()
        for made in filters(width, case.dt):
            found = errors(aligned(made, case), case)
            for row, limit in zip(best, DELAYS, strict=True):
                if limit is None or made.delay <= limit:
                    row[: len(found)] = np.fmin(row[: len(found)], found)
        if (best < before).any():
            last_gain = width
        elif width > max(3 * last_gain, 60):
            break
    return best
