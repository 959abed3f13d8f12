"""`step` as a native CPython method, which skips numba's dispatcher and the Python frame.

The method handles the plain cases: numbers or None, a time that is in order, a single channel.
Anything else, every error included, goes to the object's `_step_in_python` with the state untouched.
This is the only module that knows how CPython and NumPy lay out their objects, and it checks that first.
"""

import ctypes
import math
import os
import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types

from streamsmooth.kernels.runtime.compiler import (
    c_address_of,
    helper,
    inline,
    keep_apart,
    keep_small,
    primitive,
)
from streamsmooth.kernels.runtime.pointers import WORDS, Pointer, floats_at, on_stack, words_at
from streamsmooth.kernels.runtime.protocol import (
    CHANNELS,
    COUNT,
    LAST_TICK,
    MAX_OUTPUTS,
    OUTPUTS,
    RETURNS_TUPLE,
    TIMED,
    advance,
)
from streamsmooth.kernels.windows.window import advance_plainly
from streamsmooth.values.arrays import Floats


class Buffers:
    """The base of every compiled filter: it keeps what `step` needs at known places in the object."""

    __slots__ = ("_plan", "_state", "_taken")
    _plan: Floats
    _state: Floats
    _taken: bool | None  # None unless a kernel is at work without the GIL, or times count from an epoch


# Offsets in words from the start of an object.
_TYPE, _FLOAT_VALUE, _ARRAY_DATA, _PLAN, _STATE, _TAKEN = 1, 2, 2, 2, 3, 4
_TEXT_TYPE_FLAGS = 1 << 27 | 1 << 28  # bytes and str: NumPy's kinds of them would convert to float
_FASTCALL_WITH_KEYWORDS = 0x80 | 0x02
_LETTER_T = ord("t")
_DECLINED = 1  # never the address of an object
_DOUBTFUL_TIME = 1e11  # a first time this large may be in a finer unit than seconds, which Python warns of
_WORD = types.intp
_SYMBOLS: list[str] = []
# These would convert to a float too, but in their own unit rather than in seconds.
_TIME_TYPES = {"streamsmooth_datetime64": np.datetime64, "streamsmooth_timedelta64": np.timedelta64}


def _api(name: str, result: Any, *parameters: Any) -> Any:
    _SYMBOLS.append(name)
    return types.ExternalFunction(name, result(*parameters))


def _api_object(name: str) -> Callable[..., Any]:
    def address(typing: Any) -> Any:
        def emit(context: Any, builder: Any, *_: Any) -> Any:
            symbol = builder.module.globals.get(name) or ir.GlobalVariable(
                builder.module, ir.IntType(8), name
            )
            return builder.ptrtoint(symbol, context.get_value_type(_WORD))

        return _WORD(), emit

    if name in _TIME_TYPES:
        binding.add_symbol(name, id(_TIME_TYPES[name]))
    else:
        _SYMBOLS.append(name)
    return primitive(address)


@primitive
def _fallback_name(typing: Any) -> Any:
    def emit(context: Any, builder: Any, *_: Any) -> Any:
        text = context.insert_const_string(builder.module, "_step_in_python")
        return builder.ptrtoint(text, context.get_value_type(_WORD))

    return _WORD(), emit


_float_type, _none = _api_object("PyFloat_Type"), _api_object("_Py_NoneStruct")
_date_type, _duration_type = map(_api_object, _TIME_TYPES)
_as_double = _api("PyFloat_AsDouble", types.float64, _WORD)
_new_float = _api("PyFloat_FromDouble", _WORD, types.float64)
_new_tuple = _api("PyTuple_New", _WORD, _WORD)
_tuple_size = _api("PyTuple_Size", _WORD, _WORD)
_get_item = _api("PyTuple_GetItem", _WORD, _WORD, _WORD)
_set_item = _api("PyTuple_SetItem", types.intc, _WORD, _WORD, _WORD)
_text_length = _api("PyUnicode_GetLength", _WORD, _WORD)
_letter = _api("PyUnicode_ReadChar", types.uint32, _WORD, _WORD)
_type_flags = _api("PyType_GetFlags", types.uint32, _WORD)
_error_occurred = _api("PyErr_Occurred", _WORD)
_clear_error = _api("PyErr_Clear", types.void)
_get_attribute = _api("PyObject_GetAttrString", _WORD, _WORD, _WORD)
_vectorcall = _api("PyObject_Vectorcall", _WORD, _WORD, WORDS, _WORD, _WORD)
_release = _api("Py_DecRef", types.void, _WORD)


@inline
def _unbox(item: int) -> tuple[float, bool]:
    """The number in a Python object, and whether there was one."""
    kind = words_at(item)[_TYPE]
    if kind == _float_type():
        return floats_at(item)[_FLOAT_VALUE], True
    is_time = kind == _date_type() or kind == _duration_type()
    if item == _none() or is_time or _type_flags(kind) & _TEXT_TYPE_FLAGS:
        return math.nan, False
    value = _as_double(item)
    if value == -1 and _error_occurred():
        _clear_error()
        return math.nan, False
    return value, True


