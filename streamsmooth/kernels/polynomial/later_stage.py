"""The reader of a fit that follows another in a chain.

The samples of such a stage are estimates, and in a gap they already carry up to MOST_GAIN times the noise.
Reading beyond them would multiply the gains. So its value stays within the range of its samples there.
A robust fit can also follow such estimates and reject the sound ones after them, so it is limited for as long
as its window holds a gap. On complete, well-spaced data there is no limit.
"""

import math

from streamsmooth.kernels.polynomial.local_fit import FitPlan
from streamsmooth.kernels.runtime.compiler import inline, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, call
from streamsmooth.kernels.samples import Samples, samples_in, stretch
from streamsmooth.kernels.windows.window import WindowState
from streamsmooth.values.arrays import Floats

HOLE = 3.0  # mean spacings; the jitter of a sound sensor stays below this
# Of the samples' range. At a sample near a gap, a fit overshoots by less unless it has rejected some.
OVERSHOOT = 0.5
_FIRST_RATE = 2  # a stream's rates before this one can be missing without any gap


@inline
def _is_among_samples(samples: Samples, at: float) -> bool:
    """Whether `at` is the time of a sample that is present, or lies between two with no hole."""
    (_, t, w, n), after = samples, 0
    for i in range(n):
        after += t[i] <= at
    if after and t[after - 1] == at:
        return bool(w[after - 1] > 0)
    if not (0 < after < n and w[after - 1] > 0 and w[after] > 0):
        return False
    return bool((t[after] - t[after - 1]) * (n - 1) <= HOLE * (t[n - 1] - t[0]))


@inline
def _holds_gap(samples: Samples, duration: float, bridged: bool) -> bool:
    """`duration` is the window's once it is ready, else 0. `bridged`: a sample stands for a missing one."""
    _, t, w, n = samples
    span = t[n - 1] - t[0]
    found = bridged or span * (n - 1 + HOLE) < duration * (n - 1)
    for i in range(n):
        spacing = t[i] - t[max(i - 1, 0)]
        found |= (w[i] < 1) | (spacing * (n - 2) > HOLE * (span - spacing))
    return bool(found)


@inline
def _confined(samples: Samples, duration: float, bridged: bool, at: float, value: float) -> float:
    among = _is_among_samples(samples, at)
    if among and not _holds_gap(samples, duration, bridged):
        return value
    (x, _, w, n), lowest, highest = samples, math.inf, -math.inf
    for i in range(n):
        if w[i] > 0:
            lowest, highest = min(lowest, x[i]), max(highest, x[i])
    allowed = OVERSHOOT * (highest - lowest) if among else 0.0
    return lowest if value < lowest - allowed else highest if value > highest + allowed else value


@kernel
def confined(
    x: Floats, t: Floats, w: Floats, duration: float, bridged: bool, at: float, value: float
) -> float:
    """What `read_within_range` makes of a value, for models that are fitted in Python."""
    return _confined(samples_in(x, t, w), duration, bridged, at, value)


@inline
def _is_surrounded(samples: Samples, value: float) -> bool:
    """A quick test, which a value in the midst of its samples passes after a few of them."""
    (x, _, w, n), below, above = samples, False, False
    for i in range(n - 1, -1, -1):
        below, above = below | ((x[i] <= value) & (w[i] > 0)), above | ((x[i] >= value) & (w[i] > 0))
        if below and above:
            return True
    return False


def read_within_range(plan: FitPlan, state: WindowState, skipped: int, at: float, out: Pointer) -> int:
    call(plan.own_reader, (plan, state, skipped, at, out))
    _, t, w, n = samples = state.samples(skipped)
    usual = max(n - 1 - plan.delay, 0)
    if t[usual] == at and w[usual] > 0 and not plan.robust:  # at a sample that counts, the gain is about 1
        return 1
    filling, first = n < plan.length if plan.length else not state.ready, 0
    while filling and first < min(n - 1, _FIRST_RATE) and w[first] == 0:
        first += 1
    bridged = state.unbridged < n
    if filling and not _holds_gap(stretch(samples, first, n), 0.0, bridged):
        return 1
    duration = 0.0 if filling else plan.duration / state.tick_seconds
    for k in range(plan.order_count):
        if plan.orders[k] == 0 and not _is_surrounded(samples, out[k]):
            out[k] = _confined(samples, duration, bridged, at, out[k])
    return 1
