"""Outputs that wait on the disk for a sink: the file spool.sqlite in the state folder.

Each sink has a queue, whose outputs are numbered. A row holds consecutive ones up to the number `last`, as a
MessagePack list of `_Stored`, compressed by zlib, which also gives the checksum. They are not yet in the
sink's format, so that its options can change while they wait.
"""

import itertools
import logging
import zlib
from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec

from streamsmooth.gateway.database import Database, Layout
from streamsmooth.gateway.row_queue import Row, RowQueue
from streamsmooth.gateway.state_folder import DiskThread, StateFolder
from streamsmooth.records import Event, Output, TimeStyle

logger = logging.getLogger("streamsmooth")

SPOOL = Layout(
    "spool.sqlite",
    "spool",
    b"SSSP",
    version=1,
    schema="""
PRAGMA auto_vacuum = FULL;
CREATE TABLE queues (
    id INTEGER PRIMARY KEY, pipeline TEXT NOT NULL, identity TEXT NOT NULL, sink TEXT NOT NULL,
    UNIQUE (pipeline, identity)
);
CREATE TABLE outputs (
    queue INTEGER NOT NULL, last INTEGER NOT NULL, count INTEGER NOT NULL, data BLOB NOT NULL,
    UNIQUE (queue, last)
)
""",
    # Queues whose sink was removed with none in its place. They wait for that very sink.
    additions="CREATE TABLE IF NOT EXISTS parked (queue INTEGER PRIMARY KEY);",
)
FOR_EVENTS = "events "  # begins the identity of a sink for events
_OUTPUTS_PER_ROW = 250  # a full spool drops whole rows


class _Stored(msgspec.Struct, array_like=True, gc=False):
    time: float
    values: dict[str, Any]
    key: str | None
    topic: str | None
    style: tuple[bool, float, int | None]
    units: Mapping[str, str] | None


_encode = msgspec.msgpack.Encoder(
    enc_hook=lambda other: dict(other) if isinstance(other, Mapping) else float(other)
)
_decode = msgspec.msgpack.Decoder(list[_Stored]).decode
_style = lru_cache(maxsize=64)(TimeStyle)


def _packed(outputs: list[Output]) -> bytes:
    rows = []
    for each in outputs:
        style = each.time_style.iso, each.time_style.per_second, each.time_style.utc_offset
        rows.append(_Stored(each.time, each.values, each.key, each.topic, style, each.units))
    return zlib.compress(_encode.encode(rows), 1)


def _unpacked(data: bytes) -> list[Output]:
    return [
        (Event if isinstance(each.values.get("event"), str) else Output)(
            each.time, each.values, each.key, each.topic, _style(*each.style), each.units
        )
        for each in _decode(zlib.decompress(data))
    ]


class Queue(NamedTuple):
    id: int
    pipeline: str
    identity: str  # a digest of the sink's address
    sink: str  # its name, for people
    outputs: int


def queues_in(file: Database) -> list[Queue]:
    query = "SELECT queues.*, (SELECT total(count) FROM outputs WHERE queue = id) FROM queues"
    with file.errors():
        return [Queue._make((*row, int(outputs))) for *row, outputs in file.connection.execute(query)]


