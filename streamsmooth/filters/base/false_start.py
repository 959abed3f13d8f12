"""A chain takes back the rates of a false start.

During its warm-up, a duration window gives a rate from however short a span. If a long gap follows, that span
was a sliver after all, but later stages would keep its rates long after the chain is ready.
"""

import math
from collections.abc import Sequence

import numpy as np

from streamsmooth.filters.base.filter import Filter
from streamsmooth.filters.base.polynomial import PolynomialFilter
from streamsmooth.kernels.polynomial.noise_gain import SLIVER
from streamsmooth.kernels.windows.window import WindowState
from streamsmooth.values.arrays import Floats

_first_tick, _last_tick = map(WindowState.getter, ("first_tick", "last_tick"))


def rate_stage(stages: Sequence[Filter]) -> tuple[int, float]:
    """The first stage that passes on a rate over a duration, and a sliver of that; or -1 and 0."""
    for place, stage in enumerate(stages[:-1]):
        if isinstance(stage, PolynomialFilter) and isinstance(stage.window, float) and stage._orders[0]:
            return place, SLIVER * stage.window
    return -1, 0.0


def harmless_until(stage: PolynomialFilter) -> float:
    """A sample that comes later than this shows the stage's start to be false, if it has given a rate."""
    first, last = _first_tick(stage._state), _last_tick(stage._state)
    if not stage._samples:
        return -math.inf
    return float(last + (last - first) / SLIVER if last - first < SLIVER * stage.window else math.inf)


def is_shown(stage: PolynomialFilter, start: Floats) -> bool:
    """Whether its newest sample shows that those at the times `start` were a false one."""
    return len(start) > 1 and bool(0 < start[-1] - start[0] < SLIVER * (_last_tick(stage._state) - start[-1]))


def without_rates(stages: Sequence[Filter], times: Floats) -> list[Filter]:
    """Twins of the stages, which have had nothing but missing samples at these times."""
    twins = [stage.fresh() for stage in stages]
    values = np.full((len(times), stages[0].channels or 1), np.nan)
    for stage, twin in zip(stages, twins, strict=True):
        twin._set_epoch(stage._epoch)
        times, estimates, _ = twin._traced(values, times, None)
        values = estimates[:, :, 0]
    return twins
