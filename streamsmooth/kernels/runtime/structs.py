"""Named, typed members in a float array, declared once for Python and for compiled code.

>>> class Tally(Struct):
...     count: int
...     recent: Pointer = floats(3)
>>> memory = Tally.new(count=2)
>>> Tally(memory).count += 1
>>> Tally(memory).count, len(memory)
(3, 4)

A member is a float, an int, a bool, another struct, or a run of numbers. A subclass adds members after those
of its base. Each number takes one word, and a bool is 0.0 or 1.0, so a snapshot can hold floats and bools as
they stand. In compiled code a struct is a pointer, reading a member is one instruction, and a method is
`inline` unless it is marked as a `helper`.
"""

import inspect
import struct
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numba import extending, types
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate

from streamsmooth.kernels.runtime import pointers
from streamsmooth.kernels.runtime.compiler import address_of, inline
from streamsmooth.kernels.runtime.pointers import FLOATS, INDEX, INTEGERS, Pointer, element, moved, pointer_to
from streamsmooth.values.arrays import Floats

_NUMBERS = {float: types.float64, int: types.intp, bool: types.boolean}


class _Run(NamedTuple):
    kind: type
    length: int | None = None
    is_appended: bool = False


def floats(length: int | None = None) -> Pointer:
    """A run of floats. Without a length it is all the rest of the memory, so it must be the last member."""
    return _Run(float, length)


def ints(length: int) -> Pointer:
    return _Run(int, length)


def appended() -> Pointer:
    """A run of floats of any length, which `new` puts after the members. Its own word says how far on."""
    return _Run(float, is_appended=True)


class _Member:
    def __init__(self, place: int, kind: Any, run: _Run | None) -> None:
        self.place, self.kind, self.run = place, run.kind if run else kind, run
        if run:
            self.size = 1 if run.is_appended else run.length or 0
        else:
            self.size = 1 if kind in _NUMBERS else kind.size

    def __get__(self, view: "Struct", owner: type) -> Any:
        if view is None:
            return self
        words = view.words[self.place :]
        if self.run and self.run.is_appended:
            return words[words.view(np.int64)[0] :]
        words = words.view(np.int64) if self.kind is int else words
        if self.run:
            return words[: self.run.length]
        return self.kind(words[0] if self.kind in _NUMBERS else words)

    def __set__(self, view: "Struct", value: Any) -> None:
        if self.run:
            self.__get__(view, type(view))[: np.size(value)] = np.ravel(value)
        else:
            (view.words.view(np.int64) if self.kind is int else view.words)[self.place] = value


class Struct:
    """`Kind(memory, index=0)` is a view of a row of a table, or of one in a run of such structs.

    `memory` is an array, or a struct that is to be read as this kind; or in compiled code, a pointer or an
    address.
    """

    size: ClassVar[int] = 0
    """The words that the members take."""
    words: Pointer
    """Its memory."""
    _members: ClassVar[dict[str, _Member]] = {}

    def __init__(self, memory: Any, index: int = 0) -> None:
        words = memory.words if isinstance(memory, Struct) else memory
        self.words = words[index] if words.ndim == 2 else words[index * self.size :]

    def __init_subclass__(cls) -> None:
        cls._members = dict(cls._members)
        for name, kind in inspect.get_annotations(cls).items():
            if name in cls._members or any(not member.size for member in cls._members.values()):
                raise TypeError(f"{cls.__name__}.{name} is declared twice, or after a run with no length")
            member = cls._members[name] = _Member(cls.size, kind, vars(cls).get(name))
            setattr(cls, name, member)
            cls.size += member.size
        extending.type_callable(cls)(lambda _: lambda memory, index=None: _StructType(cls))
        extending.lower_builtin(cls, types.VarArg(types.Any))(_emit_view)

    @classmethod
    def new(cls, **values: Any) -> Floats:
        """Memory in which the other members are 0."""
        memory = np.zeros(cls.size)
        for name, value in values.items():
            member = cls._members[name]
            if member.run and member.run.is_appended:
                memory.view(np.int64)[member.place] = len(memory) - member.place
                memory = np.append(memory, value)
            else:
                member.__set__(cls(memory), value)
        return memory

    @classmethod
    def place(cls, name: str) -> int:
        """The word at which a member begins."""
        return cls._members[name].place

    @classmethod
    def getter(cls, name: str) -> Callable[[Any], Any]:
        """For a number, `lambda memory: Kind(memory).name` in a fraction of the time."""
        member = cls._members[name]
        unpack, offset = struct.Struct("q" if member.kind is int else "d").unpack_from, 8 * member.place
        return lambda memory: unpack(memory, offset)[0]


