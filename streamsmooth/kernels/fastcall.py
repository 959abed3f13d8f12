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

from streamsmooth.kernels.compiler import c_address_of, inline, primitive
from streamsmooth.kernels.pointers import WORDS, Pointer, floats_at, on_stack, words_at
from streamsmooth.kernels.protocol import (
    CHANNELS,
    COUNT,
    LAST_TICK,
    MAX_OUTPUTS,
    OUTPUTS,
    RETURNS_TUPLE,
    TIMED,
    Floats,
    advance,
)


class Buffers:
    """The base of every compiled filter: it keeps what `step` needs at known places in the object."""

    __slots__ = ("_plan", "_state", "_taken")
    _plan: Floats
    _state: Floats
    _taken: bool | None  # None unless a kernel is working on the state without the GIL


# Offsets in words from the start of an object.
_TYPE, _FLOAT_VALUE, _ARRAY_DATA, _PLAN, _STATE, _TAKEN = 1, 2, 2, 2, 3, 4
_TEXT_TYPE_FLAGS = 1 << 27 | 1 << 28  # bytes and str: NumPy's kinds of them would convert to float
_FASTCALL_WITH_KEYWORDS = 0x80 | 0x02
_LETTER_T = ord("t")
_WORD = types.intp
_SYMBOLS: list[str] = []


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

    _SYMBOLS.append(name)
    return primitive(address)


@primitive
def _fallback_name(typing: Any) -> Any:
    def emit(context: Any, builder: Any, *_: Any) -> Any:
        text = context.insert_const_string(builder.module, "_step_in_python")
        return builder.ptrtoint(text, context.get_value_type(_WORD))

    return _WORD(), emit


_float_type, _none = _api_object("PyFloat_Type"), _api_object("_Py_NoneStruct")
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
    if item == _none() or _type_flags(kind) & _TEXT_TYPE_FLAGS:
        return math.nan, False
    value = _as_double(item)
    if value == -1 and _error_occurred():
        _clear_error()
        return math.nan, False
    return value, True


@inline
def _box(plan: Pointer, out: Pointer) -> Any:
    if not plan[RETURNS_TUPLE]:
        return _new_float(out[0])
    outputs = int(plan[OUTPUTS])
    result = _new_tuple(outputs)
    for k in range(outputs if result else 0):
        item = _new_float(out[k])
        if not item:
            _release(result)
            return 0
        _set_item(result, k, item)
    return result


def _step(self: int, arguments: Pointer, positional: int, keywords: int) -> Any:
    given = positional
    if keywords:
        given = 0
        if positional == 1 and _tuple_size(keywords) == 1:
            name = _get_item(keywords, 0)
            if _text_length(name) == 1 and _letter(name, 0) == _LETTER_T:
                given = 2
    if 1 <= given <= 3:
        x, plain = _unbox(arguments[0])
        plain |= arguments[0] == _none()
        t, weight = 0.0, 1.0
        timed = given > 1 and arguments[1] != _none()
        if timed:
            t = _unbox(arguments[1])[0]
        if given > 2:
            weight = _unbox(arguments[2])[0]
        # Only now: unboxing can run Python code, which could replace the arrays.
        plan_array, state_array = words_at(self)[_PLAN], words_at(self)[_STATE]
        plain &= words_at(self)[_TAKEN] == _none()
        if plain and plan_array and state_array and math.isfinite(t) and 0 <= weight < math.inf:
            plan = floats_at(words_at(plan_array)[_ARRAY_DATA])
            state = floats_at(words_at(state_array)[_ARRAY_DATA])
            in_order = state[COUNT] == 0 or (
                state[TIMED] != 0 and t >= state[LAST_TICK] if timed else not state[TIMED]
            )
            out = on_stack(MAX_OUTPUTS)
            if in_order and not plan[CHANNELS] and advance(plan, state, x, t, timed, weight, out):
                return _box(plan, out)
    method = _get_attribute(self, _fallback_name())
    if not method:
        return 0
    result = _vectorcall(method, arguments, positional, keywords)
    _release(method)
    return result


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