class Spool:
    """One sink's queue. It is made on the disk's thread. `outputs`, `size` and `end` tell what is in it."""

    def __init__(self, file: Database, disk: DiskThread, queue: int) -> None:
        self._file, self._disk, self._rows = file, disk, RowQueue(file, "outputs", queue)

    @property
    def outputs(self) -> int:
        return self._rows.count

    @property
    def size(self) -> int:
        return self._rows.size

    @property
    def end(self) -> int:
        return self._rows.end

    async def add(self, outputs: Iterator[Output], after: int, limit: int | None, on_their_way: int) -> int:
        """Store the outputs that follow number `after`. The rest is as in `RowQueue.add`."""
        rows = []
        while some := list(itertools.islice(outputs, _OUTPUTS_PER_ROW)):
            after += len(some)
            rows.append((after, len(some), _packed(some)))
        return await self._disk.submit(self._add, rows, limit, on_their_way) if rows else 0

    async def read(self, after: int, wanted: int) -> tuple[list[Output], int | None, int]:
        """About `wanted` outputs that follow number `after`; the last one's number; how many are damaged."""
        outputs: list[Output] = []
        last, damaged = None, 0
        for last, count, data in await self._disk.submit(self._rows.read, after, wanted):
            new = min(count, last - after)
            try:
                outputs += _unpacked(data)[-new:]
            except (zlib.error, msgspec.DecodeError, TypeError):
                damaged += new
        return outputs, last, damaged

    async def remove_up_to(self, last: int) -> None:
        if self.outputs:
            await self._disk.submit(self._remove_up_to, last)

    def _add(self, rows: list[Row], limit: int | None, on_their_way: int) -> int:
        with self._file.transaction():
            return self._rows.add(rows, limit, on_their_way)

    def _remove_up_to(self, last: int) -> None:
        if self._rows.totals(last)[0]:
            with self._file.transaction():
                self._rows.remove_up_to(last)


def _is_unused(folder: StateFolder) -> bool:
    return not (folder.folder / SPOOL.file_name).exists()


def _replaced(gone: list[Queue], new: list[str]) -> Queue | None:
    """If one sink has gone and one of its kind has come, its address was probably corrected."""
    if len(gone) == len(new) == 1 and gone[0].identity.startswith(FOR_EVENTS) == new[0].startswith(
        FOR_EVENTS
    ):
        return gone[0]
    return None


def open_spools(
    folder: StateFolder, pipeline: str, sinks: Mapping[str, str], others: Collection[str]
) -> dict[str, Spool]:
    """A spool for each of a pipeline's `sinks`, which are names by identity. Its `others` have none."""
    if not sinks and _is_unused(folder):
        return {}
    file = folder.other_file(SPOOL)
    earlier = [queue for queue in queues_in(file) if queue.pipeline == pipeline]
    ids = {queue.identity: queue.id for queue in earlier}
    idle = [queue for queue in earlier if queue.identity not in sinks]
    new = [identity for identity in sinks if identity not in ids]
    with file.transaction() as database:
        parked = {number for (number,) in database.execute("SELECT queue FROM parked")}
        database.executemany("DELETE FROM parked WHERE queue = ?", [(queue.id,) for queue in earlier])
        replaced = _replaced([q for q in idle if q.id not in parked and q.identity not in others], new)
        for identity in new:
            row = replaced and replaced.id, pipeline, identity, sinks[identity]
            ids[identity] = database.execute("REPLACE INTO queues VALUES (?, ?, ?, ?)", row).lastrowid or 0
        for queue in idle:
            if queue is replaced:
                if queue.outputs:
                    logger.warning("%s takes over the spool of %s", sinks[new[0]], queue.sink)
            elif queue.outputs:
                database.execute("INSERT INTO parked VALUES (?)", (queue.id,))
                _tell_of_waiting(queue, "that is a sink with overflow = spool")
            else:
                database.execute("DELETE FROM queues WHERE id = ?", (queue.id,))
    return {identity: Spool(file, folder.disk, ids[identity]) for identity in sinks}


def tell_of_strays(folder: StateFolder, pipelines: Collection[str]) -> None:
    """Warn of the outputs of a pipeline that has been renamed or removed."""
    for queue in () if _is_unused(folder) else queues_in(folder.other_file(SPOOL)):
        if queue.outputs and queue.pipeline not in pipelines:
            _tell_of_waiting(queue, f"there is a pipeline named {queue.pipeline}")


def _tell_of_waiting(queue: Queue, until: str) -> None:
    logger.warning(
        "%s outputs for %s stay in the spool until %s again", f"{queue.outputs:,}", queue.sink, until
    )
