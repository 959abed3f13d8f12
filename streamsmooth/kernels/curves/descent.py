"""Least squares for a named model, with no bounds, by variable projection.

Levenberg-Marquardt steps move only the rates, centres and widths. The amplitudes are solved for at each
trial, which straightens the curved valley that an exponential and a constant make between them.
"""

import math
from typing import NamedTuple

import numpy as np

from streamsmooth.kernels.curves.factoring import MAX_COLUMNS, TRIANGLE, factor, solve, weigh
from streamsmooth.kernels.curves.formulas import SINE, Formula, evaluate, is_linear
from streamsmooth.kernels.runtime.compiler import helper, inline, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, as_integers, move, on_stack, start_of
from streamsmooth.kernels.runtime.simd import dot
from streamsmooth.values.arrays import Floats

EPSILON = float(np.finfo(np.float64).eps)
# A fit is at a stationary point if its slopes explain no more than this share of its residuals.
STATIONARY_SHARE = 1e-4
# Once they explain this little, further steps are lost in the standard errors.
SETTLED_SHARE = 1e-9
_DISTINCT_SHAPE = 1e-10  # a term that differs less from the others would need an absurd amplitude
_FAINTEST_SHAPE = 1e-200
_FIRST_DAMPING = 1e-3
# Residuals that shrink by less than this have changed the curve by a small part of its standard error.
_CRAWL = 5e-4
_LAST_CRAWL = 0.02  # the same once the trials have run out, when it is that or no fit at all
_STACKED = 2 * TRIANGLE


class Problem(NamedTuple):
    curve: Formula
    x: Pointer
    y: Pointer
    roots: Pointer  # of the weights
    n: int
    terms: int
    linear: int  # how many of those are
    order: Pointer  # the coefficients' numbers, with the linear ones first
    work: Pointer


def work_size(samples: int, coefficients: int) -> int:
    return 2 * (coefficients + 1) * samples + coefficients


@helper
def factor_slopes(
    problem: Problem, p: Pointer, only_linear: bool, sizes: Pointer, triangle: Pointer
) -> float:
    """Factor the weighted slopes, scaled by `sizes`, with the residuals at p; or the linear ones with y.

    Returns the length of what they do not explain.
    """
    curve, x, y, roots, n, terms, linear, order, values = problem
    slopes, matrix = values[n:], values[(terms + 1) * n :]
    evaluate(curve, x, n, p, values, slopes, n)
    for i in range(n):
        values[i] = y[i] if only_linear else y[i] - values[i]
    columns = linear if only_linear else terms
    for j in range(columns + 1):
        column = slopes[order[j] * n :] if j < columns else values
        sizes[j] = weigh(column, roots, n, matrix[j * n :])
        if sizes[j] == math.inf or (only_linear and j < columns and sizes[j] < _FAINTEST_SHAPE):
            return math.inf
    factor(matrix, n, columns, _DISTINCT_SHAPE if only_linear else 10 * EPSILON, triangle)
    residuals = matrix[columns * n :]
    return math.sqrt(dot(residuals, residuals, n)) * sizes[columns]  # type: ignore[no-any-return]


@helper
def _settle(problem: Problem, source: Pointer, p: Pointer) -> float:
    """p = source with its best linear coefficients. Returns the length of the weighted residuals."""
    curve, terms, linear, order = problem.curve, problem.terms, problem.linear, problem.order
    sizes, triangle, found = on_stack(MAX_COLUMNS), on_stack(TRIANGLE), on_stack(MAX_COLUMNS)
    for k in range(terms):
        p[k] = 1.0 if is_linear(curve, k) and not (curve[0] == SINE and k % 3) else source[k]
    size = factor_slopes(problem, p, True, sizes, triangle)
    if size < math.inf:
        solve(triangle, linear, found)
        for j in range(linear):
            k, amount = order[j], found[j] * sizes[linear] / sizes[j]
            if curve[0] == SINE and k % 3:  # turn the phase by the lesser angle
                sign = math.copysign(1.0, p[k - 2])
                p[k] += math.atan2(sign * amount, abs(p[k - 2]))
                p[k - 2] = sign * math.hypot(p[k - 2], amount)
            else:
                p[k] = amount
    return size


@inline
def _damped_step(corner: Pointer, free: int, scales: Pointer, damping: float, step: Pointer) -> float:
    """The step for the triangle that starts at `corner`. Returns the fall in squares that it promises."""
    stacked, triangle, rows = on_stack(_STACKED), on_stack(TRIANGLE), 2 * free
    for k in range(free + 1):
        for j in range(free):
            stacked[k * rows + j] = corner[j * MAX_COLUMNS + k] if j <= k else 0.0
            stacked[k * rows + free + j] = math.sqrt(damping) * scales[j] if j == k else 0.0
    factor(stacked, rows, free, 10 * EPSILON, triangle)
    solve(triangle, free, step)
    promised = 0.0
    for j in range(free):
        wanted, left = corner[j * MAX_COLUMNS + free], stacked[free * rows + j]
        promised += wanted * wanted - left * left
    return promised


