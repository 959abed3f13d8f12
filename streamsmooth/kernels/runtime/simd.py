"""A vector of floats as a numba value, with + - * / and abs.

LLVM vectorises a sum only if it may reorder it, and then leaves short windows to its scalar tail.
Explicit vectors fix the order of every sum, so results repeat bit for bit, and suit short windows.
"""

import operator
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from streamsmooth.kernels.runtime.compiler import inline, keep_small, operation, primitive
from streamsmooth.kernels.runtime.pointers import FLOATS, INDEX, Pointer, call_named, element


def _has_feature(name: str) -> bool:
    if config.CPU_FEATURES is not None:
        return f"+{name}" in config.CPU_FEATURES.split(",")
    try:
        return bool(binding.get_host_cpu_features().get(name))
    except RuntimeError:
        return False


LANES = 8 if _has_feature("avx512f") else 4
_FUSES = _has_feature("fma")

_LANE = ir.IntType(32)
_LLVM_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _VectorType(types.Type):  # type: ignore[misc]
    pass


_VECTOR, _ZEROS = _VectorType("float64_vector"), ir.Constant(_LLVM_VECTOR, None)
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _LLVM_VECTOR))


def _indices(values: Any, kind: Any = _LANE) -> Any:
    return ir.Constant(ir.VectorType(kind, len(values)), list(values))


