"""The part of a filter that reads a long window from running sums (see kernels/windows/split_sums.py)."""

from collections.abc import Callable
from typing import NamedTuple

from streamsmooth.kernels.windows.long_fits import cubic_from_sums, line_from_sums, parabola_from_sums
from streamsmooth.kernels.windows.means import mean_from_sums
from streamsmooth.kernels.windows.split_sums import LONGEST_UNSUMMED, LONGEST_UNSUMMED_MEAN, MEAN, store_size


class Sums(NamedTuple):
    kind: int
    reader: Callable[..., int]
    most_taps: int = 0  # beyond this many, the sums are quicker than a dot product
    most_unsummed: int = LONGEST_UNSUMMED_MEAN

    def size(self, capacity: int) -> int:
        """Only a window that is long, or a duration that grows to be, pays for them in memory."""
        return store_size(self.kind, capacity) if capacity > self.most_unsummed else 0


_BY_DEGREE = {
    0: Sums(MEAN, mean_from_sums, 300),
    1: Sums(1, line_from_sums, 500, LONGEST_UNSUMMED),
    2: Sums(2, parabola_from_sums, 600, LONGEST_UNSUMMED),
    3: Sums(3, cubic_from_sums, 800, LONGEST_UNSUMMED),
}


def sums_for_fit(degree: int, window: int | float) -> Sums | None:
    """For a polynomial with no weights of its own and no standard errors."""
    return _BY_DEGREE.get(degree) if isinstance(window, float) or window > LONGEST_UNSUMMED else None
