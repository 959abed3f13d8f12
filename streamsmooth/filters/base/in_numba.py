"""A filter as an argument of a user's `numba.njit` function, where `step` advances the same object.

As with the native method, compiled code takes the plain cases and Python all else: it grows a window, or
says what is wrong.
"""

import ctypes
import threading
from typing import Any

from llvmlite import binding
from numba import extending, types
from numba.core import cgutils

from streamsmooth.filters.base.filter import Filter
from streamsmooth.filters.base.native import is_all_compiled
from streamsmooth.kernels.runtime.callers import LENT_STEP, lent_step
from streamsmooth.kernels.runtime.compiler import c_address_of
from streamsmooth.kernels.runtime.objects import link
from streamsmooth.kernels.runtime.pointers import INDEX

_OWNER = types.MemInfoPointer(types.voidptr)
_in_native_code = types.ExternalFunction("streamsmooth_native_step_1", LENT_STEP)
_in_python = types.ExternalFunction("streamsmooth_python_step_1", LENT_STEP)
_failure = threading.local()


class LentFilter(types.Type):  # type: ignore[misc]
    """numba's type for all filters that give the same kind of result."""

    def __init__(self, outputs: int, returns_tuple: bool) -> None:
        self.result = types.UniTuple(types.float64, outputs) if returns_tuple else types.float64
        super().__init__(f"streamsmooth.Filter({self.result})")


def numba_type(made: Filter, is_argument: bool) -> LentFilter:
    if not is_argument:
        reason = "it is a global there, and must be an argument"
    elif made.channels:
        reason = "it has channels. Pass a tuple of filters, one for each"
    elif not is_all_compiled(made):
        reason = "part of its step is written in Python"
    else:
        return LentFilter(len(made.suffixes), made._returns_tuple)
    raise TypeError(f"{made.spec:.80} cannot be used in a numba function: {reason}")


class _StepError(Exception):
    """Compiled code must name the class that it raises. Making this one raises the error that Python met."""

    def __new__(cls) -> Any:
        raise vars(_failure).pop("error")


def _python_step(made: Filter, x: float, t: float, timed: int, weight: float, out: Any, outputs: int) -> bool:
    try:
        result = made.step(x, t if timed else None, weight)
        for k, value in zip(range(outputs), result if made._returns_tuple else [result], strict=True):
            out[k] = value
    except BaseException as error:
        _failure.error = error
        return False
    return True


_WORD, _FLOAT = ctypes.c_ssize_t, ctypes.c_double
_ARGUMENTS = ctypes.py_object, _FLOAT, _FLOAT, _WORD, _FLOAT, ctypes.POINTER(_FLOAT), _WORD
_callback = ctypes.CFUNCTYPE(_WORD, *_ARGUMENTS)(_python_step)
_declining = ctypes.CFUNCTYPE(_WORD)(lambda: 0)
binding.add_symbol(_in_python.symbol, ctypes.cast(_callback, ctypes.c_void_p).value)
_native = c_address_of(lent_step, LENT_STEP) if link() else ctypes.cast(_declining, ctypes.c_void_p).value
binding.add_symbol(_in_native_code.symbol, _native)


def _model(manager: Any, kind: LentFilter) -> Any:
    """The owner holds a reference, as compiled code may keep the filter in a list or a class."""
    return extending.models.StructModel(manager, kind, [("address", types.intp), ("owner", _OWNER)])


def _unbox(kind: LentFilter, made: Any, c: Any) -> Any:
    value = cgutils.create_struct_proxy(kind)(c.context, c.builder)
    value.address = c.builder.ptrtoint(made, INDEX)
    value.owner = c.pyapi.nrt_meminfo_new_from_pyobject(cgutils.voidptr_t(None), made)
    return extending.NativeValue(value._getvalue())


def _box(kind: LentFilter, value: Any, c: Any) -> Any:
    made = c.builder.inttoptr(c.builder.extract_value(value, 0), c.pyapi.pyobj)
    c.pyapi.incref(made)
    c.context.nrt.decref(c.builder, kind, value)
    return made


def _room(typing: Any, made: LentFilter) -> Any:
    """The filter's address, and the address and size of room on the stack for a result."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        room = builder.ptrtoint(cgutils.alloca_once(builder, context.get_value_type(made.result)), INDEX)
        words = builder.extract_value(given[0], 0), room, INDEX(getattr(made.result, "count", 1))
        return context.make_tuple(builder, signature.return_type, words)

    return types.UniTuple(types.intp, 3)(made), emit


def _result(typing: Any, made: LentFilter, room: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.load(builder.inttoptr(given[1], context.get_value_type(made.result).as_pointer()))

    return made.result(made, room), emit


_room_for, _result_in = extending.intrinsic(_room), extending.intrinsic(_result)


def _step(made, x, t=None, weight=None):  # type: ignore[no-untyped-def]
    def step(made, x, t=None, weight=None):  # type: ignore[no-untyped-def]
        value = float("nan") if x is None else x + 0.0
        time, timed = (0.0, 0) if t is None else (t + 0.0, 1)
        weighting = 1.0 if weight is None else weight + 0.0
        address, room, outputs = _room_for(made)
        given = address, value, time, timed, weighting, room, outputs
        if not (_in_native_code(*given) or _in_python(*given)):
            raise _StepError
        return _result_in(made, room)

    return step


extending.register_model(LentFilter)(_model)
extending.unbox(LentFilter)(_unbox)
extending.box(LentFilter)(_box)
extending.overload_method(LentFilter, "step")(_step)
