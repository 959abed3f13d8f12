"""The quick way to the one fit (see polyfit.py) above a cubic, where sums of powers lose too many digits.

The orthogonal polynomials follow from p[k + 1] = (u - centre[k]) p[k] - spread[k] p[k - 1]. Each takes one
pass over the window, which works out the lower ones again, as that is cheaper than storing them.
"""

import math

from streamsmooth.kernels.polynomial.local_fit import FitPlan, read_fit
from streamsmooth.kernels.polynomial.noise_gain import Demand, holds_by_bound
from streamsmooth.kernels.polynomial.power_sums import SAFE_SHARE
from streamsmooth.kernels.runtime.compiler import helper, inline, keep_small
from streamsmooth.kernels.runtime.pointers import Pointer, on_stack
from streamsmooth.kernels.runtime.simd import LANES, load_before, total, zeros
from streamsmooth.kernels.samples import Samples, level_of
from streamsmooth.kernels.windows.window import WindowState

# Beyond these, the recurrence would seldom pass its own checks.
DEGREES = range(4, 13)
_TERMS = DEGREES.stop
# The overlap with a constant, at which rounding has begun to undo the polynomials' orthogonality.
_MOST_OVERLAP = 1e-14

_read_carefully = helper(read_fit)


@inline
def _fit(samples: Samples, demand: Demand, out: Pointer) -> bool:
    """`fit` for the orders up to the highest; or False if rounding or the noise gain is in doubt."""
    keep_small()
    (y, t, w, n), (degree, at, highest, duration) = samples, demand
    span, level = t[n - 1] - t[0], level_of(y, w, n)
    middle, scale = t[0] + 0.5 * span, 2 / span
    centre, spread, amount = on_stack(_TERMS), on_stack(_TERMS), on_stack(_TERMS)
    read, read_before, bound = on_stack(_TERMS), on_stack(_TERMS), on_stack(_TERMS)
    for d in range(highest + 1):
        read[d], read_before[d], bound[d], out[d] = 1.0 if d == 0 else 0.0, 0.0, 0.0, 0.0
    weight = norm = share = 1.0
    for k in range(degree + 1):
        overlap = squares = moment = explained = zeros()
        for i in range(0, n, LANES):
            u, rest = (load_before(t, i, n) - middle) * scale, load_before(y, i, n) - level
            p, lower = zeros() + 1.0, zeros()
            for j in range(k):
                rest -= amount[j] * p
                p, lower = (u - centre[j]) * p - spread[j] * lower, p
            weighted = load_before(w, i, n) * p
            overlap += weighted
            squares += weighted * p
            moment += weighted * p * u
            explained += weighted * rest
        before, norm = norm, total(squares)
        centre[k], spread[k], amount[k] = total(moment) / norm, norm / before, total(explained) / norm
        if k == 0:
            weight = norm
        else:
            share *= 4 * spread[k]  # evenly spread times keep this near 1
            if not (share > SAFE_SHARE and total(overlap) ** 2 / weight <= _MOST_OVERLAP**2 * norm):
                return False
        for d in range(min(k + 1, highest), -1, -1):
            out[d] += amount[k] * read[d]
            bound[d] += weight / norm * read[d] * read[d]
            if d <= k and not holds_by_bound(bound[d], k, d, max(duration, span)):
                return False
            higher = ((at - middle) * scale - centre[k]) * read[d] - spread[k] * read_before[d]
            read[d], read_before[d] = higher + (d * scale * read[d - 1] if d else 0.0), read[d]
    out[0] += level
    return math.isfinite(out[0])


def read_high_degree(plan: FitPlan, state: WindowState, skipped: int, at: float, out: Pointer) -> int:
    """`read_fit` for one of DEGREES. It is apart so that lower degrees need not compile it."""
    shaped, derivatives = plan.shaped(state.samples(skipped), at, state.after_ring()), on_stack(_TERMS)
    if not _fit(shaped, plan.demand(state, plan.degree, at), derivatives):
        return _read_carefully(plan, state, skipped, at, out)
    plan.report(derivatives, plan.degree, state.tick_seconds, out)
    return 1
