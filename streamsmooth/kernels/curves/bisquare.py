"""A named model's bisquare fit to a window: the passes of batch/fitting/robust.py, in compiled code."""

import math

from streamsmooth.kernels.curves import following
from streamsmooth.kernels.curves.descent import SETTLED_SHARE, Problem, factor_slopes, improve, invert
from streamsmooth.kernels.curves.factoring import MAX_COLUMNS, TRIANGLE
from streamsmooth.kernels.curves.following import MOST_TRIALS, PATIENCE, Columns, find_residuals
from streamsmooth.kernels.curves.formulas import Formula, largest
from streamsmooth.kernels.robust import robust_statistics as rules
from streamsmooth.kernels.runtime.compiler import helper, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, move, on_stack, start_of
from streamsmooth.values.arrays import Floats

ROWS = 5


@helper
def _typical_residual(problem: Problem, p: Pointer, residuals: Floats) -> float:
    """It leaves the weighted residuals behind."""
    find_residuals(problem, p, start_of(residuals))
    for i in range(residuals.size):
        residuals[i] *= problem.roots[i]
    return rules.typical_size(residuals)


@helper
def _allow_for_leverage(problem: Problem, p: Pointer, adjustment: Pointer) -> int:
    """The factors that give every residual the same spread. Returns the rank, or 0 if slopes overflow."""
    roots, n, terms, work = problem.roots, problem.n, problem.terms, problem.work
    triangle, columns, rank = on_stack(TRIANGLE), work[(terms + 1) * n :], 0
    if factor_slopes(problem, p, False, on_stack(MAX_COLUMNS), triangle) == math.inf:
        return 0
    for i in range(n):
        leverage, rank = 0.0, 0
        for j in range(terms):
            length = triangle[j * MAX_COLUMNS + j]
            if length:
                share = columns[j * n + i] / length
                leverage, rank = leverage + share * share, rank + 1
        adjustment[i] = roots[i] / math.sqrt(1 - min(leverage, rules.MOST_LEVERAGE))
    return rank


@helper
def _reweigh(problem: Problem, p: Pointer, coarsest: float, rows: Floats) -> bool:
    """Move p until the weights, which go in the first row, settle. Returns whether the fit is then sound."""
    curve, x, y, roots, n, terms, linear, order, work = problem
    weights, misses = rows[0], rows[1]
    residuals, adjustment, final = start_of(rows[2]), start_of(rows[3]), start_of(rows[4])
    weighted = Problem(curve, x, y, final, n, terms, linear, order, work)
    rank = _allow_for_leverage(problem, p, adjustment)
    find_residuals(problem, p, residuals)
    for i in range(n):
        misses[i] = (y[i] - residuals[i]) * roots[i]
    least, scale = rules.least_scale(misses), 0.0
    for done in range(rules.MOST_PASSES if rank else 0):
        for i in range(n):
            misses[i] = residuals[i] * adjustment[i]
        if done < rules.PASSES_WITH_NEW_SCALE:
            scale = max(rules.residual_scale(misses, rank), max(least, coarsest))
        rules.bisquare_weights(misses, scale, weights)
        for i in range(n):
            final[i], misses[i] = roots[i] * math.sqrt(weights[i]), residuals[i]
        # The weights are about to change again, so one step will do if it comes close.
        _, is_stationary, is_determined, _ = improve(weighted, p, SETTLED_SHARE, 1, PATIENCE, p)
        if not is_stationary:
            _, is_stationary, is_determined, _ = improve(weighted, p, SETTLED_SHARE, MOST_TRIALS, PATIENCE, p)
        find_residuals(problem, p, residuals)
        for i in range(n):
            misses[i] = (misses[i] - residuals[i]) * roots[i] * weights[i]
        if largest(start_of(misses), n) <= rules.SETTLED_IF_NONLINEAR * scale + 0.1 * least:
            return is_stationary and is_determined
        if not is_stationary and done >= 2:
            break
    return False


@kernel
def follow_robustly(
    curve: Formula, window: Columns, start: Floats, coarsest: float, found: Floats, work: Floats, rows: Floats
) -> tuple[int, float]:
    """`follow` for more samples than coefficients, with the typical residual. The fit is SOUND or has FAILED.

    `coarsest` is the least residual scale, and `rows` is room for ROWS times the samples.
    """
    terms, p, misses = start.size, start_of(found), rows[1]
    problem = following.pose_window(curve, window, terms, work)
    improve(problem, start_of(start), SETTLED_SHARE, MOST_TRIALS, PATIENCE, p)
    # Outliers can drag the plain fit into another valley, from which reweighting finds no way back.
    if _typical_residual(problem, start_of(start), misses) < _typical_residual(problem, p, misses):
        move(p, start_of(start), terms)
    heaviest = math.sqrt(largest(start_of(window[2]), problem.n))
    sizes, triangle = on_stack(MAX_COLUMNS), on_stack(TRIANGLE)
    if not (
        _reweigh(problem, p, coarsest / heaviest, rows)
        and factor_slopes(problem, p, False, sizes, triangle) < math.inf
        and invert(problem, sizes, triangle, p[terms:])
    ):
        return following.FAILED, math.inf
    typical = _typical_residual(problem, p, misses)
    noise = rules.bisquare_spread(misses, rows[0], terms)
    for k in range(terms, found.size):
        p[k] *= noise
    return following.SOUND, typical * heaviest
