"""The native step for compiled callers: a fleet's loop, and a user's numba function."""

from typing import Any

import numpy as np
from numba import types

from streamsmooth.kernels.runtime.compiler import kernel
from streamsmooth.kernels.runtime.fastcall import take_sample
from streamsmooth.kernels.runtime.objects import DONE, OUT_OF_MEMORY, WORD, Owner, api
from streamsmooth.kernels.runtime.pointers import floats_at
from streamsmooth.kernels.runtime.rows import Arrays, rows_in, sample_at
from streamsmooth.kernels.runtime.stages import copy_states

LENT_STEP = WORD(WORD, types.float64, types.float64, WORD, types.float64, WORD, WORD)
_take_gil = api("PyGILState_Ensure", types.intc)
_return_gil = api("PyGILState_Release", types.void, types.intc)


def lent_step(self: int, x: float, t: float, timed: int, weight: float, address: int, outputs: int) -> int:
    """For a user's code, which may be cached on disk and so must know nothing of plans and states.

    It holds the GIL, as the native method does, so that two threads never work on one state.
    """
    gil, owner, out = _take_gil(), Owner(self), floats_at(address, outputs)
    suits = owner.is_idle() and owner.plan().outputs == outputs
    is_done = suits and take_sample(owner, x, t, timed > 0, weight, out) == DONE
    _return_gil(gil)
    return is_done


@kernel
def advance_runs(owners: Any, starts: Any, ends: Any, arrays: Arrays, restarts: bool) -> None:
    """Step the filter at each address from its row in `starts` to that in `ends`, and move `starts` on.

    The samples have times, and one channel. A run stops short at a step that needs Python. With `restarts`,
    the filters are all the same one, and it is put back as it was after each run.
    """
    rows, trace, first = rows_in(arrays), arrays[4], Owner(owners[0])
    count = max(first.plan().stages, 1)
    before = np.empty(copy_states(first, count, 0, False) if restarts else 0)
    copy_states(first, count * restarts, np.intp(before.ctypes.data), False)
    for run in range(len(owners)):
        owner, row = Owner(owners[run]), starts[run]
        while row < ends[run]:
            x, t, weight, out = sample_at(rows, row, 0, owner.plan().outputs)
            outcome = take_sample(owner, x, t, True, weight, out)
            if outcome == OUT_OF_MEMORY:
                raise MemoryError("no memory left for a filter step")
            if outcome != DONE:
                break
            if trace.size:
                trace[row, 0], trace[row, 1] = owner.stage(count - 1).state(0).time(), 1.0
                for k in range(count):
                    trace[row, 1] *= owner.stage(k).state(0).ready
            row += 1
        starts[run] = row
        copy_states(first, count * restarts, np.intp(before.ctypes.data), True)
