"""Readers that fit a polynomial to the window: plain, and with robust weights or standard errors."""

import math

from streamsmooth.kernels.polynomial.noise_gain import MAX_DEGREE
from streamsmooth.kernels.polynomial.polyfit import fit, fit_by_basis, tricube, workspace
from streamsmooth.kernels.robust.reweighting import reweight
from streamsmooth.kernels.robust.sensor_step import MEMORY_SIZE, STEP, least_spread
from streamsmooth.kernels.runtime.compiler import helper, inline, keep_small
from streamsmooth.kernels.runtime.pointers import Pointer, on_stack, shifted, start_of
from streamsmooth.kernels.runtime.protocol import MAX_OUTPUTS, OUTPUTS
from streamsmooth.kernels.windows.window import DURATION, WINDOW, WINDOW_PLAN
from streamsmooth.values.arrays import Floats

# TAPER is where the plan keeps one weight for each place in the window, or 0. ORDERS lists the derivatives,
# and HIGHEST is the largest of them, or UNCHECKED. OWN_READER is for later_stage.py.
DEGREE, TRICUBE, TAPER, ROBUST, STDERR, HIGHEST, OWN_READER, ORDERS = range(WINDOW_PLAN, WINDOW_PLAN + 8)
FIT_PLAN = ORDERS + MAX_OUTPUTS
_TERMS = MAX_DEGREE + 1


@inline
def shaped_weights(plan: Pointer, t: Pointer, w: Pointer, n: int, at: float, scratch: Pointer) -> Pointer:
    keep_small()
    if plan[TRICUBE]:
        tricube(t, w, n, at, max(at - t[0], t[n - 1] - at), scratch)
    elif plan[TAPER]:
        taper = shifted(plan, int(plan[TAPER] + plan[WINDOW]) - n)
        for i in range(n):
            scratch[i] = w[i] * taper[i]
    else:
        return w
    return scratch


@inline
def demands(plan: Pointer, ready: float, seconds: float) -> tuple[int, float]:
    """`highest` and `duration` for `fit`. During the warm-up, samples cannot be asked to fill the window."""
    return int(plan[HIGHEST]), plan[DURATION] / seconds if plan[DURATION] and ready else 0.0


@inline
def report(
    plan: Pointer, count: int, derivatives: Pointer, reached: int, seconds: float, out: Pointer
) -> None:
    keep_small()
    for k in range(count):
        order = int(plan[ORDERS + k])
        value = derivatives[order] if order <= reached else math.nan
        for _ in range(order if seconds != 1 else 0):
            value /= seconds
        out[k] = value


def read_fit(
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
    keep_small()
    derivatives, degree = on_stack(_TERMS), min(int(plan[DEGREE]), n - 1)
    shaped, (highest, duration) = shaped_weights(plan, t, w, n, at, scratch), demands(plan, out[0], seconds)
    reached = fit(t, x, shaped, n, degree, at, highest, duration, derivatives)
    if reached < 0 and plan[TRICUBE]:  # only the farthest samples are present, and they got no weight
        reached = fit(t, x, w, n, degree, at, highest, duration, derivatives)
    report(plan, int(plan[OUTPUTS]), derivatives, reached, seconds, out)
    return 1


@helper
def _standard_errors(
    w: Pointer, shaped: Pointer, final: Pointer, n: int, degree: int, reached: int, work: Floats, out: Pointer
) -> float:
    """Standard errors for a sigma of 1, of what `fit_by_basis` just fitted with the weights `final`.

    Returns sigma, or NaN if there are too few samples.

    Sample i has variance sigma^2 / w[i]. Bisquare weights shrink large residuals and would understate sigma,
    so it is taken with the weights from before them (`shaped`), over the samples that they kept.
    """
    keep_small()
    basis = start_of(work)
    residuals = shifted(basis, (degree + 1) * n)
    read = shifted(residuals, n)
    squares = freedom = 0.0
    kept = 0
    for i in range(n):
        if final[i] > 0:
            leverage = 0.0
            for k in range(reached + 1):
                leverage += basis[k * n + i] ** 2
            squares += residuals[i] ** 2 * shaped[i] / final[i]
            freedom += shaped[i] / w[i] * (1 - leverage)
            kept += 1
    for d in range(reached + 1):
        gain = 0.0
        for i in range(n):
            if final[i] > 0:
                coefficient = 0.0
                for k in range(reached + 1):
                    coefficient += basis[k * n + i] * read[k * (degree + 1) + d]
                # A reweighted fit also varies through its weights, which the second factor allows for.
                gain += coefficient**2 * final[i] / w[i] * (shaped[i] / final[i]) ** 2
        out[d] = math.sqrt(gain)
    return math.sqrt(squares / freedom) if kept > reached + 1 else math.nan


def read_fit_in_full(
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
    """`read_fit` with ROBUST and STDERR; apart, so that most programs never compile it."""
    keep_small()
    derivatives, degree, step = on_stack(_TERMS), int(plan[DEGREE]), 0.0
    if plan[ROBUST]:
        step, scratch = scratch[STEP], shifted(scratch, MEMORY_SIZE)
    shaped = shaped_weights(plan, t, w, n, at, scratch)
    if plan[TRICUBE]:
        heaviest = 0.0
        for i in range(n):
            heaviest = max(heaviest, shaped[i])
        shaped = shaped if heaviest > 0 else w
    final, (highest, duration) = shaped, demands(plan, out[0], seconds)
    if plan[ROBUST]:
        final = shifted(scratch, n)
        reweight(t, x, w, shaped, n, degree, at, step, final, shifted(final, n))
    count = int(plan[OUTPUTS])
    if plan[STDERR]:
        count //= 2
        work, errors = workspace(n, degree), on_stack(_TERMS)
        reached = fit_by_basis(t, x, final, n, degree, at, highest, duration, work, derivatives)
        sigma = _standard_errors(w, shaped, final, n, degree, reached, work, errors)
        sigma = least_spread(x, w, n, step, sigma) if plan[ROBUST] else sigma
        for d in range(reached + 1):
            errors[d] *= sigma
        report(plan, count, errors, reached, seconds, shifted(out, count))
    else:
        reached = fit(t, x, final, n, degree, at, highest, duration, derivatives)
    report(plan, count, derivatives, reached, seconds, out)
    return 1
