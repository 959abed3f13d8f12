"""Stepping a filter through the rows of a block."""

from typing import NamedTuple

from streamsmooth.kernels.runtime.compiler import inline, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, start_of
from streamsmooth.kernels.runtime.protocol import Plan, State, advance
from streamsmooth.values.arrays import Floats

Arrays = tuple[Floats, Floats, Floats, Floats, Floats]  # a `Portion`, with empty arrays for what it lacks


class Rows(NamedTuple):
    """Checked samples, and room for their outputs."""

    length: int
    channels: int
    xs: Pointer  # (length, channels)
    t: Pointer
    timed: bool
    weights: Pointer  # like xs
    weighted: bool
    out: Pointer  # (length, channels, outputs)


@inline
def rows_in(arrays: Arrays) -> Rows:
    xs, t, w, out, _ = arrays
    (length, channels), timed, weighted = xs.shape, t.size > 0, w.size > 0
    return Rows(length, channels, start_of(xs), start_of(t), timed, start_of(w), weighted, start_of(out))


@inline
def sample_at(rows: Rows, row: int, channel: int, outputs: int) -> tuple[float, float, float, Pointer]:
    """Its value, time and weight, and the room for its outputs."""
    place = row * rows.channels + channel
    t, weight = rows.t[row] if rows.timed else 0.0, rows.weights[place] if rows.weighted else 1.0
    return rows.xs[place], t, weight, rows.out[place * outputs :][:outputs]


@inline
def advance_at(plan: Plan, state: State, rows: Rows, row: int, channel: int) -> bool:
    x, t, weight, out = sample_at(rows, row, channel, plan.outputs)
    return advance(plan, state, x, t, rows.timed, weight, out)


@kernel
def advance_rows(design: Floats, states: Floats, arrays: Arrays) -> int:
    """Returns how many were done before a step was refused."""
    rows, trace = rows_in(arrays), arrays[4]
    for row in range(rows.length):
        for channel in range(rows.channels):
            if not advance_at(Plan(design), State(states, channel), rows, row, channel):
                return row
        if trace.size:
            trace[row, 0], trace[row, 1] = State(states).time(), State(states).ready
    return rows.length
