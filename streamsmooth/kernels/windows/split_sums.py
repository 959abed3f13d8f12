"""Sums over a long window, kept from step to step at a cost that does not depend on its length.

The window is cut at one sample, the *split*. The sums from there to the newest sample only ever gain a term.
The sums from the oldest sample up to there were made backwards, so those of every later start are at hand.
Nothing is subtracted, so nothing drifts and a spike leaves no trace.

The split follows from the numbers in the stream of the oldest and newest samples alone, and every sum is made
in one order. So the `store` is only a cache: an empty one gives the same bits, and snapshots leave it out.
"""

from streamsmooth.kernels.polynomial.power_sums import POWER_SUMS
from streamsmooth.kernels.runtime.compiler import inline
from streamsmooth.kernels.runtime.pointers import Pointer, on_stack
from streamsmooth.kernels.runtime.structs import Struct, floats
from streamsmooth.kernels.samples import Samples

# Up to this many samples, reading the whole window is about as quick and needs no memory.
LONGEST_UNSUMMED = 128
LONGEST_UNSUMMED_MEAN = 32  # a mean has fewer sums, so they pay sooner

# What is summed, with v = x - level and u = t - origin. Each kind is a constant, so its tests compile away.
#   MEAN            w, w v, w x
#   TIME_WEIGHTED   the same, with w multiplied by the time until the next sample
#   SQUARES         w, w v, w v^2, with w = 1 for every present sample
#   a degree d > 0  what `solve_power_sums` takes
SQUARES, TIME_WEIGHTED, MEAN = -2, -1, 0

# The backward sums are kept for the start of each page, and for every sample of the one page in use.
_PAGE_BITS = 5
_PAGE = 1 << _PAGE_BITS


class Store(Struct):
    split: int  # its number in the stream
    summed_forwards: int
    open_page: int
    level: float
    origin: float
    sums: Pointer = floats()  # the forward sums, then the open page, then the pages' starts

    def _split_anew(self, kind: int, samples: Samples, split: int) -> None:
        """Empty the store. Its level is a sample that stays in the window while any with weight does."""
        (x, t, w, n), i = samples, split
        while i < n and _weight(kind, t, w, i) == 0:
            i += 1
        if i == n:
            i = split
            while i > 0 and _weight(kind, t, w, i) == 0:
                i -= 1
        self.level, self.origin = x[i], t[split]
        self.summed_forwards, self.open_page = 0, -1
        for k in range(_width(kind)):
            self.sums[k] = self.sums[(_PAGE + 2) * _width(kind) + k] = 0.0

    def add_up(self, kind: int, samples: Samples, first: int, sums: Pointer) -> None:
        """The sums of the samples, the oldest of which is number `first`. Neither end may ever move back."""
        (x, t, w, n), forwards, width = samples, self.sums, _width(kind)
        page, starts = forwards[width:], forwards[(_PAGE + 2) * width :]

        # The split is the roundest binary number in (low, high], so it moves only a few times in a window.
        # Powers of the distance from it are well conditioned only if it keeps to the window's middle half.
        low, high = (first + (n >> 2), first + (3 * n >> 2)) if kind > MEAN else (first, first + n - 1)
        split = self.split
        stale = not (low < split and high < split + (split & -split))
        if not stale and forwards[0] == 0:  # the level lies before the split only until a later one is found
            for i in range(split - first + self.summed_forwards, n):
                stale |= _weight(kind, t, w, i) > 0
        if stale:
            split = high
            while split & (split - 1) > low:
                split &= split - 1
            self.split = split
            self._split_anew(kind, samples, split - first)

        before, level, origin, running = split - first, self.level, self.origin, on_stack(POWER_SUMS)
        needed = before >> _PAGE_BITS
        if needed != self.open_page:
            self.open_page, number = needed, 0 if stale else needed
            _copy(kind, starts[number * width :], running)
            while number <= needed:
                _copy(kind, running, starts[number * width :])
                i, entry = before - number * _PAGE, page
                end = max(i - _PAGE, 0)
                _copy(kind, running, entry)
                while i > end:
                    i, entry = i - 1, entry[width:]
                    add_sample(kind, running, x[i], _weight(kind, t, w, i), level, t[i] - origin)
                    _copy(kind, running, entry)
                number += 1

        _copy(kind, forwards, running)
        i = before + self.summed_forwards
        while i < n:
            add_sample(kind, running, x[i], _weight(kind, t, w, i), level, t[i] - origin)
            i += 1
        _copy(kind, running, forwards)
        self.summed_forwards = n - before
        for k in range(width):
            sums[k] = running[k] + page[(before & (_PAGE - 1)) * width + k]

    def open_sums(self, forwards: Pointer) -> tuple[Pointer, int, int]:
        """For a caller that carries on the `forwards` sums of a MEAN itself, after `add_up`.

        Gives the backward sums, which for an oldest sample number `first` lie 3 * (last_first - first) on;
        then last_first and the last number of a newest sample for which they hold.
        """
        split, start = self.split, self.open_page * _PAGE
        _copy(MEAN, self.sums, forwards)
        unused = 0 if start else 1  # the split must come after the oldest sample
        last_newest = split + (split & -split) - 1 if forwards[0] > 0 else -1
        return self.sums[3 + 3 * unused :], split - start - unused, last_newest

    def close_sums(self, forwards: Pointer, end: int) -> None:
        """Hand back the forward sums, which reach up to sample number `end`."""
        _copy(MEAN, forwards, self.sums)
        self.summed_forwards = end - self.split


def sums_of(kind: int) -> int:
    return max(3, 2 + 3 * kind)


def store_size(kind: int, capacity: int) -> int:
    return Store.size + sums_of(kind) * (_PAGE + 3 + capacity // _PAGE)


_width = inline(sums_of)


@inline
def _copy(kind: int, source: Pointer, target: Pointer) -> None:
    for k in range(_width(kind)):
        target[k] = source[k]


@inline
def _weight(kind: int, t: Pointer, w: Pointer, i: int) -> float:
    if kind == SQUARES:
        return 1.0 if w[i] > 0 else 0.0
    return w[i] * (t[i + 1] - t[i]) if kind == TIME_WEIGHTED else w[i]  # type: ignore[no-any-return]


@inline
def add_sample(kind: int, sums: Pointer, x: float, weight: float, level: float, u: float) -> None:
    v = x - level
    sums[0] += weight
    sums[1] += weight * v
    if kind <= MEAN:
        sums[2] += weight * v * v if kind == SQUARES else weight * x
    power = even = weight
    for k in range(kind):
        power *= u
        odd = even * u
        even = odd * u
        sums[2 + 3 * k] += odd
        sums[3 + 3 * k] += even
        sums[4 + 3 * k] += power * v
