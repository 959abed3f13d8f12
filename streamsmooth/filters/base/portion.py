"""What a filter is handed once its input has been checked, and what it gives back."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsmooth.kernels.runtime.rows import Arrays
from streamsmooth.kernels.windows.convolution import read_only
from streamsmooth.values.arrays import Floats

_NO_TIMES, _NO_WEIGHTS, _NO_TRACE = read_only(np.empty(0)), read_only(np.empty((0, 0))), np.empty((0, 2))


class Portion(NamedTuple):
    xs: Floats  # (rows > 0, channels)
    t: Floats | None  # in seconds since the filter's epoch
    weights: Floats | None  # shaped like xs
    out: Floats  # room for the outputs, (rows, channels, outputs)
    trace: Floats | None = None  # room for each output's time and readiness, (rows, 2)

    def rows(self, start: int | None, stop: int | None = None) -> "Portion":
        return Portion._make([None if each is None else each[start:stop] for each in self])

    def for_kernel(self) -> Arrays:
        xs, t, weights, out, trace = self
        t = _NO_TIMES if t is None else read_only(t)
        weights = _NO_WEIGHTS if weights is None else read_only(weights)
        return read_only(xs), t, weights, out, _NO_TRACE if trace is None else trace


class Estimates(NamedTuple):
    """Outputs without delay placeholders. `values` is (rows, outputs), or (rows, channels, outputs)."""

    time: Floats
    values: Floats
    ready: NDArray[np.bool_]


def without_placeholders(out: Floats, trace: Floats) -> Estimates:
    placeholders = np.count_nonzero(np.isnan(trace[:, 0]))
    return Estimates(trace[placeholders:, 0].copy(), out[placeholders:], trace[placeholders:, 1] != 0)