def entry_point(
    function: Callable[..., int], plan: type[Struct] | None = None, *, on_disk: bool = True
) -> int:
    """The address of a function that is compiled for the types in its annotations, for `pointers.call`.

    `plan` is the kind that it will get, which must have all the members that it asks for.
    """
    if plan and not issubclass(plan, function.__annotations__["plan"]):
        raise TypeError(f"{function.__name__} cannot work with a {plan.__name__}")
    *arguments, result = (
        FLOATS if kind is Pointer else _NUMBERS.get(kind) or _StructType(kind)
        for kind in function.__annotations__.values()
    )
    return address_of(function, result(*arguments), on_disk=on_disk)


class _StructType(types.Type):  # type: ignore[misc]
    def __init__(self, layout: type[Struct]) -> None:
        self.layout = layout
        super().__init__(f"{layout.__module__}.{layout.__name__}")


@cache
def _method_type(function: Any) -> Any:
    """The template by which numba types a call of a method, which goes to the compiled function."""
    compiled = function if extending.is_jitted(function) else inline(function)

    class Method(AbstractTemplate):  # type: ignore[misc]
        key, prefer_literal = f"{function.__module__}.{function.__qualname__}", True

        def generic(self, arguments: Any, keywords: Any) -> Any:
            given = (self.this, *arguments)
            return types.Dispatcher(compiled).get_call_type(self.context, given, keywords).as_method()

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return context.get_function(types.Dispatcher(compiled), signature)(builder, given)

    extending.lower_builtin(Method.key, types.VarArg(types.Any))(emit)
    return Method


@extending.infer_getattr
class _MemberTypes(AttributeTemplate):  # type: ignore[misc]
    key = _StructType

    def generic_resolve(self, owner: _StructType, name: str) -> Any:
        if callable(method := inspect.getattr_static(owner.layout, name, None)):
            return types.BoundFunction(_method_type(method), owner)
        if (member := owner.layout._members.get(name)) is None:
            return {"words": FLOATS, "size": types.intp}.get(name)
        if member.run:
            return INTEGERS if member.kind is int else FLOATS
        return _NUMBERS.get(member.kind) or _StructType(member.kind)


def _emit_view(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    source, pointer, stride = signature.args[0], given[0], INDEX(signature.return_type.layout.size)
    index = context.cast(builder, given[1], signature.args[1], types.intp) if len(given) > 1 else INDEX(0)
    if source == types.intp:
        return pointer_to(builder, pointer, stride)
    if isinstance(source, types.Array):
        if source.layout != "C" or source.dtype != types.float64:
            raise TypeError("a struct lies in a contiguous float64 array")
        parts = context.make_array(source)(context, builder, pointer)
        pointer = pointer_to(builder, parts.data, parts.nitems)
        if source.ndim == 2:
            width = builder.extract_value(parts.shape, 1)
            return pointer_to(builder, element(builder, pointer, builder.mul(index, width), width), width)
    return moved(builder, pointer, builder.mul(index, stride))


def _word_of(builder: Any, pointer: Any, member: _Member, is_integer: bool) -> Any:
    place = element(builder, pointer, member.place)
    return builder.bitcast(place, INDEX.as_pointer()) if is_integer else place


def _emit_read(context: Any, builder: Any, owner: _StructType, pointer: Any, name: str) -> Any:
    if (member := owner.layout._members.get(name)) is None:
        return pointer if name == "words" else INDEX(owner.layout.size)
    if member.run and member.run.is_appended:
        distance = builder.load(_word_of(builder, pointer, member, True))
        return moved(builder, pointer, builder.add(distance, INDEX(member.place)))
    if not member.size:
        return moved(builder, pointer, member.place)
    if member.run or member.kind not in _NUMBERS:
        return pointer_to(builder, element(builder, pointer, member.place, member.size), member.size)
    value = builder.load(_word_of(builder, pointer, member, member.kind is int))
    return builder.fcmp_ordered(">", value, value.type(0)) if member.kind is bool else value


def _emit_write(context: Any, builder: Any, signature: Any, given: Any, name: str) -> None:
    member = signature.args[0].layout._members[name]
    value = context.cast(builder, given[1], signature.args[1], _NUMBERS[member.kind])
    if member.kind is bool:
        value = context.cast(builder, value, types.boolean, types.float64)
    builder.store(value, _word_of(builder, given[0], member, member.kind is int))


extending.register_model(_StructType)(pointers.pointer_model)
extending.lower_getattr_generic(_StructType)(_emit_read)
extending.lower_setattr_generic(_StructType)(_emit_write)
