"""Running a compiled expression. Rows and columns go through the same code, and so give the same bits.

A sensor has one array of *registers*: the time, constants, inputs, results, and what it remembers. An
instruction is a row (operation, target, a, b, c) of register numbers. Each is finite, or NaN for missing.
"""

import math
from typing import Any

import numpy as np

from streamsmooth.kernels.runtime.compiler import brief_kernel, helper, inline, kernel, primitive
from streamsmooth.kernels.runtime.pointers import Pointer, start_of

ADD, SUBTRACT, MULTIPLY, DIVIDE, LESS, AT_MOST, EQUAL, UNEQUAL, AND, OR, CHOOSE, MISSING = range(12)
NEGATE, ABS, MIN, MAX, SQRT = range(12, 17)
MODULO, POWER, EXP, LOG, LOG10, SIN, COS, TAN, ATAN2, HYPOT, ROUND, INTERP = range(17, 29)
HEAR, EXPIRE, INTEGRATE, RECALL, ALARM = range(29, 34)

# The first registers. An integral reaches across a silence of up to TIMEOUT seconds. It reaches across
# missing samples for BRIDGE seconds, or for BRIDGE_STEPS of its last step if that is longer.
TIME, CHANGES, TIMEOUT, BRIDGE, BRIDGE_STEPS = range(5)
FIXED_REGISTERS = 5

# What is remembered, counted from an input's, an integral's or an alarm's first register.
HEARD = 1
TOTAL, LAST_VALUE, LAST_TIME, LAST_STEP, HAS_MISSED = range(5)
RAISED, CHANGED, HELD, SINCE, OVERLAPS = range(5)

_ROUNDING = 2.0**-51  # of a time; 0.3 - 0.1 must count as 0.2 seconds
_WHOLE = 2.0**52  # from here on a float has no fraction


@brief_kernel
def run_row(code: Any, registers: Any, time: float) -> float:
    """The inputs are in their registers. Returns how many alarms have changed."""
    _run(code, start_of(registers), time)
    return float(registers[CHANGES])


@kernel
def run_columns(
    code: Any, sensors: Any, bounds: Any, times: Any, loads: Any, inputs: Any, stores: Any, outputs: Any
) -> None:
    """The rows from bounds[i] to bounds[i + 1] are of the registers `sensors[i]`.

    `inputs` has a column for each of the registers in `loads`, and `outputs` for each in `stores`.
    """
    for run in range(len(sensors)):
        registers = start_of(sensors)[run * sensors.shape[1] :]
        for row in range(bounds[run], bounds[run + 1]):
            for i in range(len(loads)):
                registers[loads[i]] = inputs[i, row]
            _run(code, registers, times[row])
            for i in range(len(stores)):
                outputs[i, row] = registers[stores[i]]


@inline
def _run(code: Any, registers: Pointer, time: float) -> None:
    registers[TIME], registers[CHANGES] = time, 0.0
    for i in range(len(code)):
        operation, target = code[i, 0], registers[code[i, 1] :]
        a, b = registers[code[i, 2]], registers[code[i, 3]]
        if operation == HEAR:
            y, target[HEARD] = a, time
        elif operation == EXPIRE:
            y = a if time <= target[HEARD] + registers[TIMEOUT] else math.nan
        elif operation < MODULO:
            y = _plain(operation, a, b, registers[code[i, 4]])
        elif operation < HEAR:
            y = _function(operation, a, b, registers[code[i, 4] :])
        elif operation == INTEGRATE:
            y = _integrate(registers[code[i, 4] :], a, registers)
        elif operation == RECALL:
            registers[code[i, 4] + HAS_MISSED] = 1.0
            y = registers[code[i, 4] + TOTAL] if a == a else math.nan
        else:
            y = _alarm(target, a, b, registers[code[i, 4]], registers)
        target[0] = y if abs(y) < math.inf else math.nan


@inline
def _plain(operation: int, a: float, b: float, c: float) -> float:
    if operation == ADD:
        return a + b
    if operation == SUBTRACT:
        return a - b
    if operation == MULTIPLY:
        return a * b
    if operation == DIVIDE:
        return a / b
    if operation == NEGATE:
        return 0.0 - a  # never -0.0
    if operation == ABS:
        return abs(a)
    if operation == SQRT:
        return math.sqrt(a)
    if operation == MISSING:
        return 1.0 if a != a else 0.0
    # These three are missing only if what is missing could change the answer.
    if operation == AND:
        return 0.0 if a == 0 or b == 0 else (b if a == a else a)
    if operation == OR:
        return a if abs(a) > 0 else (b if a == 0 or b != 0 else a)
    if operation == CHOOSE:
        return b if abs(a) > 0 else (c if a == 0 else a)
    if a != a or b != b:
        return math.nan
    if operation == LESS:
        return 1.0 if a < b else 0.0
    if operation == AT_MOST:
        return 1.0 if a <= b else 0.0
    if operation == EQUAL:
        return 1.0 if a == b else 0.0
    if operation == UNEQUAL:
        return 1.0 if a != b else 0.0
    if operation == MIN:
        return b if b < a else a
    return b if b > a else a


