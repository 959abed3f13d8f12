"""One pipeline's sensors, resume point and source's memory on disk, changed only by whole checkpoints."""

import functools
import hashlib
import json
import os
import sqlite3
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping

from streamsmooth.connectors.base import Saved
from streamsmooth.errors import UserError
from streamsmooth.gateway.database import Database
from streamsmooth.gateway.state_folder import StateFolder
from streamsmooth.pipeline.pipeline import Pipeline

_ROWS_PER_STATEMENT = 128
_CELLS_PER_ROW = 3

Changes = Mapping[str, bytes | None]  # None removes an entry


def _checksum(sensor: bytes, state: bytes) -> int:
    """SQLite checks its own structure, but not what a row holds."""
    return zlib.crc32(state, zlib.crc32(sensor))


def _is_sound(name: object, data: object, checksum: object) -> bool:
    return type(name) is bytes and type(data) is bytes and _checksum(name, data) == checksum


def saved_sensors(file: Database, pipeline: int | None) -> Iterator[tuple[str, bytes]]:
    query = "SELECT sensor, state, checksum FROM sensors WHERE pipeline = ?"
    for sensor, state, checksum in file.connection.execute(query, (pipeline,)):
        if not _is_sound(sensor, state, checksum):
            raise file.damaged("a sensor's checksum is wrong")
        yield sensor.decode(errors="surrogatepass"), state


def forget_saved(file: Database, key: str, pipeline: str | None) -> bool:
    """Remove a sensor from one pipeline or from all, and return whether there was one."""
    statement = (
        "DELETE FROM sensors WHERE sensor = ? AND pipeline IN "
        "(SELECT id FROM pipelines WHERE name = coalesce(?, name))"
    )
    with file.transaction() as database:
        return database.execute(statement, (key.encode(errors="surrogatepass"), pipeline)).rowcount > 0


def identity_for(folder: StateFolder, name: str, taken: Collection[str | None] = ()) -> str:
    """A pipeline's name at a server. It is the same for good, unless it has left a session of that name."""
    # 23 letters and digits are what every broker must accept.
    identity = "smooth" + hashlib.sha256(f"{folder.identity}/{name}".encode()).hexdigest()[:17]
    return identity_for(folder, f"{name}/{identity}", taken) if identity in taken else identity


@functools.cache
def _upsert(pipeline: int, rows: int) -> str:
    values = ",".join([f"({pipeline:d},?,?,?)"] * rows)
    return (
        f"INSERT INTO sensors VALUES {values} ON CONFLICT (pipeline, sensor) "
        "DO UPDATE SET state = excluded.state, checksum = excluded.checksum"
    )


