"""Python objects as compiled code sees them: addresses, with the GIL held.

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

from streamsmooth.kernels.runtime.compiler import CHECKED, c_address_of, helper, inline, keep_apart, operation
from streamsmooth.kernels.runtime.pointers import INDEX, Pointer, as_integers, floats_at
from streamsmooth.kernels.runtime.protocol import Plan, State
from streamsmooth.kernels.runtime.structs import Struct
from streamsmooth.values.arrays import Floats


class Buffers:
    """The base of every filter with a native `step`, which reads it as an `Owner`."""

    __slots__ = ("_epoch", "_plan", "_state", "_taken")
    _epoch: int
    _plan: Floats
    _state: Any  # an array with a row for each channel, or a chain's tuple of filters
    _taken: bool


# What a native method gives in place of an object's address. When it declines, it has changed nothing.
OUT_OF_MEMORY, DECLINED, DONE = range(3)
WORD = types.intp
_TUPLE_ITEMS = tuple.__basicsize__
_LOW_BYTE = 0xFF  # of a word that starts with a narrower field
_KIND_OF_INT = 1 << 24  # among a type's flags
_FASTCALL_WITH_KEYWORDS = 0x80 | 0x02
_NUMPY_ABI, _NUMPY_TABLE = 0x2000000, {"PyArray_New": 93, "PyArray_FromArray": 109}
_FUNCTIONS: list[str] = []
_OBJECTS: dict[str, object] = {}


class Object(Struct):
    references: int
    kind: int  # the address of its type


class Float(Object):
    value: float


class Sequence(Object):
    """A tuple or a list."""

    length: int
    list_items: int


class Dtype(Object):
    scalar_type: int
    letters: int


class Array(Object):
    data: int
    axes: int
    extents: int
    strides: int
    base: int
    dtype: int
    flags: int

    def dimensions(self) -> int:
        return self.axes & _LOW_BYTE

    def shape(self) -> Pointer:
        return words_at(self.extents, self.dimensions())

    def letter(self) -> int:
        """That of NumPy's kind of number."""
        return Dtype(self.dtype).letters & _LOW_BYTE

    def floats(self) -> Pointer:
        """Of a contiguous float64 array."""
        size = 1
        for axis in range(self.dimensions() if CHECKED else 0):
            size *= self.shape()[axis]
        return floats_at(self.data, size)


class Owner(Object):
    """A filter. Its members are the slots of `Buffers`, which are 0 until they are set."""

    epoch: int
    design: int
    states: int
    taken: int

    def is_idle(self) -> bool:
        """Whether it is complete, and not in another thread's hands."""
        return bool(self.taken == _false() and self.design != 0 and self.states != 0)

    def takes_plain_times(self) -> bool:
        """Whether it is idle, and counts its times from 1970."""
        return bool(self.is_idle() and self.epoch == _zero())

    def plan(self) -> Plan:
        return Plan(Array(self.design).floats())

    def state(self, channel: int) -> State:
        width = Array(self.states).shape()[1]
        return State(Array(self.states).floats()[channel * width :][:width])

    def stage(self, k: int) -> "Owner":
        """A lone filter counts as a chain of one stage."""
        return Owner(tuple_items(self.states)[k]) if self.plan().stages else self


def api(name: str, result: Any, *parameters: Any) -> Any:
    """A function of the C interface of CPython or NumPy."""
    _FUNCTIONS.append(name)
    return types.ExternalFunction(name, result(*parameters))


def address_getter(name: str, item: object) -> Callable[..., Any]:
    """A function that gives the address of `item`. It goes by name, so that code on disk holds no address."""
    symbol = f"streamsmooth_{name}"
    _OBJECTS[symbol] = item

    def address(builder: Any) -> Any:
        known = builder.module.globals.get(symbol) or ir.GlobalVariable(builder.module, ir.IntType(8), symbol)
        return builder.ptrtoint(known, INDEX)

    return operation(WORD())(address)


@inline
def words_at(address: int, count: int) -> Pointer:
    return as_integers(floats_at(address, count))


@inline
def tuple_items(address: int) -> Pointer:
    return words_at(address + _TUPLE_ITEMS, Sequence(address).length)


none, float_type = address_getter("none", None), address_getter("float", float)
_false, _zero = address_getter("false", False), address_getter("zero", 0)
numpy_float64, _numpy_bool = address_getter("float64", np.float64), address_getter("bool", np.bool_)
_numpy_floats, _numpy_ints = address_getter("floating", np.floating), address_getter("integer", np.integer)
_duration_type = address_getter("span", np.timedelta64)  # an integer to NumPy, in a unit of its own

new_float = api("PyFloat_FromDouble", WORD, types.float64)
new_tuple = api("PyTuple_New", WORD, WORD)
clear_error, no_memory = api("PyErr_Clear", types.void), api("PyErr_NoMemory", WORD)
keep, release = api("Py_IncRef", types.void, WORD), api("Py_DecRef", types.void, WORD)
_as_double = api("PyFloat_AsDouble", types.float64, WORD)
_type_flags = api("PyType_GetFlags", types.uint32, WORD)
_is_subtype = api("PyType_IsSubtype", types.int32, WORD, WORD)
_error_occurred = api("PyErr_Occurred", WORD)