@helper
def _new_floats(out: Pointer, outputs: int) -> Any:
    keep_apart()
    result = _new_tuple(outputs)
    for k in range(outputs if result else 0):
        item = _new_float(out[k])
        if not item:
            _release(result)
            return 0
        _set_item(result, k, item)
    return result


@inline
def _try_step(self: int, x: float, t: float, timed: bool, weight: float) -> Any:
    """The result as a Python object (0 if out of memory), or _DECLINED."""
    keep_small()
    fields = words_at(self)
    if fields[_TAKEN] != _none() or not fields[_PLAN] or not fields[_STATE]:
        return _DECLINED
    plan = floats_at(words_at(fields[_PLAN])[_ARRAY_DATA])
    state = floats_at(words_at(fields[_STATE])[_ARRAY_DATA])
    if plan[CHANNELS] > 0:
        return _DECLINED
    out = on_stack(MAX_OUTPUTS)
    if timed or weight != 1 or not advance_plainly(plan, state, x, out):
        if timed:
            in_order = math.isfinite(t) and (
                (state[TIMED] > 0 and t >= state[LAST_TICK])
                or (state[COUNT] <= 0 and abs(t) < _DOUBTFUL_TIME)
            )
        else:
            in_order = state[TIMED] <= 0 or state[COUNT] <= 0
        if not (in_order and advance(plan, state, x, t, timed, weight, out)):
            return _DECLINED
    return _new_float(out[0]) if plan[RETURNS_TUPLE] <= 0 else _new_floats(out, int(plan[OUTPUTS]))


@helper
def _any_call(self: int, arguments: Pointer, positional: int, keywords: int) -> Any:
    keep_apart()
    given = positional
    if keywords:
        given = 0
        if positional == 1 and _tuple_size(keywords) == 1:
            name = _get_item(keywords, 0)
            if _text_length(name) == 1 and _letter(name, 0) == _LETTER_T:
                given = 2
    if 1 <= given <= 3:
        x, is_number = _unbox(arguments[0])
        timed = given > 1 and arguments[1] != _none()
        t = _unbox(arguments[1])[0] if timed else 0.0
        weight = _unbox(arguments[2])[0] if given > 2 else 1.0
        if (is_number or arguments[0] == _none()) and 0 <= weight < math.inf:
            result = _try_step(self, x, t, timed, weight)
            if result != _DECLINED:
                return result
    method = _get_attribute(self, _fallback_name())
    if not method:
        return 0
    result = _vectorcall(method, arguments, positional, keywords)
    _release(method)
    return result


def _step(self: int, arguments: Pointer, positional: int, keywords: int) -> Any:
    """`_any_call`, with a short cut for one or two Python floats."""
    result = _DECLINED
    if not keywords and positional > 0 and words_at(arguments[0])[_TYPE] == _float_type():
        x = floats_at(arguments[0])[_FLOAT_VALUE]
        if positional == 1:
            result = _try_step(self, x, 0.0, False, 1.0)
        elif positional == 2 and words_at(arguments[1])[_TYPE] == _float_type():
            result = _try_step(self, x, floats_at(arguments[1])[_FLOAT_VALUE], True, 1.0)
    return _any_call(self, arguments, positional, keywords) if result == _DECLINED else result


class _MethodDefinition(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


def _layout_is_as_expected() -> bool:
    if sys.implementation.name != "cpython" or sys.maxsize < 2**32 or object.__basicsize__ != 16:
        return False

    def word(item: object, offset: int) -> int:
        return ctypes.c_size_t.from_address(id(item) + 8 * offset).value

    probe, number = Buffers(), 1.5
    probe._plan, probe._state, probe._taken = np.zeros(1), np.zeros(1), None
    return (
        (word(probe, _PLAN), word(probe, _STATE)) == (id(probe._plan), id(probe._state))
        and word(probe, _TAKEN) == id(None)
        and word(probe._plan, _ARRAY_DATA) == probe._plan.ctypes.data
        and word(number, _TYPE) == id(float)
        and word(number, _FLOAT_VALUE) == int(np.float64(number).view(np.uint64))
        and all(hasattr(ctypes.pythonapi, name) for name in _SYMBOLS)
    )


@cache
def _definition(doc: str) -> _MethodDefinition | None:
    if os.environ.get("STREAMSMOOTH_PLAIN_STEP") or not _layout_is_as_expected():
        return None
    for name in _SYMBOLS:
        binding.add_symbol(name, ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value)
    address = c_address_of(_step, _WORD(_WORD, WORDS, _WORD, _WORD))
    signed_doc = f"step($self, /, x, t=None, weight=None)\n--\n\n{doc}".encode()
    definition = _MethodDefinition(b"step", address, _FASTCALL_WITH_KEYWORDS, signed_doc)
    # CPython keeps a bare pointer to the definition, so it must outlive this module at shutdown.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(definition))
    return definition


def native_step(owner: type[Buffers], doc: str) -> object | None:
    """A `step` method for the class `owner`, or None where ordinary dispatch must do."""
    definition = _definition(doc)
    if definition is None:
        return None
    prototype = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object, ctypes.c_void_p)
    method: object = prototype(("PyDescr_NewMethod", ctypes.pythonapi))(owner, ctypes.addressof(definition))
    return method
