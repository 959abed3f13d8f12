"""Carrying on in a file from where a run with the same state stopped."""

import logging
import struct
import zlib
from collections.abc import AsyncIterator
from dataclasses import replace
from typing import Self

from streamsmooth.connectors.base import Batch, Source
from streamsmooth.connectors.files.source import FileSource
from streamsmooth.records import Block, Input

logger = logging.getLogger("streamsmooth")

# The file's size and checksum when it was opened, the rows done, and whether any of them had a key.
_BOOKMARK = struct.Struct("<QIQ?3x")
_CHUNK_BYTES = 1 << 20


def _checksum(path: str, size: int) -> int:
    checksum = 0
    with open(path, "rb") as file:
        while size > 0 and (chunk := file.read(min(size, _CHUNK_BYTES))):
            checksum, size = zlib.crc32(chunk, checksum), size - len(chunk)
    return checksum


def _rows(item: Input) -> int:
    return len(next(iter(item.values.values()), ())) if isinstance(item, Block) else 1


def _from_row(block: Block, row: int) -> Block:
    values = {name: column[row:] for name, column in block.values.items()}
    return replace(block, values=values, time=None if block.time is None else block.time[row:])


class BookmarkedFile(Source):
    """Passes over the rows that `receipts` show as done, if the file still begins as it did then."""

    live = False

    def __init__(self, source: FileSource, receipts: bytes) -> None:
        self._source, self._size, self._done = source, source.size or 0, 0
        self._checksum = _checksum(source.path, self._size)
        if len(receipts) >= _BOOKMARK.size:
            size, checksum, done, keyed = _BOOKMARK.unpack(receipts[-_BOOKMARK.size :])
            # Rows with keys are grouped chunk by chunk, so their order holds only for the very same file.
            comparable = size == self._size or (size < self._size and not keyed)
            if comparable and checksum == _checksum(source.path, size):
                logger.info(
                    "%s: passing over the %s rows that an earlier run has done", source.path, f"{done:,}"
                )
                self._done = done

    async def __aenter__(self) -> Self:
        await self._source.__aenter__()
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self._source.__aexit__(*exception)

    async def __aiter__(self) -> AsyncIterator[Batch]:
        row, keyed = 0, False
        async for batch in self._source:
            items = []
            for item in batch.items:
                first, row = row, row + _rows(item)
                keyed = keyed or getattr(item, "key", None) is not None
                if row > self._done:
                    cut = first < self._done and isinstance(item, Block)
                    items.append(_from_row(item, self._done - first) if cut else item)  # type: ignore[arg-type]
            if items:
                yield Batch(
                    items, receipts=_BOOKMARK.pack(self._size, self._checksum, row, keyed), replaces=True
                )
