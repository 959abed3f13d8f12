"""The smoothest spline within a tolerance."""

import math
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from streamsmooth.batch.csaps import spline_on_line
from streamsmooth.batch.spline import Extrapolation, Spline
from streamsmooth.batch.spline_problem import SplineProblem

_LOG_PRECISION = 1e-11
_LOG_LIMIT = 500.0


def spaps(
    x: ArrayLike,
    y: ArrayLike,
    tol: float,
    *,
    weights: ArrayLike | None = None,
    roughness: ArrayLike | None = None,
    extrapolate: Extrapolation = "cubic",
    axis: int | None = None,
) -> Spline:
    """The smoothest cubic spline f with  sum(weights * (y - f(x))**2) <= tol.

    For noise of standard deviation sigma, a natural tol is len(x) * sigma**2. Weights are 1 by default.
    The other arguments and the result are those of `csaps`, and `s.p` is the p that was found. It takes
    about 20 linear-time solves.

    >>> s = spaps([0, 1, 2, 3], [0, 1, 0, 1], 0.1)
    >>> round(float(sum((s([0, 1, 2, 3]) - [0, 1, 0, 1]) ** 2)), 6)
    0.1
    """
    if not (isinstance(tol, Real) and tol >= 0):
        raise ValueError(f"tol must be a number from 0 up, not {tol!r}")

    def choose(problem: SplineProblem) -> tuple[float, float]:
        stiffness = _stiffest_within(problem, float(tol))
        return 1 / (1 + stiffness), stiffness

    return spline_on_line(x, y, choose, weights, roughness, extrapolate, axis)


def _stiffest_within(problem: SplineProblem, tol: float) -> float:
    from scipy.optimize import brentq

    if problem.error(math.inf) <= tol:
        return math.inf
    least = problem.error(0.0)
    if tol <= least:
        rounding = 1e-28 * np.sum(np.where(problem.present, problem.rows, 0.0) ** 2 * problem.weights)
        if least > tol * (1 + 1e-12) + rounding:
            raise ValueError(
                f"no curve is within tol={tol:g}: values that share an x differ, "
                f"which alone gives an error of {least:.6g}. Raise tol above that"
            )
        return 0.0

    def excess(log_stiffness: float) -> float:
        return problem.error(math.exp(log_stiffness)) - tol

    low, high = problem.log_stiffness_range()
    while excess(low) > 0:
        low, high = low - 20, low
        if low < -_LOG_LIMIT:
            return 0.0
    while excess(high) < 0:
        low, high = high, high + 20
        if high > _LOG_LIMIT:
            return math.exp(low)
    found, step = brentq(excess, low, high, xtol=_LOG_PRECISION, maxiter=500), _LOG_PRECISION
    while excess(found) > 0:  # the root may lie a rounding error on the wrong side
        found, step = max(found - step, low), 4 * step
    return math.exp(found)
