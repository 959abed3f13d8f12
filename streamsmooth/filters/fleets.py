"""Many filters of one design at once, for a caller that has checked its samples and keeps them in order.

Run i of the rows goes from bounds[i] to bounds[i + 1], and is never empty. Times are plain seconds.
"""

import math
import re
from collections.abc import Sequence
from functools import cache
from itertools import pairwise, starmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamsmooth.filters.alignment import aligned
from streamsmooth.filters.base import arguments, snapshots
from streamsmooth.filters.base.filter import Filter
from streamsmooth.filters.base.native import is_all_compiled
from streamsmooth.filters.base.portion import Estimates, Portion
from streamsmooth.filters.base.settings import stages_of as stages_of
from streamsmooth.filters.base.windowed import WindowedFilter, has_growing_ring
from streamsmooth.filters.catalogue import restore
from streamsmooth.filters.window_function import FunctionFilter
from streamsmooth.kernels.runtime import objects
from streamsmooth.kernels.runtime.callers import advance_runs
from streamsmooth.kernels.windows.window import WindowState
from streamsmooth.registry import FILTERS
from streamsmooth.values.arrays import Floats

Indices = NDArray[np.intp]

_LONG_RUN = 4096  # rows; beside so many a call from Python costs nothing, and a block may be quicker
_WORTH_A_CALL = 400_000  # floats that are copied in the time of one
_FEW = 3  # usual intervals; a longer silence is an outage
_ROUNDING = 1 + 1e-9
_link = cache(objects.link)


def room_in(filters: Sequence[Filter]) -> Indices:
    """How many more samples each filter surely takes before a duration window is full."""
    room = np.full(len(filters), arguments.MAX_HELD, np.intp)
    for place, design in enumerate(stages_of(filters[0])):
        if has_growing_ring(design):
            states = (stages_of(made)[place]._state for made in filters)  # type: ignore[attr-defined]
            held = np.fromiter(map(WindowState.getter("held"), states), np.intp, len(filters))
            room = np.minimum(room, design._max_samples - held)
    return room


def advance_each(
    filters: Sequence[Filter], bounds: Indices, xs: Floats, t: Floats, weights: Floats | None
) -> Estimates:
    """Give each filter its run. The time of a delay's placeholder is NaN. Ask `room_in` first."""
    portion, starts, ends = _portion(filters[0], xs, t, weights, True), bounds[:-1].copy(), bounds[1:]
    left = np.arange(len(filters) if _steps_natively(filters[0], portion, len(filters)) else 0)
    owners = np.fromiter(map(id, filters), np.intp)
    while len(left):
        advance_runs(owners[left], reached := starts[left], ends[left], portion.for_kernel(), False)
        starts[left] = reached
        left = np.fromiter((run for run in left[reached < ends[left]] if _grew(filters[run])), np.intp)
    for run in np.flatnonzero(starts < ends).tolist():
        filters[run]._advance(portion.rows(starts[run], ends[run]))
    assert portion.trace is not None
    return Estimates(portion.trace[:, 0], portion.out[:, 0], portion.trace[:, 1] != 0)


def aligned_each(
    design: Filter, bounds: Indices, xs: Floats, t: Floats | None, weights: Floats | None, ready: Any = None
) -> Floats:
    """What `aligned` gives for each run, as (rows, outputs). Rows in warm-up are cleared in `ready`."""
    made, portion = design.fresh(), _portion(design, xs, t, weights, False)
    out = portion.out[:, 0]
    if design.delay or ready is not None:
        for rows in starmap(slice, pairwise(bounds.tolist())):
            result = aligned(made, xs[rows], *(None if each is None else each[rows] for each in (t, weights)))
            out[rows] = result.values
            if ready is not None:
                ready[rows] &= result.ready
        return out
    left, batch = np.arange(len(bounds) - 1), 1
    while len(left):  # one run makes room in the filter, and then ever more follow it in one call
        made._advance(portion.rows(bounds[left[0]], bounds[left[0] + 1]))
        made._reset_for_similar()
        left = left[1:]
        if len(left) and _steps_natively(made, portion, len(bounds) - 1):
            some = left[:batch]
            reached, ends = bounds[some], bounds[some + 1]
            advance_runs(np.full(len(some), id(made), np.intp), reached, ends, portion.for_kernel(), True)
            stuck = some[reached < ends]
            left, batch = np.concatenate((stuck, left[batch:])), 1 if len(stuck) else 8 * batch
    return out


def furthest_instant(made: Filter) -> float:
    """How far on a curve that is fitted to a number of samples may be read: as far as its window spans."""
    last = stages_of(made)[-1]
    if not (isinstance(last, WindowedFilter) and last._extrapolates and isinstance(last.window, int)):
        return math.inf  # a window in seconds runs empty by itself
    values, ticks, _ = last._held()[0]
    ticks = ticks[np.isfinite(values)]
    if len(ticks) < 2 or ticks[0] == ticks[-1]:
        return math.inf
    return float(ticks[-1] + _ROUNDING * longest_bridge(last, (ticks[-1] - ticks[0]) / (len(ticks) - 1)))


def longest_bridge(design: Filter, usual: float) -> float:
    """The seconds that its longest window spans if samples are `usual` apart, or a few such intervals."""
    windows = [stage.window for stage in stages_of(design) if isinstance(stage, WindowedFilter)]
    return max([_FEW * usual, *(each if isinstance(each, float) else (each - 1) * usual for each in windows)])


def snapshot_of(made: Filter) -> bytes:
    """Its `snapshot`, sooner. No other thread may be using it."""
    made._require_storable()
    return snapshots.pack(made.spec, made._save(), made._epoch)


def restored(snapshot: bytes, blank: Filter | None) -> Filter | None:
    """`restore` for bytes that another checksum has passed, or None if they name an unknown filter.

    A `blank` filter of their design is used, which is quicker.
    """
    if blank is not None and (state := snapshots.state_in(snapshot, blank.spec)) is not None:
        blank._load(state)
        return blank
    names = re.findall(r"(\w+)\(", snapshots.unpack(snapshot)[0])
    return restore(snapshot) if all(FILTERS.get(name, installed=False) for name in names) else None


def _portion(design: Filter, xs: Floats, t: Floats | None, weights: Floats | None, traced: bool) -> Portion:
    t, weights = (None if each is None else np.ascontiguousarray(each) for each in (t, weights))
    weights, trace = None if weights is None else weights[:, None], np.empty((len(xs), 2)) if traced else None
    return Portion(np.ascontiguousarray(xs)[:, None], t, weights, design._new_output(len(xs)), trace)


def _grew(made: Filter) -> bool:
    return sum(stage._make_room() for stage in stages_of(made) if has_growing_ring(stage)) > 0


def _steps_natively(design: Any, portion: Portion, runs: int) -> bool:
    if portion.t is None or not (is_all_compiled(design) and _link()):
        return False
    # Before a user's function, which may raise, each step first copies the states aside.
    stages = stages_of(design)
    may_raise = any(isinstance(stage, FunctionFilter) for stage in stages[1:])
    copied = sum(stage._state.size for stage in design._state[:-1]) if may_raise else 1
    return len(portion.xs) < runs * min(_LONG_RUN, _WORTH_A_CALL / copied)
