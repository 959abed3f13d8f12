"""What the page says of a filter: its lag, noise gain and overshoot, and what `tune` would choose."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from streamsmooth.analysis.response import describe
from streamsmooth.filters.catalogue import from_spec
from streamsmooth.values import durations
from streamsmooth.values.arrays import Floats
from streamsmooth.web.design import Design

MAX_TUNED = 100_000  # samples; the newest of those in view
_WARM_UP_TRIED = 30_000  # samples


class Facts(NamedTuple):
    lag: str = "?"
    noise_gain: str = "?"
    overshoot: str = "?"
    remark: str = ""


def facts(design: Design, spacing: float) -> Facts:
    """They hold for evenly spaced samples. A robust filter has those of its plain form between spikes."""
    try:
        response = describe(design.with_robust(False).spec, dt=spacing)
    except ValueError:
        return Facts(remark="What this filter does depends on the data, so it has no fixed figures.")
    lag = (
        "none"
        if not response.lag
        else f"{'-' * (response.lag < 0)}{durations.rounded_text(abs(response.lag))}"
    )
    return Facts(
        "?" if math.isnan(response.lag) else lag,
        f"{response.noise_gain:.3g}",
        "?" if math.isnan(response.overshoot) else f"{response.overshoot:.1%}",
        f"For samples {durations.rounded_text(spacing)} apart"
        + (", between spikes." if design.robust else "."),
    )


def warm_up_rows(spec: str, times: Floats) -> int:
    """How many of the first outputs come before the filter is ready; at most half of them."""
    times = np.sort(times[:_WARM_UP_TRIED])
    size = 64
    with suppress(ValueError):  # a window that is too full; the curve itself says so
        while size < 4 * len(times):
            ready = from_spec(spec).estimates(np.zeros(len(times[:size])), times[:size]).ready
            if ready.any():
                return min(int(ready.argmax()), len(times) // 2)
            size *= 4
    return len(times) // 2


def tuned(design: Design, times: Floats, values: Floats, deriv: int) -> tuple[Design, str]:
    """The filter that `tune` finds for these readings, no later than `design`, and a sentence about it."""
    from streamsmooth.analysis.tune import tune

    restarts = np.flatnonzero(np.diff(times) < 0)
    start = max(len(times) - MAX_TUNED, restarts[-1] + 1 if len(restarts) else 0)
    delay = from_spec(design.spec).delay
    limit = delay if isinstance(delay, int) else durations.as_text(delay)
    found = tune(values[start:], times[start:], deriv=deriv, max_delay=limit)
    return Design.of(found.spec), (
        f"Tuned for the {'rate' if deriv else 'value'} on {len(times) - start:,} readings. "
        f"The noise is {found.noise:.3g}, and the expected error is {found.error:.3g}{' per s' * deriv}."
    )
