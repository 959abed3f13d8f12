"""The number, the unit and the quality of one Sparkplug metric."""

import math
from typing import Any

import numpy as np

from streamsmooth.formats.messages.paths import MAX_VALUES, too_many

UNKNOWN, FLOAT, DOUBLE, BOOLEAN = 0, 9, 10, 11
_SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}
_INTEGERS = range(1, 9)
_ARRAYS = dict(enumerate(("<i1", "<i2", "<i4", "<i8", "<u1", "<u2", "<u4", "<u8", "<f4", "<f8"), 22))
_TYPE_OF_SLOT = {"float": FLOAT, "double": DOUBLE, "boolean": BOOLEAN, "text": 12}
_GOOD = range(192, 256)  # the standard has 192 alone, and Ignition has further kinds of good above it


def is_numeric(datatype: int) -> bool:
    return datatype in _INTEGERS or datatype in (FLOAT, DOUBLE) or datatype in _ARRAYS


def evident_type(metric: Any) -> int:
    """An integer does not show its own: whether it has a sign is in the birth."""
    return int(metric.datatype or _TYPE_OF_SLOT.get(metric.WhichOneof("value"), UNKNOWN))


def values_of(metric: Any, name: str, datatype: int) -> dict[str, float | None] | None:
    """By field: an array has one for each element. None if the value is not of this type."""
    slot = metric.WhichOneof("value")
    numbers: dict[str, float]
    if metric.is_null or slot is None:
        return {} if datatype in _ARRAYS else {name: None}
    if datatype in _ARRAYS:
        dtype = np.dtype(_ARRAYS[datatype])
        if slot != "bytes" or len(metric.bytes) % dtype.itemsize:
            return None
        if len(metric.bytes) > MAX_VALUES * dtype.itemsize:
            raise too_many()
        elements = np.frombuffer(metric.bytes, dtype).tolist()
        numbers = {f"{name}[{index}]": float(x) for index, x in enumerate(elements)}
    elif datatype in _INTEGERS and slot in ("int", "long"):
        numbers = {name: float(_with_sign(getattr(metric, slot), datatype, slot))}
    elif (datatype in (FLOAT, DOUBLE) and slot in ("float", "double")) or (datatype, slot) == (
        BOOLEAN,
        "boolean",
    ):
        numbers = {name: float(getattr(metric, slot))}
    else:
        return None
    quality = _property(metric, b"quality")
    is_good = not isinstance(quality, int) or quality in _GOOD
    return {field: x if is_good and math.isfinite(x) else None for field, x in numbers.items()}


def unit_of(metric: Any) -> str:
    unit = _property(metric, b"engunit")
    return unit[:100].decode(errors="replace") if isinstance(unit, bytes) else ""


def _with_sign(number: int, datatype: int, slot: str) -> int:
    """Some senders write an Int8 of -1 as 255, and others as 4294967295."""
    if datatype not in _SIGNED_BITS:
        return number
    half = 1 << (min(_SIGNED_BITS[datatype], 32 if slot == "int" else 64) - 1)
    return (number + half) % (2 * half) - half


def _property(metric: Any, wanted: bytes) -> object:
    if metric.HasField("properties"):
        for key, value in zip(metric.properties.keys, metric.properties.values, strict=False):
            if key.lower() == wanted and (slot := value.WhichOneof("value")):
                return getattr(value, slot)
    return None
