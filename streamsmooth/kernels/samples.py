"""Some samples, as every fit and reader takes them."""

from typing import NamedTuple

from streamsmooth.kernels.runtime.compiler import inline
from streamsmooth.kernels.runtime.pointers import Pointer, start_of
from streamsmooth.values.arrays import Floats


class Samples(NamedTuple):
    """Values, times in ascending order, and weights. A missing sample has weight 0 and any finite value."""

    x: Pointer
    t: Pointer
    w: Pointer
    n: int


@inline
def samples_in(x: Floats, t: Floats, w: Floats) -> Samples:
    return Samples(start_of(x), start_of(t), start_of(w), len(x))


@inline
def reweighted(samples: Samples, weights: Pointer) -> Samples:
    return Samples(samples.x, samples.t, weights, samples.n)


@inline
def stretch(samples: Samples, start: int, stop: int) -> Samples:
    return Samples(samples.x[start:stop], samples.t[start:stop], samples.w[start:stop], stop - start)


@inline
def present(samples: Samples, room: Pointer) -> Samples:
    """A copy of those that have weight, in `room` for three rows."""
    (x, t, w, n), count = samples, 0
    for i in range(n):
        room[count], room[n + count], room[2 * n + count] = x[i], t[i], w[i]
        count += w[i] > 0
    return Samples(room, room[n:], room[2 * n :], count)


@inline
def level_of(x: Pointer, w: Pointer, n: int) -> float:
    """A sample that has weight. Fitting x minus it makes a constant come out exactly, with slope 0."""
    i = n // 2
    while i < n and w[i] == 0:
        i += 1
    if i == n:
        i = n // 2
        while i > 0 and w[i] == 0:
            i -= 1
    return x[i]  # type: ignore[no-any-return]
