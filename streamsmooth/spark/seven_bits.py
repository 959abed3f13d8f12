"""Bytes as ASCII, one seventh longer. Base64 would be a third longer, and take most of the time saved.

The bytes are padded in front with zeros and cut into seven rows of equal length. The rows lose their top
bits, which make up an eighth row: bit k of each of its bytes belongs to row k.
"""

import numpy as np

_BIT_OF_ROW = np.array([[1 << row] for row in range(7)], np.uint8)
_TOP_BIT = np.uint8(0x80)


def to_ascii(data: bytes) -> bytes:
    """`data` must not begin with a zero."""
    rows = np.frombuffer(bytes(-len(data) % 7) + data, np.uint8).reshape(7, -1)
    top_bits = np.bitwise_or.reduce((rows >= _TOP_BIT) * _BIT_OF_ROW)
    return b"".join(((rows & ~_TOP_BIT).tobytes(), top_bits.tobytes()))


def from_ascii(text: bytes) -> bytes:
    rows = np.frombuffer(text, np.uint8).reshape(8, -1)
    data: bytes = (rows[:7] | (rows[7] & _BIT_OF_ROW != 0) * _TOP_BIT).tobytes()
    return data.lstrip(b"\0")