@helper
def _function(operation: int, a: float, b: float, table: Pointer) -> float:
    if a != a or b != b:
        return math.nan
    if operation == MODULO:
        return a % b
    if operation == POWER:
        return math.pow(a, b)
    if operation == EXP:
        return math.exp(a)
    if operation == LOG:
        return math.log(a)
    if operation == LOG10:
        return math.log10(a)
    if operation == SIN:
        return math.sin(a)
    if operation == COS:
        return math.cos(a)
    if operation == TAN:
        return math.tan(a)
    if operation == ATAN2:
        return math.atan2(a, b)
    if operation == HYPOT:
        return math.hypot(a, b)
    if operation == ROUND:
        return _round(a, b)
    return _interpolate(a, int(b), table)


@primitive
def _fused(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c with one rounding."""
    return a(a, b, c), lambda context, builder, _, given: builder.fma(*given)


@inline
def _round(x: float, digits: float) -> float:
    """As Python rounds: 1.115 is a little less than that, although 100 times it comes out as 111.5."""
    power = math.pow(10.0, abs(digits))
    y = x * power if digits >= 0 else x / power
    if abs(y) >= _WHOLE:
        return x
    whole: float = np.rint(y)
    excess = _fused(x, power, -y) if digits >= 0 else _fused(-y, power, x)
    if abs(y - whole) == 0.5 and excess != 0:
        whole = y + math.copysign(0.5, excess)
    return (whole / power if digits >= 0 else whole * power) + 0.0


@inline
def _interpolate(x: float, count: int, xs: Pointer) -> float:
    """The ys follow the xs. Beyond either end, the end's value holds."""
    ys, i = xs[count:], 0
    while i < count and xs[i] <= x:
        i += 1
    if i == 0 or i == count:
        return float(ys[max(i - 1, 0)])
    return float(ys[i - 1] + (ys[i] - ys[i - 1]) * ((x - xs[i - 1]) / (xs[i] - xs[i - 1])))


@inline
def _integrate(state: Pointer, x: float, registers: Pointer) -> float:
    if x != x:
        state[HAS_MISSED] = 1.0
        return math.nan
    time, reach = registers[TIME], registers[TIMEOUT]
    if state[HAS_MISSED]:
        reach = max(registers[BRIDGE], registers[BRIDGE_STEPS] * state[LAST_STEP])
    step = time - state[LAST_TIME]
    if step > 0:
        total = _fused(0.5 * (x + state[LAST_VALUE]), step, state[TOTAL])
        if time <= state[LAST_TIME] + reach and abs(total) < math.inf:
            state[TOTAL] = total
        state[LAST_STEP] = step
    state[LAST_VALUE], state[LAST_TIME], state[HAS_MISSED] = x, time, 0.0
    return float(state[TOTAL])


@inline
def _alarm(state: Pointer, condition: float, until: float, duration: float, registers: Pointer) -> float:
    time, raised = registers[TIME], state[RAISED]
    if raised != 0:
        changes = abs(until) > 0 and not (state[OVERLAPS] and abs(condition) > 0)
    elif abs(condition) > 0:
        if not state[SINCE] <= time:  # it begins to hold, or carries on after a time-out or a jump
            state[SINCE] = time - state[HELD]
        state[HELD] = time - state[SINCE]
        changes = state[HELD] >= duration - _ROUNDING * max(abs(time), duration)
    else:
        changes = False
        if not registers[BRIDGE_STEPS] and time >= state[SINCE] + state[HELD] + registers[BRIDGE]:
            state[SINCE] = math.nan  # its inputs have timed out, although the sensor goes on
    if changes or condition == 0:
        state[HELD], state[SINCE] = 0.0, math.nan
    if changes or until == 0:  # an `until` that holds from the start would flip the alarm at each output
        state[OVERLAPS] = 1.0 if abs(until) > 0 and not raised else 0.0
    state[CHANGED] = 1.0 if changes else 0.0
    registers[CHANGES] += state[CHANGED]
    return float(1.0 - raised if changes else raised)
