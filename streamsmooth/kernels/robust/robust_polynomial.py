"""Window readers that fit a polynomial as `fit` does with robust="bisquare" or "lar"."""

import math

import numpy as np

from streamsmooth.kernels.polynomial.local_fit import DEGREE, MAX_DEGREE, ORDERS, STDERR
from streamsmooth.kernels.polynomial.polyfit import fit, fit_by_basis, workspace
from streamsmooth.kernels.robust.least_absolute import least_absolute
from streamsmooth.kernels.robust.robust_statistics import (
    MOST_LEVERAGE,
    MOST_PASSES,
    PASSES_WITH_NEW_SCALE,
    SETTLED,
    bisquare_spread,
    bisquare_weights,
    least_scale,
    median_spread,
    residual_scale,
)
from streamsmooth.kernels.runtime.compiler import helper, inline
from streamsmooth.kernels.runtime.pointers import Pointer, on_stack, shifted
from streamsmooth.kernels.runtime.protocol import OUTPUTS
from streamsmooth.values.arrays import Floats

SCRATCH_ROWS = 4
_TERMS = MAX_DEGREE + 1


@inline
def _present(
    x: Pointer, t: Pointer, w: Pointer, n: int, scratch: Pointer
) -> tuple[Pointer, Pointer, Pointer, int]:
    values, times, weights, count = scratch, shifted(scratch, n), shifted(scratch, 2 * n), 0
    for i in range(n):
        values[count], times[count], weights[count] = x[i], t[i], w[i]
        count += w[i] > 0
    return values, times, weights, count


@helper
def _report(
    plan: Pointer,
    derivatives: Pointer,
    reached: int,
    spread: float,
    work: Floats,
    n: int,
    seconds: float,
    out: Pointer,
) -> None:
    """`work` is as `fit_by_basis` left it."""
    stride = int(plan[DEGREE]) + 1
    count = int(plan[OUTPUTS]) // 2 if plan[STDERR] else int(plan[OUTPUTS])
    for k in range(count):
        order = int(plan[ORDERS + k])
        gain = 0.0
        for term in range(reached + 1):
            reading = work[(stride + 1) * n + term * stride + order]
            gain += reading * reading
        unit = 1.0 if order <= reached else math.nan
        for _ in range(order):
            unit /= seconds
        out[k] = derivatives[order] * unit
        if plan[STDERR]:
            out[count + k] = spread * math.sqrt(gain) * unit


@helper
def _bisquare(y: Pointer, t: Pointer, w: Pointer, n: int, terms: int, basis: Floats, final: Pointer) -> float:
    """Leave the settled weights in `final`, and return the spread."""
    adjustment, adjusted, fitted, robust = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    for i in range(n):
        leverage = 0.0
        for k in range(terms):
            leverage += basis[k * n + i] * basis[k * n + i]
        adjustment[i] = 1.0 / math.sqrt(1.0 - min(leverage, MOST_LEVERAGE))
        final[i], fitted[i], robust[i] = w[i], math.inf, 1.0
    taylor, middle = on_stack(_TERMS), t[0] + 0.5 * (t[n - 1] - t[0])
    scale = least = 0.0
    for done in range(MOST_PASSES):
        reached = fit(t, y, final, n, terms - 1, middle, taylor)
        factorial = 1.0
        for d in range(1, reached + 1):
            factorial *= d
            taylor[d] /= factorial
        change = 0.0
        for i in range(n):
            value, root = 0.0, math.sqrt(w[i])
            for d in range(reached, -1, -1):
                value = value * (t[i] - middle) + taylor[d]
            change = max(change, abs(value * root - fitted[i]) * robust[i])
            fitted[i], adjusted[i] = value * root, (y[i] - value) * root * adjustment[i]
        if not change > SETTLED * scale + 0.1 * least:
            break
        least = least_scale(fitted)
        if done < PASSES_WITH_NEW_SCALE:
            scale = max(residual_scale(adjusted, terms), least)
        bisquare_weights(adjusted, scale, robust)
        for i in range(n):
            final[i] = w[i] * robust[i]
    for i in range(n):
        adjusted[i] /= adjustment[i]
    return bisquare_spread(adjusted, robust, terms)


def read_bisquare(
    plan: Pointer,
    x: Pointer,
    t: Pointer,
    w: Pointer,
    n: int,
    at: float,
    seconds: float,
    scratch: Pointer,
    out: Pointer,
) -> int:
    y, times, weights, count = _present(x, t, w, n, scratch)
    derivatives, degree, spread = on_stack(_TERMS), int(plan[DEGREE]), math.nan
    work = workspace(count, degree)
    reached = fit_by_basis(times, y, weights, count, degree, at, work, derivatives) if count else -1
    if count > reached + 1:
        final = shifted(scratch, 3 * n)
        spread = _bisquare(y, times, weights, count, reached + 1, work, final)
        reached = fit(times, y, final, count, reached, at, derivatives)
    _report(plan, derivatives, reached, spread, work, count, seconds, out)
    return 1


def read_least_absolute(
    plan: Pointer,
    x: Pointer,
    t: Pointer,
    w: Pointer,
    n: int,
    at: float,
    seconds: float,
    scratch: Pointer,
    out: Pointer,
) -> int:
    y, times, weights, count = _present(x, t, w, n, scratch)
    derivatives, degree, spread = on_stack(_TERMS), int(plan[DEGREE]), math.nan
    work = workspace(count, degree)
    reached = fit_by_basis(times, y, weights, count, degree, at, work, derivatives) if count else -1
    terms = reached + 1
    if count > terms:
        design, amounts = np.empty((count, terms)), np.empty(terms)
        values, masses = np.empty(count), np.empty(count)
        for i in range(count):
            values[i], masses[i] = y[i], weights[i]
            for k in range(terms):
                design[i, k] = work[k * count + i] / math.sqrt(weights[i])
        if not least_absolute(design, values, masses, amounts):
            reached = -1
        for d in range(terms):
            derivatives[d] = 0.0
            for k in range(terms):
                derivatives[d] += amounts[k] * work[(degree + 2) * count + k * (degree + 1) + d]
        for i in range(count):
            for k in range(terms):
                values[i] -= design[i, k] * amounts[k]
            values[i] *= math.sqrt(weights[i])
        spread = median_spread(values, terms)
    _report(plan, derivatives, reached, spread, work, count, seconds, out)
    return 1


def read_nothing(
    plan: Pointer,
    x: Pointer,
    t: Pointer,
    w: Pointer,
    n: int,
    at: float,
    seconds: float,
    scratch: Pointer,
    out: Pointer,
) -> int:
    """For models that are fitted in Python, which need the window only to be kept."""
    return 1