class PipelineState:
    """One pipeline's part of the folder. Nothing is written until `begin`."""

    def __init__(self, folder: StateFolder, name: str, fingerprint: str) -> None:
        self._folder, self._file = folder, folder.file
        self._name, self._fingerprint = name, fingerprint
        with self._file.errors():
            query = "SELECT id, fingerprint FROM pipelines WHERE name = ?"
            self._id: int | None
            self._saved_under: str
            self._id, self._saved_under = self._database.execute(query, (name,)).fetchone() or (
                None,
                fingerprint,
            )
            self.origin = self._saved_origin()
            self.client_id = identity_for(folder, name, self._sessions_of_others())
        self.changed: bool = self._saved_under != fingerprint
        self.read_for_source()

    @property
    def _database(self) -> sqlite3.Connection:
        return self._file.connection

    def read_for_source(self) -> None:
        with self._file.errors():
            query = "SELECT subscriptions FROM pipelines WHERE id = ?"
            (subscriptions,) = self._database.execute(query, (self._id,)).fetchone() or ("[]",)
            journal = self._database.execute(
                "SELECT position, receipts FROM receipts WHERE pipeline = ? ORDER BY position", (self._id,)
            ).fetchall()
            self.memory = self._saved_memory()
        try:
            self.subscriptions = tuple(json.loads(subscriptions))
            self.receipts = b"".join(receipts for _, receipts in journal)
        except (ValueError, TypeError):
            raise self._file.damaged("the source's resume point is unreadable") from None
        self._position: int = journal[-1][0] if journal else 0

    def for_source(self) -> Saved:
        return Saved(self.receipts, self.client_id, self.subscriptions, self.memory)

    def _sessions_of_others(self) -> list[str | None]:
        query = "SELECT session FROM seats WHERE pipeline != ?"
        rows = self._database.execute(query, (self._name,)) if self._file.has_table("seats") else ()
        return [session for (session,) in rows]

    def _saved_memory(self) -> dict[str, bytes]:
        query = "SELECT name, data, checksum FROM memories WHERE pipeline = ?"
        rows = (
            self._database.execute(query, (self._id,)).fetchall() if self._file.has_table("memories") else []
        )
        if not all(_is_sound(*row) for row in rows):
            raise self._file.damaged("a checksum in the source's memory is wrong")
        return {name.decode(errors="surrogatepass"): data for name, data, _ in rows}

    def _saved_origin(self) -> str | None:
        if not self._file.has_table("origins"):
            return None
        query = "SELECT CAST(origin AS BLOB) FROM origins WHERE pipeline = ?"
        row = self._database.execute(query, (self._id,)).fetchone()
        return None if row is None else os.fsdecode(row[0])

    def restore(self, pipeline: Pipeline) -> None:
        try:
            with self._file.errors():
                for key, data in saved_sensors(self._file, self._id):
                    pipeline.fleet.load({key: data}, self._saved_under)
        except UserError:
            raise
        except ValueError as error:
            raise self._file.damaged(error) from None

    def begin(
        self,
        subscription: str | None,
        origin: str = "",
        converted: Changes | None = None,
        *,
        afresh: bool = False,
        keep_receipts: bool = True,
    ) -> None:
        """Record the settings, with the sensors that were `converted` to them. `afresh` forgets all."""
        # Earlier subscriptions stay listed: a crash may come before the broker has cancelled them.
        subscriptions = [topic for topic in self.subscriptions if topic != subscription]
        subscriptions += [subscription] if subscription else []
        with self._file.transaction():
            self._database.execute(
                "INSERT INTO pipelines VALUES (NULL, ?, ?, ?) ON CONFLICT (name) "
                "DO UPDATE SET fingerprint = excluded.fingerprint, subscriptions = excluded.subscriptions",
                (self._name, self._fingerprint, json.dumps(subscriptions)),
            )
            (self._id,) = self._database.execute(
                "SELECT id FROM pipelines WHERE name = ?", (self._name,)
            ).fetchone()
            self._database.execute("REPLACE INTO origins VALUES (?, ?)", (self._id, os.fsencode(origin)))
            if not keep_receipts:
                self.receipts, self.memory = b"", {}
                self._database.execute("DELETE FROM memories WHERE pipeline = ?", (self._id,))
                self._database.execute("DELETE FROM receipts WHERE pipeline = ?", (self._id,))
            if afresh:
                self._database.execute("DELETE FROM sensors WHERE pipeline = ?", (self._id,))
            self._write_sensors(converted or {})

    def expect(self, keys: Iterable[str]) -> None:
        """Record the keys of the sensors table, for `state list`."""
        with self._file.transaction() as database:
            database.execute("REPLACE INTO expected VALUES (?, ?)", (self._id, json.dumps([*keys])))

    async def save(
        self,
        changes: Changes,
        receipts: bytes,
        replaces: bool = False,
        memory: Changes | None = None,
        more: Callable[[], None] | None = None,
    ) -> None:
        """Return once all this, and what `more` writes, is on the disk, or none of it."""

        def write() -> None:
            self._write_sensors(changes)
            for name, data in (memory or {}).items():
                self._remember(name.encode(errors="surrogatepass"), data)
            self.write_receipts(receipts, replaces=replaces)
            if more is not None:
                more()

        await self._folder.in_transaction(write)

    def _write_sensors(self, changes: Changes) -> None:
        cells, evicted = list[object](), []
        for name, state in changes.items():
            sensor = name.encode(errors="surrogatepass")
            if state is None:
                evicted.append((self._id, sensor))
            else:  # sqlite3 takes a bytearray as it is, but looks for an adapter for each bytes
                cells += (bytearray(sensor), bytearray(state), _checksum(sensor, state))
        # Many rows in a statement: each step gives up the GIL, and has to wait to get it back.
        # Only powers of two, since SQLite keeps every statement that it has seen, with its last values.
        while cells:
            rows = min(_ROWS_PER_STATEMENT, 1 << ((len(cells) // _CELLS_PER_ROW).bit_length() - 1))
            self._database.execute(_upsert(self._id, rows), cells[-rows * _CELLS_PER_ROW :])
            del cells[-rows * _CELLS_PER_ROW :]
        if evicted:
            self._database.executemany("DELETE FROM sensors WHERE pipeline = ? AND sensor = ?", evicted)

    def write_receipts(self, receipts: bytes, *, replaces: bool) -> None:
        """Within a transaction."""
        if replaces:
            self._database.execute("DELETE FROM receipts WHERE pipeline = ?", (self._id,))
        if receipts:
            self._position += len(receipts)
            self._database.execute(
                "INSERT INTO receipts VALUES (?, ?, ?)", (self._id, self._position, receipts)
            )

    def _remember(self, name: bytes, data: bytes | None) -> None:
        if data is None:
            self._database.execute("DELETE FROM memories WHERE pipeline = ? AND name = ?", (self._id, name))
        else:
            row = self._id, name, data, _checksum(name, data)
            self._database.execute("REPLACE INTO memories VALUES (?, ?, ?, ?)", row)
