"""Plain Python data as the doubles of a snapshot. Unlike a pickle, it can name no code.

The doubles are a byte count, a CRC-32, and the bytes, four to a double. The bytes are MessagePack, in which
every container is a list that begins with the name of its type.
"""

import zlib
from collections import deque
from typing import Any

import msgspec
import numpy as np

from streamsmooth.filters.base import snapshots
from streamsmooth.values.arrays import Floats

_SEQUENCES: dict[str, Any] = {"list": list, "tuple": tuple, "set": set}
_NUMERIC = "biufc"


def pack(data: Any) -> Floats:
    body = msgspec.msgpack.encode(_tagged(data))
    words = np.frombuffer(body + bytes(-len(body) % 4), "<u4")
    return np.concatenate(([float(len(body)), zlib.crc32(body)], words))


def unpack(saved: Floats) -> Any:
    snapshots.require(len(saved) > 2 and ((saved >= 0) & (saved < 2**32)).all())
    body = saved[2:].astype("<u4").tobytes()[: int(saved[0])]
    snapshots.require(zlib.crc32(body) == saved[1])
    try:
        return _untagged(msgspec.msgpack.decode(body))
    except (msgspec.DecodeError, ValueError, TypeError, LookupError, RecursionError):
        snapshots.require(False)


def _tagged(data: Any) -> Any:
    kind = type(data)
    if kind is int and data.bit_length() > 63:
        return ["int", hex(data)]
    if data is None or kind in (bool, int, float, str, bytes):
        return data
    if kind in _SEQUENCES.values():
        return [kind.__name__, *map(_tagged, data)]
    if kind is deque:
        return ["deque", data.maxlen, *map(_tagged, data)]
    if kind is dict:
        return ["dict", *map(_tagged, data.items())]
    if (kind is np.ndarray or isinstance(data, np.generic)) and data.dtype.kind in _NUMERIC:
        return ["array" if kind is np.ndarray else "scalar", data.dtype.str, data.shape, data.tobytes()]
    raise TypeError(f"a snapshot cannot hold a {kind.__name__}")


def _untagged(data: Any) -> Any:
    match data:
        case ["int", digits]:
            return int(digits, 16)
        case ["deque", most, *items]:
            return deque(map(_untagged, items), most)
        case ["dict", *items]:
            return dict(map(_untagged, items))
        case ["array" | "scalar" as kind, str(dtype), shape, raw]:
            array = np.frombuffer(raw, dtype).reshape(shape).copy()
            return array if kind == "array" else array[()]
        case [kind, *items]:
            return _SEQUENCES[kind](map(_untagged, items))
    return data
