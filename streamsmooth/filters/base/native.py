"""Filters that take a sample, or a few, in native code alone (see kernels/runtime/fastcall.py)."""

from collections.abc import Callable
from functools import cache
from types import MethodDescriptorType
from typing import Any

import numpy as np

from streamsmooth.filters.base.filter import Filter
from streamsmooth.filters.base.subclasses import overridden_verbs
from streamsmooth.kernels.runtime import fastcall, objects, small_blocks, stages
from streamsmooth.kernels.runtime.protocol import ALWAYS, Plan
from streamsmooth.kernels.runtime.structs import entry_point
from streamsmooth.registry import is_built_in
from streamsmooth.values.arrays import Floats

_STEP_DOC = f"step($self, /, x, t=None, weight=None)\n--\n\n{Filter.step.__doc__}"
_refuses = Plan.getter("refuses")


def go_native(made: Any, plan: Plan) -> None:
    """Give a filter its plan, and its class a native `step`, which falls back on `_step_in_python`."""
    plan.channels, plan.outputs = made.channels or 0, len(made.suffixes)
    plan.returns_tuple = made._returns_tuple
    plan.is_indirect = bool(plan.channels or plan.stages or plan.refuses == ALWAYS)
    kind: Any = type(made)
    if _has_own_ways(kind):
        plan.refuses = ALWAYS
    if plan.channels and plan.refuses != ALWAYS:
        plan.channels_step = _indirect(small_blocks.channels_step)
    elif plan.stages and plan.refuses != ALWAYS:
        plan.chain_step = _indirect(stages.chain_step)
    made._plan, made._taken = plan.words, False
    _use_native_step(kind)


def is_all_compiled(made: Filter) -> bool:
    return isinstance(made, objects.Buffers) and _refuses(made._plan) != ALWAYS


def _first_small_block(self: Any, xs: Any, t: Any, weights: Any, out: Any) -> Floats | None:
    """Puts the native method in its own place, so that programs with no small blocks never compile it."""
    size = xs.size if type(xs) is np.ndarray else len(xs) if type(xs) in (list, tuple) else 0
    if not 0 < size <= small_blocks.MOST_SAMPLES:
        return None
    method = objects.native_method(objects.Buffers, small_blocks.small_block, "_small_block")
    objects.Buffers._small_block = method or Filter._small_block  # type: ignore[attr-defined]
    return self._small_block(xs, t, weights, out)  # type: ignore[no-any-return]


objects.Buffers._small_block = _first_small_block  # type: ignore[attr-defined]


@cache
def _has_own_ways(kind: type[Filter]) -> bool:
    """Whether a user's subclass has code that a chain or a block must not go round."""
    return bool(overridden_verbs(kind)) or not is_built_in(kind._advance)


@cache
def _indirect(step: Callable[..., int]) -> int:
    return entry_point(step) if objects.link() else 0


@cache
def _use_native_step(kind: Any) -> None:
    """Each class gets a method of its own, since CPython's quickest call needs the exact type."""
    if kind.step is kind._step_in_python or isinstance(kind.step, MethodDescriptorType):
        kind.step = objects.native_method(kind, fastcall.step, "step", _STEP_DOC) or kind.step
