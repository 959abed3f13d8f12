"""A named model's fit to one window of a stream.

A window may fix the curve but not its coefficients: on a level, any rate will do for an exponential of no
height, and the best peak is ever wider. Such a fit is *loose*. Its values count, and its coefficients do not.
"""

import math

from streamsmooth.kernels.curves.descent import SETTLED_SHARE, Problem, improve, pose
from streamsmooth.kernels.curves.factoring import weigh
from streamsmooth.kernels.curves.formulas import Formula, evaluate, largest
from streamsmooth.kernels.runtime.compiler import helper, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, on_stack, start_of
from streamsmooth.kernels.runtime.simd import dot
from streamsmooth.kernels.samples import level_of
from streamsmooth.values.arrays import Floats

Columns = tuple[Floats, Floats, Floats]  # x, y and the weights

# A fit is LOOSE_IN_NOISE if its residuals show nothing that another fit could explain.
FAILED, LOOSE, LOOSE_IN_NOISE, SOUND = range(4)
MOST_TRIALS = 200
PATIENCE = 16  # trials; the damping can take ten to find its size
_WORST_BESIDE_MEAN = 1.05  # every named model can come close to a constant, so a worse fit is stuck
ROUNDING = 1e-9  # of a fit to equal readings
# Durbin and Watson's ratio is 2 for noise, give or take 0.26 in 60 samples, and near 0 for a smooth misfit.
_LEAST_ROUGHNESS = 1.2
SURPRISE = 3.0  # standard deviations of the newest residual, where a new shape would begin


@helper
def pose_window(curve: Formula, window: Columns, terms: int, work: Floats) -> Problem:
    """With the weights scaled so that the largest is 1. `work` has `work_size`, and a row for them."""
    (x, y, w), roots = window, start_of(work)
    heaviest = largest(start_of(w), w.size)
    for i in range(x.size):
        roots[i] = math.sqrt(w[i] / heaviest)
    return pose(curve, x, y, roots, terms, roots[x.size :])


@helper
def find_residuals(problem: Problem, p: Pointer, residuals: Pointer) -> None:
    evaluate(problem.curve, problem.x, problem.n, p, residuals, on_stack(1), 0)
    for i in range(problem.n):
        residuals[i] = problem.y[i] - residuals[i]


@helper
def _size_about_mean(problem: Problem) -> tuple[float, float]:
    """The length of the weighted residuals that a constant would leave, and a sample that has weight."""
    y, roots, n, rest = problem.y, problem.roots, problem.n, problem.work
    level, mean = level_of(y, roots, n), 0.0
    for i in range(n):
        mean += roots[i] * roots[i] * (y[i] - level)
    mean /= dot(roots, roots, n)
    for i in range(n):
        rest[i] = y[i] - level - mean
    unit = weigh(rest, roots, n, rest)
    return unit * math.sqrt(dot(rest, rest, n)), level


@helper
def _leaves_noise(problem: Problem, p: Pointer) -> bool:
    n, rest = problem.n, problem.work
    find_residuals(problem, p, rest)
    weigh(rest, problem.roots, n, rest)
    squares, roughness = dot(rest, rest, n), 0.0
    for i in range(1, n):
        roughness += (rest[i] - rest[i - 1]) * (rest[i] - rest[i - 1])
    newest = rest[n - 1] / SURPRISE
    return roughness > _LEAST_ROUGHNESS * squares and n * newest * newest < squares


@kernel
def follow(
    curve: Formula, window: Columns, start: Floats, patience: int, found: Floats, work: Floats
) -> tuple[int, float]:
    """What kind of fit least squares gives, and the length of its weighted residuals.

    `found` gets a row of coefficients, followed for a SOUND fit by a root of their covariance.
    """
    (x, y, _), terms, p = window, start.size, start_of(found)
    problem = pose_window(curve, window, terms, work)
    size, is_stationary, is_determined, has_settled = improve(
        problem, start_of(start), SETTLED_SHARE, MOST_TRIALS, patience, p
    )
    plain, level = _size_about_mean(problem)
    if not size <= _WORST_BESIDE_MEAN * plain + ROUNDING * abs(level):
        return FAILED, size
    if not (is_stationary and is_determined):
        varies = False
        for i in range(y.size):
            varies |= y[i] != level
        if not (has_settled and varies):  # equal readings show no curve at all
            return FAILED, size
        return LOOSE_IN_NOISE if _leaves_noise(problem, p) else LOOSE, size
    noise = size / math.sqrt(x.size - terms) if x.size > terms else math.nan
    for k in range(terms, found.size):
        p[k] *= noise
    return SOUND, size
