"""Filters that take a sample, or a few, in native code alone (see kernels/runtime/fastcall.py)."""

from collections.abc import Callable
from functools import cache
from types import MethodDescriptorType
from typing import Any, Self

import numpy as np

from streamsmooth.filters.base.filter import Filter
from streamsmooth.filters.base.subclasses import overridden_verbs
from streamsmooth.kernels.runtime import fastcall, objects, small_blocks
from streamsmooth.kernels.runtime.compiler import address_of
from streamsmooth.kernels.runtime.protocol import (
    ALWAYS,
    CHANNELS,
    INDIRECT,
    INDIRECT_ADDRESS,
    ON_GRID,
    OUTPUTS,
    REFUSES,
    RETURNS_TUPLE,
)
from streamsmooth.registry import is_built_in
from streamsmooth.values.arrays import Floats

_STEP_DOC = f"step($self, /, x, t=None, weight=None)\n--\n\n{Filter.step.__doc__}"


class NativeFilter(objects.Buffers, Filter):
    """A subclass fills in `_blank_plan` and calls `_go_native`. Its `step` is also its `_step_in_python`."""

    _step_in_python: Callable[..., Any]

    def _blank_plan(self, size: int) -> Floats:
        plan = np.zeros(size)
        plan[CHANNELS], plan[OUTPUTS] = self.channels or 0, len(self.suffixes)
        plan[RETURNS_TUPLE] = self._returns_tuple
        return plan

    def _go_native(self) -> None:
        plan, kind = self._plan, type(self)
        plan[INDIRECT] = bool(plan[CHANNELS] or plan[ON_GRID] or plan[REFUSES] == ALWAYS)
        if _has_own_ways(kind):
            plan[REFUSES] = ALWAYS
        if plan[INDIRECT] and plan[REFUSES] != ALWAYS:
            step = small_blocks.channels_step if self.channels else small_blocks.chain_step
            plan.view(np.uintp)[INDIRECT_ADDRESS] = _indirect_address(step)
        _use_native_step(kind)

    @property
    def _is_all_compiled(self) -> bool:
        return self._plan.item(REFUSES) != ALWAYS

    def _small_block(self, xs: Any, t: Any, weights: Any, out: Any) -> Floats | None:
        """The first small block puts the native method here, so other programs never compile it."""
        size = xs.size if type(xs) is np.ndarray else len(xs) if type(xs) in (list, tuple) else 0
        if not 0 < size <= small_blocks.MOST_SAMPLES:
            return None
        method = objects.native_method(NativeFilter, small_blocks.small_block, "_small_block")
        NativeFilter._small_block = method or Filter._small_block  # type: ignore[method-assign]
        return self._small_block(xs, t, weights, out)

    def _share_design(self, twin: Self) -> None:
        super()._share_design(twin)
        twin._plan = self._plan


@cache
def _has_own_ways(kind: type[Filter]) -> bool:
    """Whether a user's subclass has code that a chain or a block must not go round."""
    return bool(overridden_verbs(kind)) or not is_built_in(kind._advance)


@cache
def _indirect_address(step: Callable[..., Any]) -> int:
    return address_of(step, fastcall.INDIRECT_STEP) if objects.link() else 0


@cache
def _use_native_step(kind: type[NativeFilter]) -> None:
    """Each class gets a method of its own, since CPython's quickest call needs the exact type."""
    if kind.step is kind._step_in_python or isinstance(kind.step, MethodDescriptorType):
        kind.step = objects.native_method(kind, fastcall.step, "step", _STEP_DOC) or kind.step  # type: ignore[method-assign]
