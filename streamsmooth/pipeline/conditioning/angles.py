"""Values that wrap: unwrapped before the fit, and wrapped after it."""

import math
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from streamsmooth.values.arrays import Floats

_NEARLY_WHOLE = 1 - 1e-12  # north is 0, not 359.99999999999994


def unwrap(x: float, previous: float, period: float) -> float:
    """The turn of `x` that is nearest to the unwrapped angle before it, which may be NaN."""
    turns = (previous - x) / period
    return x + period * round(turns) if math.isfinite(turns) else x


def unwrap_all(xs: Floats, series: NDArray[np.intp], period: float) -> Floats:
    """The same for angles that are all present. `series` numbers the series of each, and never falls."""
    firsts = np.flatnonzero(np.diff(series, prepend=-1))
    first = np.repeat(firsts, np.diff(firsts, append=len(xs)))
    moves = -np.diff(xs, prepend=0.0) / period
    moves[firsts] = 0
    steps = np.rint(moves)
    if np.isclose(np.abs(moves - steps), 0.5).any():  # which way a half turn goes depends on the turns so far
        parts = (
            accumulate(part.tolist(), lambda last, x: unwrap(x, last, period))
            for part in np.split(xs, firsts[1:])
        )
        return np.array([angle for part in parts for angle in part])
    turns = np.cumsum(steps)
    unwrapped: Floats = xs + period * (turns - turns[first])
    return unwrapped


def wrap(y: float, period: float, signed: bool) -> float:
    start = -period / 2 if signed else 0.0
    turn = (y - start) % period
    return start + (0.0 if turn > period * _NEARLY_WHOLE else turn)


def wrap_all(ys: Floats, period: float, signed: NDArray[np.bool_] | bool) -> Floats:
    start = np.where(signed, -period / 2, 0.0)
    turns = (ys - start) % period
    return start + np.where(turns > period * _NEARLY_WHOLE, 0.0, turns)
