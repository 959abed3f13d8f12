"""The reader of a fit that follows another in a chain.

The samples of such a stage are estimates, and in a gap they already carry up to MOST_GAIN times the noise.
Reading beyond them would multiply the gains. So its value stays within the range of its samples there.
"""

import math

from streamsmooth.kernels.polynomial.local_fit import ORDERS, OWN_READER, ROBUST, STDERR
from streamsmooth.kernels.runtime.compiler import inline, keep_small, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, caller, shifted, start_of
from streamsmooth.kernels.runtime.protocol import OUTPUTS
from streamsmooth.kernels.windows.window import DELAY, READER, WINDOW
from streamsmooth.values.arrays import Floats

HOLE = 3.0  # mean spacings; the jitter of a sound sensor stays below this
# Of the samples' range. Among well-spaced samples a fit overshoots by less, unless it has rejected some.
OVERSHOOT = 0.5

_call_reader = caller(READER)


@inline
def _is_among_samples(t: Pointer, w: Pointer, n: int, at: float) -> bool:
    """Whether `at` is the time of a sample that is present, or lies between two with no hole."""
    keep_small()
    after = 0
    for i in range(n):
        after += t[i] <= at
    if after and t[after - 1] == at:
        return bool(w[after - 1] > 0)
    if not (0 < after < n and w[after - 1] > 0 and w[after] > 0):
        return False
    return bool((t[after] - t[after - 1]) * (n - 1) <= HOLE * (t[n - 1] - t[0]))


@inline
def _confined(x: Pointer, t: Pointer, w: Pointer, n: int, at: float, value: float) -> float:
    keep_small()
    lowest, highest = math.inf, -math.inf
    for i in range(n):
        if w[i] > 0:
            lowest, highest = min(lowest, x[i]), max(highest, x[i])
    allowed = OVERSHOOT * (highest - lowest) if _is_among_samples(t, w, n, at) else 0.0
    return lowest if value < lowest - allowed else highest if value > highest + allowed else value


@kernel
def confined(x: Floats, t: Floats, w: Floats, at: float, value: float) -> float:
    """What `read_within_range` makes of a value, for models that are fitted in Python."""
    return _confined(start_of(x), start_of(t), start_of(w), len(x), at, value)


@inline
def _is_surrounded(x: Pointer, w: Pointer, n: int, value: float) -> bool:
    """A quick test, which a value in the midst of its samples passes after a few of them."""
    keep_small()
    below = above = False
    for i in range(n - 1, -1, -1):
        below, above = below | ((x[i] <= value) & (w[i] > 0)), above | ((x[i] >= value) & (w[i] > 0))
        if below and above:
            return True
    return False


def read_within_range(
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
    filling = n < plan[WINDOW] if plan[WINDOW] else out[0] == 0
    _call_reader(shifted(plan, OWN_READER), (plan, x, t, w, n, at, seconds, scratch, out))
    usual = max(n - 1 - int(plan[DELAY]), 0) if plan[WINDOW] else n - 1
    if t[usual] == at and w[usual] > 0 and plan[ROBUST] <= 0:  # at a sample that counts, the gain is about 1
        return 1
    # A stream's first rate is missing and the next few are rough, without any gap.
    if filling and (n == 1 or at <= t[1] or (plan[ROBUST] <= 0 and _is_among_samples(t, w, n, at))):
        return 1
    for k in range(int(plan[OUTPUTS]) // 2 if plan[STDERR] else int(plan[OUTPUTS])):
        if plan[ORDERS + k] == 0 and not _is_surrounded(x, w, n, out[k]):
            out[k] = _confined(x, t, w, n, at, out[k])
    return 1
