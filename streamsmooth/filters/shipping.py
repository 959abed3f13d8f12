"""Sending users' filter classes to a process that has not imported them, such as a Spark worker.

The bytes are a pickle of code. They go from a program to its own workers, and never into stored state.
"""

import io
import pickle
import sys
from contextlib import ExitStack
from types import MethodDescriptorType
from typing import Any

from numba import cloudpickle

from streamsmooth.errors import UserError
from streamsmooth.filters.base.filter import Filter
from streamsmooth.registry import register


class _Pickler(cloudpickle.CloudPickler):  # type: ignore[misc]
    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, MethodDescriptorType) and issubclass(item.__objclass__, Filter):
            # The other process makes its own native step.
            owner = next(kind for kind in item.__objclass__.__mro__ if "_step_in_python" in vars(kind))
            return getattr, (owner, "_step_in_python")
        return super().reducer_override(item)


def pack_user_filters(*designs: Filter) -> bytes:
    """The classes in `designs` that are not built in, with their code; empty if there are none."""
    designs = tuple(design for design in designs if design._user_classes())
    if not designs:
        return b""
    kinds = [kind for design in designs for kind in design._user_classes()]
    for design in designs:
        design._require_storable()
    packed = io.BytesIO()
    with ExitStack() as undo:
        for name in {kind.__module__ for kind in kinds} & set(sys.modules):
            if name not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(sys.modules[name])
                undo.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        try:
            _Pickler(packed).dump([(kind._name, kind.__qualname__, kind) for kind in kinds])
        except (pickle.PicklingError, TypeError) as error:
            specs = ", ".join(design.spec for design in designs)
            raise UserError(f"the code of {specs} cannot be sent to the workers: {error}") from error
    return packed.getvalue()


def unpack_user_filters(packed: bytes) -> None:
    """Register what `pack_user_filters` packed."""
    for name, qualified_name, kind in pickle.loads(packed) if packed else ():
        kind.__qualname__ = qualified_name
        register(name)(kind)
