"""The step of a robust fit, whose reader finds the memory of sensor_step.py at the start of its scratch."""

from streamsmooth.kernels.robust.sensor_step import MEMORY_SIZE, learn
from streamsmooth.kernels.runtime.compiler import helper, keep_small
from streamsmooth.kernels.runtime.pointers import Pointer, on_stack
from streamsmooth.kernels.windows.window import scratch_of, window_step

_window_step = helper(window_step)


def learning_step(plan: Pointer, state: Pointer, x: float, tick: float, weight: float, out: Pointer) -> int:
    keep_small()
    memory, before = scratch_of(state), on_stack(MEMORY_SIZE)
    for k in range(MEMORY_SIZE):
        before[k] = memory[k]
    if weight > 0:
        learn(memory, x)
    taken = _window_step(plan, state, x, tick, weight, out)
    for k in range(0 if taken else MEMORY_SIZE):
        memory[k] = before[k]
    return taken