def _repeat(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    return builder.shuffle_vector(
        builder.insert_element(empty, scalar, _LANE(0)), empty, _indices([0] * LANES)
    )


def _define_operator(name: str, instruction: str) -> None:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = [
            value if kind == _VECTOR else _repeat(builder, context.cast(builder, value, kind, types.float64))
            for value, kind in zip(values, signature.args, strict=True)
        ]
        return getattr(builder, instruction)(*vectors, flags=["contract"])

    for symbol in (getattr(operator, name), getattr(operator, f"i{name}")):
        type_callable(symbol)(lambda _: lambda left, right: _VECTOR if _VECTOR in (left, right) else None)
        for pair in ((_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType)):
            lower_builtin(symbol, *pair)(emit)


for _names in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define_operator(*_names)


def _llvm(builder: Any, name: str, *arguments: Any) -> Any:
    return call_named(builder, f"llvm.{name}.v{LANES}f64", _LLVM_VECTOR, *arguments)


type_callable(abs)(lambda _: lambda value: _VECTOR if value == _VECTOR else None)
lower_builtin(abs, _VectorType)(lambda context, builder, _, values: _llvm(builder, "fabs", *values))
zeros = operation(_VECTOR())(lambda builder: _ZEROS)


@operation(_VECTOR(_VECTOR))
def positive_part(builder: Any, vector: Any) -> Any:
    """Zero in place of negative and NaN lanes."""
    return builder.select(builder.fcmp_ordered(">", vector, _ZEROS), vector, _ZEROS)


@operation(_VECTOR(_VECTOR, types.float64))
def divided(builder: Any, vector: Any, count: Any) -> Any:
    """vector / count for a whole number below 2^26, in a fraction of the time; but infinity gives NaN.

    The product with 1 / count is corrected by its exact remainder, which makes it the rounded quotient.
    """
    divisor = _repeat(builder, count)
    if not _FUSES:
        return builder.fdiv(vector, divisor)
    reciprocal = builder.fdiv(ir.Constant(_LLVM_VECTOR, 1.0), divisor)
    rough = builder.fmul(vector, reciprocal)
    return _llvm(
        builder, "fma", _llvm(builder, "fma", builder.fneg(rough), divisor, vector), reciprocal, rough
    )


@primitive
def lanes_from(typing: Any, vector: Any, following: Any, first: Any) -> Any:
    """The vector that starts a constant number of elements later, given the one that follows it in memory."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = first.literal_value % LANES
        return builder.shuffle_vector(*values[:2], _indices(range(start, start + LANES)))

    return (_VECTOR(_VECTOR, _VECTOR, first), emit) if isinstance(first, types.IntegerLiteral) else None


@operation(_VECTOR(_VECTOR, types.float64))
def with_last(builder: Any, vector: Any, number: Any) -> Any:
    return builder.insert_element(vector, number, _LANE(LANES - 1))


def _add_up(builder: Any, *given: Any) -> list[Any]:
    """The total of each, by halves. They share vectors as they shrink, which changes no bit."""
    vectors, width = list(given), LANES
    while width > 1:
        pairs = list(zip(vectors[::2], vectors[1::2], strict=False)) or [(vectors[0], vectors[0])]
        lanes = range(vectors[0].type.count * min(len(vectors), 2))
        halves = [_indices([i for i in lanes if i % width // (width // 2) == half]) for half in (0, 1)]
        vectors = [builder.fadd(*(builder.shuffle_vector(*pair, half) for half in halves)) for pair in pairs]
        width //= 2
    return [builder.extract_element(vectors[0], _LANE(k)) for k in range(len(given))]


total = operation(types.float64(_VECTOR))(lambda builder, vector: _add_up(builder, vector)[0])


@operation(types.UniTuple(types.float64, 4)(*[_VECTOR] * 4))
def totals(builder: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    return cgutils.pack_array(builder, _add_up(builder, a, b, c, d))


def _address(builder: Any, pointer: Any, index: Any, count: Any = LANES) -> Any:
    return builder.bitcast(element(builder, pointer, index, count), _LLVM_VECTOR.as_pointer())


@operation(_VECTOR(FLOATS, types.intp))
def load(builder: Any, pointer: Any, index: Any) -> Any:
    """pointer[index : index + LANES]"""
    return builder.load(_address(builder, pointer, index), align=8)


@operation(types.void(FLOATS, types.intp, _VECTOR))
def store(builder: Any, pointer: Any, index: Any, vector: Any) -> None:
    builder.store(vector, _address(builder, pointer, index), align=8)


@operation(types.void(FLOATS, types.intp))
def prefetch(builder: Any, pointer: Any, index: Any) -> None:
    """Ask for pointer[index] to be brought to the second-level cache. It need not exist."""
    where = builder.bitcast(element(builder, pointer, index, 0), cgutils.voidptr_t)
    call_named(builder, "llvm.prefetch.p0", ir.VoidType(), where, _LANE(0), _LANE(2), _LANE(1))


def _masked(builder: Any, pointer: Any, index: Any, end: Any) -> tuple[Any, Any, Any]:
    """A vector's address, its alignment, and which of its lanes lie before `end`."""
    left = builder.sub(end, index)
    touched = builder.select(builder.icmp_signed("<", left, INDEX(LANES)), left, INDEX(LANES))
    touched = builder.select(builder.icmp_signed(">", touched, INDEX(0)), touched, INDEX(0))
    mask = builder.icmp_signed("<", _indices(range(LANES), INDEX), _repeat(builder, left))
    return _address(builder, pointer, index, touched), _LANE(8), mask


@operation(_VECTOR(FLOATS, types.intp, types.intp))
def load_before(builder: Any, pointer: Any, index: Any, end: Any) -> Any:
    """Like `load`, but lanes from `end` on are zero and their memory is not touched."""
    where = _masked(builder, pointer, index, end)
    return call_named(builder, f"llvm.masked.load.v{LANES}f64.p0", _LLVM_VECTOR, *where, _ZEROS)


@operation(types.void(FLOATS, types.intp, types.intp, _VECTOR))
def store_before(builder: Any, pointer: Any, index: Any, end: Any, vector: Any) -> None:
    where = _masked(builder, pointer, index, end)
    call_named(builder, f"llvm.masked.store.v{LANES}f64.p0", ir.VoidType(), vector, *where)


def _spaced(builder: Any, pointer: Any, index: Any, gap: Any) -> list[Any]:
    return [element(builder, pointer, builder.add(index, builder.mul(gap, INDEX(k)))) for k in range(LANES)]


@operation(_VECTOR(FLOATS, types.intp, types.intp))
def load_spaced(builder: Any, pointer: Any, index: Any, gap: Any) -> Any:
    """pointer[index : index + LANES * gap : gap]"""
    vector = ir.Constant(_LLVM_VECTOR, ir.Undefined)
    for lane, place in enumerate(_spaced(builder, pointer, index, gap)):
        vector = builder.insert_element(vector, builder.load(place), _LANE(lane))
    return vector


@operation(types.void(FLOATS, types.intp, types.intp, _VECTOR))
def store_spaced(builder: Any, pointer: Any, index: Any, gap: Any, vector: Any) -> None:
    for lane, place in enumerate(_spaced(builder, pointer, index, gap)):
        builder.store(builder.extract_element(vector, _LANE(lane)), place)


@inline
def dot(a: Pointer, b: Pointer, n: int) -> float:
    keep_small()
    sums, done = zeros(), 0
    if n >= 8 * LANES:  # four sums at once, as each multiply-add must wait for the one before it
        s1 = s2 = s3 = zeros()
        while done + 4 * LANES <= n:
            sums += load(a, done) * load(b, done)
            s1 += load(a, done + LANES) * load(b, done + LANES)
            s2 += load(a, done + 2 * LANES) * load(b, done + 2 * LANES)
            s3 += load(a, done + 3 * LANES) * load(b, done + 3 * LANES)
            done += 4 * LANES
        sums = (sums + s1) + (s2 + s3)
    for i in range(done, n, LANES):
        sums += load_before(a, i, n) * load_before(b, i, n)
    return total(sums)  # type: ignore[no-any-return]
