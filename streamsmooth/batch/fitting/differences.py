"""The Jacobian of a caller's model, by differences whose steps adapt to each coefficient.

A step in proportion to the coefficient fails both ways: it jumps over a peak whose centre is an epoch
time, and drowns in rounding when the coefficient is near zero.
"""

import math
from collections.abc import Callable

import numpy as np

from streamsmooth.values.arrays import Floats

_EPSILON = float(np.finfo(np.float64).eps)
_GOOD_ENOUGH = 1e-9
_TRIES = 8


def differences(function: Callable[[Floats], Floats], point: Floats, lower: Floats, upper: Floats) -> Floats:
    here = function(point)
    jacobian = np.zeros((len(here), len(point)))
    for k in np.flatnonzero(lower < upper):
        jacobian[:, k] = _column(function, point, here, k, point[k] - lower[k], upper[k] - point[k])
    return jacobian


def _column(
    function: Callable[[Floats], Floats], point: Floats, here: Floats, k: np.intp, below: float, above: float
) -> Floats:
    def secant(step: float) -> tuple[float, Floats]:
        trial = point.copy()
        trial[k] += step
        taken = trial[k] - point[k]
        return taken, (function(trial) - here) / taken

    rounding = _EPSILON * float(np.abs(here).max())
    step = _EPSILON ** (1 / 3) * (abs(point[k]) or 1.0)
    best, least_error = np.full(len(here), np.nan), math.inf
    for _ in range(_TRIES):
        step = min(max(step, 2 * math.ulp(point[k])), max(below, above) / 2)
        inward = step if above > below else -step
        near, near_slope = secant(inward)
        far, far_slope = secant(-inward if step <= min(below, above) else 2 * inward)
        slope = (far * near_slope - near * far_slope) / (far - near)
        size = float(max(np.abs(near_slope).max(), np.abs(far_slope).max()))
        if not np.isfinite(slope).all():
            step *= 1e-3
        elif size == 0:
            if least_error < math.inf:
                break
            best, step = slope, step * 1e3
        else:
            truncation = (float(np.abs(near_slope - far_slope).max()) / size) ** 2
            noise = rounding / (size * step)
            if truncation + noise < least_error:
                best, least_error = slope, truncation + noise
            change = min(max((noise / max(truncation, 1e-30)) ** (1 / 3), 1e-3), 1e3)
            if noise > 1e-3:  # what looks like bending is rounding
                change = 1e3
            if least_error < _GOOD_ENOUGH or 1 / 3 < change < 3:
                break
            step *= change
    return best
