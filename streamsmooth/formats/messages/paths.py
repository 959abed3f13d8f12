"""The paths that lead to the values inside a message."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

MAX_VALUES = 10_000  # in one message, not counting the samples of a block
MAX_NAME = 1024  # characters in a field's path or a sensor's key

_SCALARS = frozenset({float, int, str, bool, type(None)})


class UnusableError(Exception):
    """Why a message gives no reading: a fixed word for the counter, and a detail for a person."""

    def __init__(self, reason: str, detail: str) -> None:
        self.reason = reason
        self.detail = detail


def is_array(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def flatten(message: Mapping[Any, Any], max_depth: int) -> Mapping[str, Any]:
    """Values by path, as in ENERGY.Total. An array of plain values stays whole."""
    if len(message) <= MAX_VALUES and _SCALARS.issuperset(map(type, message.values())):
        return message
    flat: dict[str, Any] = {}
    for name, value in message.items():
        _descend(str(name), value, max_depth - 1, flat)
    return flat


def spread(flat: Mapping[str, Any]) -> Mapping[str, Any]:
    """Give each element of an array a path of its own, as in ENERGY.Power[0]."""
    elements: dict[str, Any] = {}
    for path, value in flat.items():
        if not is_array(value):
            elements[path] = value
        elif len(elements) + len(value) > MAX_VALUES:
            raise _too_many()
        else:
            elements.update((f"{path}[{index}]", element) for index, element in enumerate(value))
    return elements


def _descend(path: str, value: Any, depth: int, flat: dict[str, Any]) -> None:
    if len(flat) >= MAX_VALUES:
        raise _too_many()
    if len(path) > MAX_NAME:
        raise UnusableError("name_too_long", f"a field's path is longer than {MAX_NAME} characters")
    if type(value) in _SCALARS or not (isinstance(value, Mapping) or is_array(value)):
        flat[path] = value
    elif depth <= 0:
        raise UnusableError("too_deep", "the message is nested too deeply (raise --max-depth)")
    elif isinstance(value, Mapping):
        for name, inner in value.items():
            _descend(f"{path}.{name}", inner, depth - 1, flat)
    elif _SCALARS.issuperset(map(type, value)) or all(isinstance(element, Real) for element in value):
        flat[path] = value
    else:
        for index, inner in enumerate(value):
            _descend(f"{path}[{index}]", inner, depth - 1, flat)


def _too_many() -> UnusableError:
    return UnusableError(
        "too_many_fields",
        f"the message holds over {MAX_VALUES:,} values (for arrays of samples, give --blocks)",
    )
