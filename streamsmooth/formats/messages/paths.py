"""The paths that lead to the values inside a message."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from streamsmooth.values.dates import is_moment
from streamsmooth.values.time_names import EPOCH_2001, EPOCH_2096
from streamsmooth.values.times import from_number

MAX_VALUES = 10_000  # in one message, not counting the samples of a block
MAX_NAME = 1024  # characters in a field's path or a sensor's key

_SCALARS = frozenset({float, int, str, bool, type(None)})


class UnusableError(Exception):
    """Why a message gives no reading: a fixed word for the counter, and a detail for a person."""

    def __init__(self, reason: str, detail: str) -> None:
        self.reason = reason
        self.detail = detail


@dataclass(slots=True)
class Entries:
    """A list of objects, or of (time, value) pairs. What its entries mean decides their paths."""

    items: Sequence[Any]
    depth: int  # the levels of nesting that each may still have


def last_name(path: str) -> str:
    return path.rpartition(".")[2]


def joined(*names: str) -> str:
    path = ".".join(filter(None, names))
    if len(path) > MAX_NAME:
        raise _too_long()
    return path


def listed_paths(flat: Mapping[str, Any]) -> str:
    return str([str(path)[:60] for path, _ in zip(flat, range(12), strict=False)])


def holds_entries(items: Sequence[Any]) -> bool:
    """A null may stand in for an object that could not be read."""
    if any(isinstance(item, dict | Mapping) for item in items):
        return all(item is None or isinstance(item, dict | Mapping) for item in items)
    return len(items) > 0 and all(is_array(item) and len(item) == 2 and _is_date(item[0]) for item in items)


def _is_date(value: object) -> bool:
    if isinstance(value, str):
        return ":" in value and is_moment(value)
    if not isinstance(value, int | float) or not 0 < value < EPOCH_2096 * 1e9:
        return False
    return bool(EPOCH_2001 <= from_number(value) < EPOCH_2096)


def is_array(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def is_flat(message: Mapping[Any, Any]) -> bool:
    return len(message) <= MAX_VALUES and _SCALARS.issuperset(map(type, message.values()))


def flatten(message: Mapping[Any, Any], max_depth: int) -> Mapping[str, Any]:
    """Values by path, as in ENERGY.Total. An array of plain values stays whole, and so do `Entries`."""
    if len(message) <= MAX_VALUES and _SCALARS.issuperset(map(type, message.values())):
        return message
    flat: dict[str, Any] = {}
    for name, value in message.items():
        _descend(str(name), value, max_depth - 1, flat)
    return flat


def by_position(path: str, entries: Entries) -> dict[str, Any]:
    """The values in a list by their places, as in gateways[0].rssi."""
    flat: dict[str, Any] = {}
    for index, item in enumerate(entries.items):
        _descend(f"{path}[{index}]", item, entries.depth, flat)
    return flat


def spread(flat: Mapping[str, Any]) -> Mapping[str, Any]:
    """Give each element of an array a path of its own, as in ENERGY.Power[0]."""
    elements: dict[str, Any] = {}
    for path, value in flat.items():
        if not is_array(value):
            elements[path] = value
        elif len(elements) + len(value) > MAX_VALUES:
            raise too_many()
        else:
            elements.update((f"{path}[{index}]", element) for index, element in enumerate(value))
    return elements


def _descend(path: str, value: Any, depth: int, flat: dict[str, Any]) -> None:
    if len(flat) >= MAX_VALUES:
        raise too_many()
    if len(path) > MAX_NAME:
        raise _too_long()
    if type(value) in _SCALARS or not (isinstance(value, Mapping) or is_array(value)):
        flat[path] = value
    elif depth <= 0:
        raise _too_deep()
    elif isinstance(value, Mapping):
        for name, inner in value.items():
            _descend(f"{path}.{name}", inner, depth - 1, flat)
    elif _SCALARS.issuperset(map(type, value)) or all(isinstance(element, Real) for element in value):
        flat[path] = value
    elif holds_entries(value):
        if depth <= 1:
            raise _too_deep()
        flat[path] = Entries(value, depth - 1)
    else:
        for index, inner in enumerate(value):
            _descend(f"{path}[{index}]", inner, depth - 1, flat)


def too_many() -> UnusableError:
    return UnusableError(
        "too_many_fields",
        f"the message holds over {MAX_VALUES:,} values (for arrays of samples, give --blocks)",
    )


def _too_long() -> UnusableError:
    return UnusableError("name_too_long", f"a field's path is longer than {MAX_NAME} characters")


def _too_deep() -> UnusableError:
    return UnusableError("too_deep", "the message is nested too deeply (raise --max-depth)")