@helper
def invert(problem: Problem, sizes: Pointer, triangle: Pointer, root: Pointer) -> bool:
    """root @ root.T = the inverse of the slopes' normal matrix. Returns whether it has one."""
    terms, column, whole, inverse = problem.terms, on_stack(MAX_COLUMNS), 0.0, 0.0
    for k in range(terms):
        for j in range(terms):
            triangle[j * MAX_COLUMNS + terms] = 1.0 if j == k else 0.0
        solve(triangle, terms, column)
        for j in range(terms):
            root[problem.order[j] * terms + k] = column[j] / sizes[j]
            whole += triangle[j * MAX_COLUMNS + k] ** 2 if j <= k else 0.0
            inverse += column[j] ** 2 if triangle[j * MAX_COLUMNS + j] else math.inf
    return math.sqrt(whole * inverse * problem.n) * 10 * EPSILON < 1  # as in batch/fitting/solvers.py


@helper
def improve(
    problem: Problem, start: Pointer, tolerance: float, trials: int, patience: int, p: Pointer
) -> tuple[float, bool, bool, bool]:
    """`descend` from one start, into `p`. It also stops once `patience` trials in a row gain next to nothing.

    The last result says that the residuals have stopped shrinking, though coefficients may still drift.
    """
    size = _settle(problem, start, p)
    if size == math.inf:
        return size, False, False, False
    _, _, y, roots, n, terms, linear, order, work = problem
    sizes, triangle, step = on_stack(MAX_COLUMNS), on_stack(TRIANGLE), on_stack(MAX_COLUMNS)
    steepest, scales, trial = on_stack(MAX_COLUMNS), on_stack(MAX_COLUMNS), on_stack(MAX_COLUMNS)
    corner, free = triangle[linear * MAX_COLUMNS + linear :], terms - linear
    height, before, is_first = weigh(y, roots, n, work), math.inf, True
    damping = tolerance  # a rough search starts far off, where a full step can leap into another valley
    goal, deadline, late = (1 - _CRAWL) * size, trials - patience, size
    while True:
        if factor_slopes(problem, p, False, sizes, triangle) == math.inf:
            return size, False, False, True
        unit, explained, rounding = sizes[terms], 0.0, height
        for j in range(terms):
            rounding += sizes[j] * abs(p[order[j]])
            explained += triangle[j * MAX_COLUMNS + terms] ** 2
        explained, rounding = math.sqrt(explained) * unit, 4 * EPSILON * math.sqrt(n) * rounding
        if explained <= tolerance * size + 0.1 * rounding or explained >= before:
            break
        late = size if trials >= patience else late
        if size < goal:
            goal, deadline = (1 - _CRAWL) * size, trials - patience
        elif trials <= deadline:
            break
        for k in range(free):  # a coefficient is damped by the most that it has mattered so far
            slope = 0.0
            for j in range(k + 1):
                slope += corner[j * MAX_COLUMNS + k] ** 2
            steepest[k] = max(math.sqrt(slope) * sizes[linear + k], 0.0 if is_first else steepest[k])
            scales[k] = steepest[k] / sizes[linear + k] if sizes[linear + k] else 0.0
        is_first, after = False, math.inf
        while trials > 0 and not after <= size + rounding:
            promised, trials = _damped_step(corner, free, scales, damping, step), trials - 1
            for j in range(terms):
                moves = j >= linear and sizes[j] > 0
                trial[order[j]] = p[order[j]] + (step[j - linear] * unit / sizes[j] if moves else 0.0)
            after = _settle(problem, trial, trial)
            gained = (size - after) / unit * ((size + after) / unit)
            # Once the squares are flat to rounding, go on only while the explained part falls.
            before = explained if abs(after - size) <= rounding else math.inf
            if before == math.inf and not gained > 0.25 * promised:
                damping = max(damping * (4 if gained > 0 else 10), _FIRST_DAMPING)
            elif before == math.inf and gained > 0.75 * promised:
                damping /= 5
        if not after <= size + rounding:
            break
        size = after
        move(p, trial, terms)
    is_stationary = explained <= STATIONARY_SHARE * size + 10 * rounding
    has_settled = trials > 0 or size > (1 - _LAST_CRAWL) * late
    return size, is_stationary, invert(problem, sizes, triangle, p[terms:]), has_settled


@helper
def pose(curve: Formula, x: Floats, y: Floats, roots: Pointer, terms: int, work: Pointer) -> Problem:
    """`work` is room for `work_size` floats."""
    order, linear, placed = as_integers(work), 0, 0
    for turn in range(2 * terms):
        if is_linear(curve, turn % terms) == (turn < terms):
            order[placed], placed, linear = turn % terms, placed + 1, linear + (turn < terms)
    return Problem(curve, start_of(x), start_of(y), roots, x.size, terms, linear, order, work[terms:])


@kernel
def descend(
    curve: Formula,
    samples: tuple[Floats, ...],
    starts: Floats,
    tolerance: float,
    trials: int,
    found: Floats,
    work: Floats,
) -> tuple[float, bool, bool]:
    """For (x, y, roots), minimise the length of roots * (y - curve(x)), from the best row of `starts`.

    It stops after that many `trials`, or once the slopes explain only `tolerance` of the residuals. The first
    row of `found` gets the coefficients, and the others a root of their covariance for unit noise. Returns
    the length, whether the point is stationary, and whether the samples determine every coefficient.
    """
    (x, y, roots), best, least = samples, start_of(starts), math.inf
    problem = pose(curve, x, y, start_of(roots), starts.shape[1], start_of(work))
    for row in range(len(starts) if len(starts) > 1 else 0):
        start = start_of(starts)[row * problem.terms :]
        size = _settle(problem, start, on_stack(MAX_COLUMNS))
        if size < least:
            best, least = start, size
    return improve(problem, best, tolerance, trials, trials + 1, start_of(found))[:3]
