"""A fitted named model's outputs, where they keep the rule on noise gain with the model linearised."""

import math
from typing import Any

from streamsmooth.kernels.curves.descent import Problem, factor_slopes, pose
from streamsmooth.kernels.curves.factoring import MAX_COLUMNS, TRIANGLE
from streamsmooth.kernels.curves.following import ROUNDING
from streamsmooth.kernels.curves.formulas import Formula, evaluate
from streamsmooth.kernels.polynomial.noise_gain import MOST_GAIN, estimate_holds
from streamsmooth.kernels.polynomial.polyfit import subtract
from streamsmooth.kernels.runtime.compiler import helper, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, on_stack, start_of
from streamsmooth.kernels.runtime.simd import dot
from streamsmooth.values.arrays import Floats

_MOST_PLACES = 5
_SLOPES = _MOST_PLACES * MAX_COLUMNS
_UNSEEN = 1e-6  # an output that depends this much on what no sample shows is not determined


@helper
def _spread_over_samples(
    problem: Problem, sizes: Pointer, triangle: Pointer, gradient: Pointer, scaled: Pointer
) -> bool:
    """After `factor_slopes`: each weighted sample's part in an output, if the samples fix that."""
    n, terms, order, work = problem.n, problem.terms, problem.order, problem.work
    shares = on_stack(MAX_COLUMNS)
    for i in range(n):
        scaled[i] = 0.0
    for j in range(terms):
        rest = gradient[order[j]] / sizes[j] if gradient[order[j]] else 0.0
        whole, length = abs(rest), triangle[j * MAX_COLUMNS + j]
        for k in range(j):
            rest, whole = rest - triangle[k * MAX_COLUMNS + j] * shares[k], whole + abs(shares[k])
        if not (length or abs(rest) <= _UNSEEN * whole < math.inf):
            return False
        shares[j] = rest / length if length else 0.0
        if length:
            subtract(scaled, -shares[j] / length, work[(terms + 1 + j) * n :], n)
    return True


@helper
def _is_within_reach(y: Floats, w: Floats, value: float) -> bool:
    """Whether any estimate that keeps a constant, and the rule, could lie so far from the samples' mean.

    The slopes miss this where the model has died away or swung round, as it can on nothing but noise.
    """
    mean = present = squares = 0.0
    for i in range(y.size):
        if w[i] > 0:
            present += 1
            mean += (y[i] - mean) / present
    for i in range(y.size):
        deviation = (y[i] - mean) / (value - mean) if w[i] > 0 else 0.0
        squares += deviation * deviation
    return abs(value - mean) <= ROUNDING * abs(mean) or MOST_GAIN * MOST_GAIN * squares >= 1


@helper
def _spread_by_root(gradient: Pointer, root: Floats) -> float:
    error = 0.0
    for k in range(len(root)):
        part = 0.0
        for j in range(len(root)):
            part += gradient[j] * root[j, k]
        error = math.hypot(error, part)
    return error


@kernel
def read_curve(
    curve: Formula, window: Any, fitted: Any, wanted: Any, duration: float, out: Floats, work: Floats
) -> None:
    """out[0, k] is derivative orders[k], which row k of `stencils` makes of the values at `places`.

    out[1, k] is its standard error; that of a loose fit, which has no `root`, comes from the residuals. The
    first order is 0, and the others are given only if it is. `work` has a row more than for `follow`.
    """
    (x, y, t, w), (coefficients, root), (places, stencils, orders) = window, fitted, wanted
    n, terms, count, p = x.size, coefficients.size, places.size, start_of(coefficients)
    values, slopes, gradient = on_stack(_MOST_PLACES), on_stack(_SLOPES), on_stack(MAX_COLUMNS)
    sizes, triangle = on_stack(MAX_COLUMNS), on_stack(TRIANGLE)
    scaled, roots, present = work[:n], start_of(work)[n:], 0
    for i in range(n):
        roots[i], present = math.sqrt(w[i]), present + (w[i] > 0)
    problem = pose(curve, x, y, roots, terms, roots[n:])
    size = factor_slopes(problem, p, False, sizes, triangle)
    for j in range(terms):  # a loose fit may stop short of what its slopes could explain
        size = math.hypot(size, triangle[j * MAX_COLUMNS + terms] * sizes[terms]) if size < math.inf else size
    evaluate(curve, start_of(places), count, p, values, slopes, count)
    is_given = size < math.inf and _is_within_reach(y, w, values[count // 2])
    for k in range(len(orders)):
        stencil = start_of(stencils[k])
        for j in range(terms):
            gradient[j] = dot(stencil, slopes[j * count :], count)
        holds = (
            is_given
            and _spread_over_samples(problem, sizes, triangle, gradient, start_of(scaled))
            and estimate_holds(t, y, w, scaled, terms - 1, orders[k], duration)
        )
        is_given = holds if k == 0 else is_given
        estimate = dot(stencil, values, count)
        if len(root):
            error = _spread_by_root(gradient, root)
        else:
            error = size * math.sqrt(dot(start_of(scaled), start_of(scaled), n) / (present - terms))
        out[0, k] = estimate if holds and math.isfinite(estimate) else math.nan
        out[1, k] = error if holds and math.isfinite(error) else math.nan
