"""The snapshot format.

Format 1, little-endian: b"SSMF", the version (2 bytes), the length of the spec (4 bytes), the spec in UTF-8,
the filter's state as doubles, and a CRC-32 of all that (4 bytes). The state lists what the filter remembers,
such as the samples in its window, and holds no index or address. If its times count from an epoch other
than 1970 (see time_axis.py), "@" and that epoch in whole seconds follow the spec.
"""

import re
import struct
import zlib
from functools import lru_cache

import numpy as np

from streamsmooth.values.arrays import Floats

VERSION = 1
_MAGIC = b"SSMF"
_HEAD = struct.Struct("<4sHI")
_STORED = np.dtype("<f8")
_CRC_RESIDUE = 0x2144DF1C  # the CRC-32 of any bytes that end with their own
_EPOCH = re.compile(rb"@(-?\d{1,18})$")


def pack(spec: str, state: Floats, epoch: int = 0) -> bytes:
    body = _opening(spec, epoch) + np.asarray(state, _STORED).tobytes()
    return body + zlib.crc32(body).to_bytes(4, "little")


@lru_cache(maxsize=32)
def _opening(spec: str, epoch: int) -> bytes:
    text = (f"{spec}@{epoch}" if epoch else spec).encode()
    return _HEAD.pack(_MAGIC, VERSION, len(text)) + text


def unpack(snapshot: bytes) -> tuple[str, Floats, int]:
    """The spec, the state and the epoch."""
    if not isinstance(snapshot, (bytes, bytearray, memoryview)):
        raise TypeError(f"a snapshot is bytes, not {type(snapshot).__name__}")
    data = bytes(snapshot)
    if len(data) < _HEAD.size + 4 or not data.startswith(_MAGIC):
        raise ValueError("these bytes are not a streamsmooth snapshot")
    _, version, length = _HEAD.unpack_from(data)
    if version > VERSION:
        raise ValueError(
            f"this snapshot has format {version}, but this release reads {VERSION}: upgrade streamsmooth"
        )
    text, start = data[_HEAD.size : _HEAD.size + length], _HEAD.size + length
    doubles, over = divmod(len(data) - 4 - start, 8)
    require(version == VERSION and zlib.crc32(data) == _CRC_RESIDUE and doubles >= 0 and not over)
    epoch = 0
    if not text.endswith(b")") and (dated := _EPOCH.search(text)):
        text, epoch = text[: dated.start()], int(dated[1])
    return text.decode("utf-8", "replace"), np.frombuffer(data, _STORED, doubles, start).astype(float), epoch


def state_in(snapshot: bytes, spec: str) -> Floats | None:
    """A short `unpack` for bytes that another checksum has passed. None unless they have just this spec."""
    opening = _opening(spec, 0)
    doubles = bytearray(snapshot[len(opening) : -4])
    if len(doubles) % 8 or not snapshot.startswith(opening):
        return None
    return np.frombuffer(doubles, _STORED).astype(float, copy=False)


def require(condition: object) -> None:
    if not condition:
        raise ValueError("this snapshot is damaged")


def count(value: float, most: float = 2.0**53) -> int:
    """A stored number that must be a whole one, from 0 to `most`."""
    require(0 <= value <= most and value == int(value))
    return int(value)
