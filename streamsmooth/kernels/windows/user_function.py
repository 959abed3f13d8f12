"""A user's function of the window. If it raises, the step returns 0 and the window is as it was."""

import math
from collections.abc import Callable
from typing import Any

from numba import carray, types

from streamsmooth.kernels.runtime.compiler import inline, primitive
from streamsmooth.kernels.runtime.pointers import FLOATS, Pointer, bare, call, element, move, on_stack
from streamsmooth.kernels.runtime.structs import Struct, appended, floats
from streamsmooth.kernels.windows.window import WindowPlan, WindowState


class FunctionPlan(WindowPlan):
    function: int  # the address of what `over_pointers` made
    parameters: Pointer = appended()  # its arguments after t and x


class Handed(Struct):
    """After the ring: the function's copy of the window."""

    failed: int  # how many samples it was given if it raised, else 0
    rows: Pointer = floats()  # the times and the values, `capacity` apart


HANDED_ROWS = 2
_HEADER = WindowState.size
_TYPES = {float: types.float64, int: types.intp, bool: types.boolean}


def signature(kinds: tuple[type, ...]) -> Any:
    """Of a function whose parameters after t and x are of these kinds."""
    return types.float64(types.float64[::1], types.float64[::1], *(_TYPES[kind] for kind in kinds))


def over_pointers(function: Any, kinds: tuple[type, ...]) -> Callable[..., int]:
    own = types.Tuple(signature(kinds).args[2:])

    @primitive
    def unpacked(typing: Any, parameters: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
            words = [builder.load(element(builder, given[0], k)) for k in range(len(own))]
            values = [context.cast(builder, words[k], types.float64, kind) for k, kind in enumerate(own)]
            return context.make_tuple(builder, own, values)

        return own(FLOATS), emit

    def bridge(t: Pointer, x: Pointer, n: int, parameters: Pointer, out: Pointer) -> int:
        out[0] = function(carray(bare(t, n), n), carray(bare(x, n), n), *unpacked(parameters))
        return 1

    return bridge


@inline
def _copy_present(state: WindowState, times: Pointer, values: Pointer) -> int:
    x, t, w, n = state.samples(0)
    seconds = state.tick_seconds
    if state.clean >= n:
        for i in range(n):
            times[i] = t[i] * seconds
        for i in range(n):
            values[i] = x[i]
        return n
    present = 0
    for i in range(n):
        times[present], values[present] = t[i] * seconds, x[i]
        present += w[i] > 0
    return present


def function_step(
    plan: FunctionPlan, state: WindowState, x: float, tick: float, w: float, out: Pointer
) -> int:
    handed, capacity = Handed(state.after_ring()), state.capacity
    times, values = handed.rows[:capacity], handed.rows[capacity : 2 * capacity]
    handed.failed = 0

    # Sliding changes only the header and the slot after the end of each row.
    state.make_room()
    header, slot = on_stack(_HEADER), state.ring[state.oldest + state.held :]
    move(header, state.words, _HEADER)
    displaced = slot[0], slot[capacity], slot[2 * capacity]
    if not state.slide(plan, x, tick, w):
        return 0

    out[0] = math.nan
    present = 0 if state.is_hidden(plan, state.output_tick) else _copy_present(state, times, values)
    if present == 0 or call(plan.function, (times, values, present, plan.parameters, out)):
        return 1
    handed.failed = _copy_present(state, times, values)  # the function may have written to its copy
    slot[0], slot[capacity], slot[2 * capacity] = displaced
    move(state.words, header, _HEADER)
    return 0
