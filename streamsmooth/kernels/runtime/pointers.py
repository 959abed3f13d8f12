"""Pointers for compiled code. They are indexed and sliced like arrays, but an index never wraps round.

They carry no reference count and no length, which makes steps quick to run and to compile. In the checked
mode each has the bounds of its buffer or slice, and an access outside them ends the process.
"""

import operator
import sys
from functools import partial
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from streamsmooth.kernels.runtime.compiler import CHECKED, operation, primitive

Pointer: TypeAlias = Any

INDEX = ir.IntType(cgutils.intp_t.width)
_ADDRESS = ir.DoubleType().as_pointer()
_BOUNDED = ir.LiteralStructType([_ADDRESS] * 3)  # the place, and the start and end of its buffer


class _PointerType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"pointer to {dtype}")


FLOATS, INTEGERS = _PointerType(types.float64), _PointerType(types.intp)


def element(builder: Any, pointer: Any, index: Any, count: Any = 1) -> Any:
    """For code that writes LLVM instructions: the address of `count` elements that it will touch."""
    index, count = (INDEX(each) if isinstance(each, int) else each for each in (index, count))
    if not CHECKED:
        return builder.gep(pointer, [index])
    place, start, end = cgutils.unpack_tuple(builder, pointer, 3)
    first = builder.gep(place, [index])
    outside = builder.or_(
        builder.icmp_unsigned("<", first, start), builder.icmp_unsigned(">", builder.gep(first, [count]), end)
    )
    with builder.if_then(builder.and_(outside, builder.icmp_signed("!=", count, INDEX(0))), likely=False):
        text = cgutils.make_bytearray(f"access outside a buffer in {builder.function.name}\0".encode())
        message = builder.bitcast(cgutils.global_constant(builder.module, "outside", text), cgutils.voidptr_t)
        call_named(builder, "Py_FatalError", ir.VoidType(), message)
    return first


def call_named(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    prototype = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), arguments)


def pointer_to(builder: Any, address: Any, count: Any) -> Any:
    """A pointer to a buffer of `count` floats, from an address or from an integer."""
    address = builder.inttoptr(address, _ADDRESS) if address.type == INDEX else address
    end = builder.gep(address, [INDEX(count) if isinstance(count, int) else count])
    return cgutils.make_anonymous_struct(builder, [address, address, end]) if CHECKED else address


def moved(builder: Any, pointer: Any, index: Any) -> Any:
    """A pointer further on in the same buffer."""
    place = element(builder, pointer, index, 0)
    return builder.insert_value(pointer, place, 0) if CHECKED else place


def _place(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    place = element(builder, given[0], context.cast(builder, given[1], signature.args[1], types.intp))
    return builder.bitcast(place, context.get_value_type(signature.args[0].dtype).as_pointer())


@lower_builtin(operator.setitem, _PointerType, types.Integer, types.Any)  # type: ignore[untyped-decorator]
def _store(context: Any, builder: Any, signature: Any, given: Any) -> None:
    value = context.cast(builder, given[2], signature.args[2], signature.args[0].dtype)
    builder.store(value, _place(context, builder, signature, given))


@lower_builtin(operator.getitem, _PointerType, types.SliceType)  # type: ignore[untyped-decorator]
def _slice(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    start, stop, _ = cgutils.unpack_tuple(builder, given[1], 3)
    is_open = builder.icmp_signed("==", stop, INDEX(sys.maxsize))
    count = builder.select(is_open, INDEX(0), builder.sub(stop, start))
    part = pointer_to(builder, element(builder, given[0], start, count), count)
    return builder.select(is_open, moved(builder, given[0], start), part) if CHECKED else part


def _item_type(items: Any, index: Any) -> Any:
    if isinstance(items, _PointerType):
        return items if isinstance(index, types.SliceType) else items.dtype
    return None


pointer_model = partial(models.PrimitiveModel, be_type=_BOUNDED if CHECKED else _ADDRESS)
register_model(_PointerType)(pointer_model)
type_callable(operator.getitem)(lambda _: _item_type)
type_callable(operator.setitem)(lambda _: lambda items, index, x: _item_type(items, index) and types.void)
lower_builtin(operator.getitem, _PointerType, types.Integer)(lambda *all: all[1].load(_place(*all)))


@primitive
def start_of(typing: Any, array: Any) -> Any:
    """The first element of a contiguous float64 array, which the caller must keep alive."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        parts = context.make_array(array)(context, builder, given[0])
        return pointer_to(builder, parts.data, parts.nitems)

    return (FLOATS(array), emit) if array.dtype == types.float64 and array.layout == "C" else None


floats_at = operation(FLOATS(types.intp, types.intp))(pointer_to)
as_integers = operation(INTEGERS(FLOATS))(lambda builder, pointer: pointer)  # the same memory


@operation(types.CPointer(types.float64)(FLOATS, types.intp))
def bare(builder: Any, pointer: Any, count: Any) -> Any:
    """A C pointer, for foreign code that will touch `count` elements."""
    return element(builder, pointer, 0, count)


@operation(types.void(FLOATS, FLOATS, types.intp))
def move(builder: Any, target: Any, source: Any, count: Any) -> None:
    """target[:count] = source[:count], even if they overlap."""
    to, origin = (element(builder, pointer, 0, count) for pointer in (target, source))
    cgutils.raw_memmove(builder, to, origin, count, 8, align=8)


@primitive
def on_stack(typing: Any, length: Any) -> Any:
    """Room for a constant number of floats, until the calling function returns."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        size = length.literal_value
        return pointer_to(builder, cgutils.alloca_once(builder, ir.DoubleType(), size=size), size)

    return (FLOATS(length), emit) if isinstance(length, types.IntegerLiteral) else None


@primitive
def call(typing: Any, address: Any, arguments: Any) -> Any:
    """Call an `entry_point` with a tuple of just the types that it takes. It gives 0 if it raises."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        prototype = context.call_conv.get_function_type(types.intp, tuple(arguments))
        # numba's convention: places for the result and for an exception, then the arguments.
        result = cgutils.alloca_once_value(builder, INDEX(0))
        passed = [result, cgutils.alloca_once(builder, prototype.args[1].pointee)]
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[1]), strict=True):
            passed.append(context.get_value_as_argument(builder, kind, value))
        builder.call(builder.inttoptr(values[0], prototype.as_pointer()), passed)
        return builder.load(result)

    return types.intp(types.intp, arguments), emit
