"""`step` as a native CPython method, which skips numba's dispatcher and the Python frame.

The method handles the plain cases: numbers or None, and a time that is in order. It hands chains and
channels on to code that only programs which have them compile. Anything else, every error included, goes to
the object's `_step_in_python` with the state untouched.
"""

import math
from typing import Any

from numba import types

from streamsmooth.kernels.runtime import objects
from streamsmooth.kernels.runtime.compiler import helper, inline, keep_apart, keep_small
from streamsmooth.kernels.runtime.objects import DECLINED, DONE, WORD, Float, Owner, api, none, unbox
from streamsmooth.kernels.runtime.pointers import Pointer, call, on_stack
from streamsmooth.kernels.runtime.protocol import MAX_OUTPUTS, Plan, State, advance
from streamsmooth.kernels.windows.window import WindowPlan, WindowState

DOUBTFUL_TIME = 1e11  # a first time this large may be in a finer unit than seconds, which Python warns of
_LETTER_T = ord("t")

_text_length = api("PyUnicode_GetLength", WORD, WORD)
_letter = api("PyUnicode_ReadChar", types.uint32, WORD, WORD)
_get_attribute = api("PyObject_GetAttr", WORD, WORD, WORD)
_vectorcall = api("PyObject_Vectorcall", WORD, WORD, WORD, WORD, WORD)
_fallback_name = objects.address_getter("fallback", "_step_in_python")


@inline
def is_in_order(state: State, t: float, timed: bool) -> bool:
    if state.count == 0:
        return -DOUBTFUL_TIME < t < DOUBTFUL_TIME
    return state.timed and state.last_tick <= t < math.inf if timed else not state.timed


@inline
def advance_quickly(
    plan: Plan, state: State, x: float, t: float, timed: bool, w: float, out: Pointer
) -> bool:
    """`advance`, which saves the call through the plan where taps apply."""
    keep_small()
    window, count = WindowState(state), state.count
    if timed or w != 1 or not (window.taps_apply(WindowPlan(plan)) and math.isfinite(x)):
        return advance(plan, state, x, t, timed, w, out)
    window.step_by_taps(WindowPlan(plan), x, float(count), out)
    state.count, state.last_tick = count + 1, count
    return True


@inline
def take_sample(owner: Owner, x: float, t: float, timed: bool, weight: float, out: Pointer) -> int:
    """One step of a filter or a chain. It is DONE, or says why not."""
    if not (0 <= weight < math.inf and owner.takes_plain_times()):
        return DECLINED
    plan = owner.plan()
    if plan.is_indirect:
        return call(plan.chain_step, (owner, x, t, timed, weight, out)) if plan.chain_step else DECLINED
    state = owner.state(0)
    is_done = is_in_order(state, t, timed) and advance_quickly(plan, state, x, t, timed, weight, out)
    return DONE if is_done else DECLINED


@inline
def _try_step(owner: Owner, sample: int, t: float, timed: bool, weight: float) -> Any:
    """The result as a Python object, or why there is none."""
    if Float(sample).kind == objects.float_type():
        x, is_number = Float(sample).value, True
    elif 0 <= weight < math.inf and owner.takes_plain_times() and owner.plan().channels_step:
        return call(owner.plan().channels_step, (owner, sample, t, timed, weight))
    else:
        x, is_number = unbox(sample)
    out = on_stack(MAX_OUTPUTS)
    outcome = take_sample(owner, x, t, timed, weight, out) if is_number else DECLINED
    if outcome != DONE:
        return outcome
    plan = owner.plan()
    return objects.new_floats(out, plan.outputs) if plan.returns_tuple else objects.new_float(out[0])


@helper
def _time_and_weight(arguments: int, count: int, keywords: int) -> tuple[float, bool, float]:
    """t, whether there is one, and the weight, which is NaN if the call is for Python to sort out."""
    keep_apart()
    if keywords:
        name = objects.tuple_items(keywords)[0] if objects.Sequence(keywords).length == count == 1 else 0
        count = 2 if name and _text_length(name) == 1 and _letter(name, 0) == _LETTER_T else 0
    if count < 1 or count > 3:
        return 0.0, False, math.nan
    given = objects.words_at(arguments, count)
    timed = count > 1 and given[1] != none()
    t = unbox(given[1])[0] if timed else 0.0
    return t, timed, unbox(given[2])[0] if count > 2 and given[2] != none() else 1.0


def step(self: int, arguments: int, count: int, keywords: int) -> Any:
    keep_small()
    given = objects.words_at(arguments, count)
    if not keywords and count == 1:
        t, timed, weight = 0.0, False, 1.0
    elif not keywords and count == 2 and Float(given[1]).kind == objects.float_type():
        t, timed, weight = Float(given[1]).value, True, 1.0
    else:
        t, timed, weight = _time_and_weight(arguments, count, keywords)
    result = _try_step(Owner(self), given[0], t, timed, weight) if weight >= 0 else DECLINED
    if result != DECLINED:
        return result or objects.no_memory()
    method = _get_attribute(self, _fallback_name())
    result = _vectorcall(method, arguments, count, keywords) if method else 0
    objects.release(method)
    return result