@helper
def unbox(item: int) -> tuple[float, bool]:
    """The number in a Python object, NaN for None, and whether it was either. This may run its own code.

    Only plain kinds of number count. Text, dates, arrays and complex numbers can convert to a float too.
    """
    keep_apart()
    kind = Object(item).kind
    if kind == float_type() or kind == numpy_float64():
        return Float(item).value, True
    is_plain = _type_flags(kind) & _KIND_OF_INT != 0 or _is_subtype(kind, _numpy_floats()) != 0
    is_plain = is_plain or _is_subtype(kind, _numpy_ints()) != 0 or _is_subtype(kind, float_type()) != 0
    if not (is_plain or kind == _numpy_bool()) or kind == _duration_type():
        return math.nan, item == none()
    value = _as_double(item)
    if value == -1 and _error_occurred():
        clear_error()
        return math.nan, False
    return value, True


@helper
def new_floats(values: Any, count: int) -> Any:
    """A tuple of floats, or 0 if memory ran out."""
    keep_apart()
    result = new_tuple(count)
    for k in range(count if result else 0):
        item = new_float(values[k])
        if not item:
            release(result)
            return 0
        tuple_items(result)[k] = item
    return result


def _word(address: int, offset: int = 0) -> int:
    return ctypes.c_size_t.from_address(address + 8 * offset).value


@cache
def _numpy_table() -> int:
    """The address of NumPy's table of functions, or 0 if that is of an unknown kind."""
    capsule = getattr(sys.modules.get("numpy._core._multiarray_umath"), "_ARRAY_API", None)
    if capsule is None:
        return 0
    prototype = ctypes.PYFUNCTYPE(ctypes.c_size_t, ctypes.py_object, ctypes.c_char_p)
    table: int = prototype(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, None)
    return table if ctypes.PYFUNCTYPE(ctypes.c_uint)(_word(table))() == _NUMPY_ABI else 0


def _layout_is_as_expected() -> bool:
    if sys.implementation.name != "cpython" or sys.maxsize < 2**32 or object.__basicsize__ != 16:
        return False
    owner, number, array = Buffers(), 1.5, np.zeros((3, 5))
    owner._epoch, owner._plan, owner._state, owner._taken = 0, array, number, False
    pair, items = (number, array), [number, array]

    def read(kind: Any, item: object) -> Any:
        return kind(np.frombuffer(ctypes.string_at(id(item), 8 * kind.size)))

    own, table = read(Owner, owner), read(Array, array)
    return (
        (own.epoch, own.design, own.states, own.taken) == (id(0), id(array), id(number), id(False))
        and (read(Float, number).kind, read(Float, number).value) == (id(float), number)
        and read(Sequence, pair).length == read(Sequence, items).length == 2
        and (table.data, table.dtype, table.dimensions()) == (array.ctypes.data, id(array.dtype), 2)
        and table.flags & 0xFFFF == array.flags.num & 0xFFFF
        and read(Dtype, array.dtype).letters & _LOW_BYTE == ord("f")
        and _numpy_table() != 0
        and _word(table.extents, 1) == array.shape[1]
        and _word(id(pair) + _TUPLE_ITEMS, 1) == _word(read(Sequence, items).list_items, 1) == id(array)
    )


def link() -> bool:
    """Tell LLVM where the functions and objects declared so far are. False if ordinary dispatch must do."""
    if os.environ.get("STREAMSMOOTH_PLAIN_STEP") or not _layout_is_as_expected():
        return False
    for name in _FUNCTIONS:
        if name in _NUMPY_TABLE:
            binding.add_symbol(name, _word(_numpy_table(), _NUMPY_TABLE[name]))
        elif hasattr(ctypes.pythonapi, name):
            binding.add_symbol(name, ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value)
        else:
            return False
    for name, item in _OBJECTS.items():
        binding.add_symbol(name, id(item))
    return True


class _MethodDefinition(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


@cache
def _definition(function: Callable[..., Any], name: str, doc: str) -> _MethodDefinition | None:
    if not link():
        return None
    address = c_address_of(function, WORD(WORD, WORD, WORD, WORD))
    definition = _MethodDefinition(name.encode(), address, _FASTCALL_WITH_KEYWORDS, doc.encode())
    # CPython keeps a bare pointer to the definition, so it must outlive this module at shutdown.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(definition))
    return definition


def native_method(owner: type[Buffers], function: Callable[..., Any], name: str, doc: str = "") -> Any:
    """`function(self, arguments, count, keywords)` as a method of `owner`; None if it cannot be one."""
    definition = _definition(function, name, doc)
    if definition is None:
        return None
    prototype = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object, ctypes.c_void_p)
    return prototype(("PyDescr_NewMethod", ctypes.pythonapi))(owner, ctypes.addressof(definition))
