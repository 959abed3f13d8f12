"""Running a filter over a whole record so that output i describes sample i, whatever the delay."""

import numpy as np

from streamsmooth.filters.base.filter import Filter
from streamsmooth.filters.base.portion import Estimates
from streamsmooth.filters.chain import Chain
from streamsmooth.values.arrays import Floats


def aligned(made: Filter, values: Floats, times: Floats | None, weights: Floats | None = None) -> Estimates:
    """The estimates of a filter that is as new, which it is again afterwards."""
    if isinstance(made.delay, int) or made.delay == 0:
        parts = made.estimates(values, times, weights), made.final_estimates()
        return Estimates._make(map(np.concatenate, zip(*parts, strict=True)))
    if isinstance(made, Chain):  # each stage must get estimates for the samples' own instants
        ready = np.ones(len(values), bool)
        for stage in made.filters:
            result = aligned(stage, values, times, weights)
            values, weights, ready = result.values[:, 0], None, ready & result.ready
        return result._replace(ready=ready)
    if times is None:
        times = np.asarray(np.arange(len(values)) * made.dt, np.float64)
    if not len(times):
        return made.final_estimates()
    # The output at t + delay describes t, so a missing sample is slipped in wherever none arrives then.
    due = times + made.delay
    rounding = 4 * np.spacing(np.abs(due).max() + made.delay)
    nearest = times[np.maximum(np.searchsorted(times, due + rounding, side="right") - 1, 0)]
    due = np.where(due - nearest <= rounding, nearest, due)
    extra = np.setdiff1d(due, times)
    places = np.searchsorted(times, extra)
    stream = np.insert(times, places, extra)
    fillers, filler_weights = np.full(len(extra), np.nan), np.ones(len(extra))
    if getattr(made, "weighting", None) == "time":  # a missing sample would end the value that stands
        inside = places < len(times)
        fillers[inside] = values[places[inside] - 1]
        filler_weights = filler_weights if weights is None else weights[places - 1]
    weighting = None if weights is None else np.insert(weights, places, filler_weights)
    outputs = made.estimates(np.insert(values, places, fillers), stream, weighting)
    made.reset()
    rows = np.searchsorted(stream, due, side="right") - 1 - (len(stream) - len(outputs.time))
    found = np.vstack((outputs.values, np.full(outputs.values.shape[1], np.nan)))
    rows[rows < 0] = -1
    return Estimates(times, found[rows], np.append(outputs.ready, False)[rows])
