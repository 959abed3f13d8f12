"""Raw pointers for compiled code.

They carry no reference count and no negative-index check, which makes steps quick to run and to compile.
They carry no length either: the filters layer owes every kernel buffers of the right size.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

from numba import types
from numba.core import cgutils

from streamsmooth.kernels.runtime.compiler import primitive

Pointer: TypeAlias = Any
FLOATS = types.CPointer(types.float64)
WORDS = types.CPointer(types.intp)


@primitive
def start_of(typing: Any, array: Any) -> Any:
    """The first element of a contiguous float64 array, which the caller must keep alive."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return (FLOATS(array), emit) if array.dtype == types.float64 and array.layout == "C" else None


@primitive
def shifted(typing: Any, pointer: Any, elements: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return pointer(pointer, types.intp), emit


@primitive
def as_words(typing: Any, pointer: Any) -> Any:
    """The same memory, read as integers."""
    return WORDS(pointer), lambda context, builder, _, given: builder.bitcast(
        given[0], context.get_value_type(WORDS)
    )


@primitive
def move(typing: Any, values: Any, target: Any, source: Any, count: Any) -> Any:
    """values[target : target + count] = values[source : source + count]"""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        to, origin = (builder.gep(given[0], [index]) for index in given[1:3])
        cgutils.raw_memmove(builder, to, origin, given[3], 8, align=8)

    return types.void(values, types.intp, types.intp, types.intp), emit


def _from_address(pointer_type: Any) -> Callable[..., Any]:
    def pointer_at(typing: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(pointer_type))

        return pointer_type(types.intp), emit

    return primitive(pointer_at)


floats_at = _from_address(FLOATS)
words_at = _from_address(WORDS)


@primitive
def on_stack(typing: Any, length: Any) -> Any:
    """Room for a constant number of floats, until the calling function returns."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_value_type(types.float64), size=length.literal_value)

    return (FLOATS(length), emit) if isinstance(length, types.IntegerLiteral) else None


def caller(signature: Any) -> Callable[..., Any]:
    """Make `call(slot, (arguments...))`, for the function whose `address_of` is stored at `slot`.

    The result is an integer, and 0 if the function raised.
    """

    def call(typing: Any, slot: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            prototype = context.call_conv.get_function_type(signature.return_type, signature.args)
            function = builder.load(builder.bitcast(values[0], prototype.as_pointer().as_pointer()))
            # numba's convention: places for the result and for an exception, then the arguments.
            result = cgutils.alloca_once_value(builder, context.get_constant(signature.return_type, 0))
            exception = cgutils.alloca_once(builder, prototype.args[1].pointee)
            given = zip(cgutils.unpack_tuple(builder, values[1]), arguments, signature.args, strict=True)
            passed = [
                context.get_value_as_argument(builder, kind, context.cast(builder, value, own, kind))
                for value, own, kind in given
            ]
            builder.call(function, [result, exception, *passed])
            return builder.load(result)

        return signature.return_type(slot, arguments), emit

    return primitive(call)
