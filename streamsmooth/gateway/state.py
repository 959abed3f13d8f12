"""Filter state on disk: one SQLite file, changed only by whole checkpoints."""

import asyncio
import contextlib
import hashlib
import json
import os
import secrets
import sqlite3
import struct
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Self

from streamsmooth.connectors.folder_lock import folder_lock
from streamsmooth.errors import UserError

FORMAT_VERSION = 1
FILE_NAME = "state.sqlite"
_APPLICATION_ID = int.from_bytes(b"SSMO")
_HEADER = struct.Struct(">16s44xI4xI")  # SQLite's mark, user_version and application_id
_ROWS_PER_STATEMENT = 128
_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE gateway (identity TEXT NOT NULL);
CREATE TABLE pipelines (
    id INTEGER PRIMARY KEY, name TEXT UNIQUE NOT NULL, fingerprint TEXT NOT NULL, subscriptions TEXT NOT NULL
);
CREATE TABLE sensors (
    pipeline INTEGER NOT NULL, sensor BLOB NOT NULL, state BLOB NOT NULL, checksum INTEGER NOT NULL,
    UNIQUE (pipeline, sensor)
);
CREATE TABLE receipts (
    pipeline INTEGER NOT NULL, position INTEGER NOT NULL, receipts BLOB NOT NULL,
    PRIMARY KEY (pipeline, position)
) WITHOUT ROWID;
"""
# Which source the receipts are of. A file of this version may lack the table, and is whole without it.
_ORIGINS = "CREATE TABLE IF NOT EXISTS origins (pipeline INTEGER PRIMARY KEY, origin BLOB NOT NULL)"


def _checksum(sensor: bytes, state: bytes) -> int:
    """SQLite checks its own structure, but not what a row holds."""
    return zlib.crc32(state, zlib.crc32(sensor))


class StateFolder:
    """The state of all of a gateway's pipelines, held by one process at a time."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        self.path = self.folder / FILE_NAME
        self._log = self.folder / f"{FILE_NAME}-wal"
        self._in_use = f"{folder} is in use by another process: stop that one, or use another state folder"

    def __enter__(self) -> Self:
        if self.folder.exists() and not self.folder.is_dir():
            raise UserError(f"{self.folder} is a file, but state is kept in a folder: name another")
        self.folder.mkdir(parents=True, exist_ok=True)
        with contextlib.ExitStack() as resources, self.errors():
            resources.enter_context(folder_lock(self.folder / "lock", self._in_use))
            if not self.path.exists():
                self._create()
            self._check_header()
            # Read-only until all has been found sound: merely closing a writer folds the log into the file.
            mode = "mode=ro" if self._log.exists() else "immutable=1"
            self.database = sqlite3.connect(f"{self.path.absolute().as_uri()}?{mode}", uri=True)
            self._writable = False
            resources.callback(lambda: self.database.close())
            self._check_version(self.database.execute("PRAGMA user_version").fetchone()[0])
            identity = self.database.execute("SELECT identity FROM gateway").fetchone()
            if not identity or self.database.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
                raise self.damaged("SQLite's own check failed")
            self.identity: str = identity[0]
            self.writer = resources.enter_context(ThreadPoolExecutor(1, "state"))
            self._resources = resources.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    def make_writable(self) -> None:
        if not self._writable:
            self.database.close()
            self.database = sqlite3.connect(self.path, timeout=1, check_same_thread=False)
            self.database.executescript("PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = FULL")
            self.database.execute(_ORIGINS)
            self._writable = True

    def _create(self) -> None:
        """Build it aside, so that a file of this name is never half made."""
        if self._log.exists():
            raise self.damaged("it is missing, though its log is there")
        draft = self.path.with_suffix(".new")
        draft.unlink(missing_ok=True)
        with contextlib.closing(sqlite3.connect(draft)) as database:
            database.executescript(f"PRAGMA journal_mode = MEMORY; BEGIN; {_SCHEMA}")
            database.execute("INSERT INTO gateway VALUES (?)", (secrets.token_hex(16),))
            database.commit()
            database.execute("PRAGMA journal_mode = WAL")
        os.replace(draft, self.path)

    def _check_header(self) -> None:
        """Look before SQLite does, since opening a database may write to it."""
        with open(self.path, "rb") as file:
            mark, version, application = _HEADER.unpack(file.read(_HEADER.size).ljust(_HEADER.size))
        if mark != b"SQLite format 3\0" or application != _APPLICATION_ID:
            raise self.damaged("it is not a streamsmooth state file")
        self._check_version(version)

    def _check_version(self, version: int) -> None:
        if version > FORMAT_VERSION:
            raise UserError(
                f"{self.path} was written by a newer streamsmooth (format {version}; this one reads "
                f"{FORMAT_VERSION}) and was left as it is: upgrade, or use another state folder"
            )

    def damaged(self, why: object) -> UserError:
        return UserError(
            f"{self.path} is damaged ({why}) and was left as it is: "
            f"restore a copy, or move {self.folder} away to start afresh"
        )

    @contextlib.contextmanager
    def errors(self) -> Iterator[None]:
        """Say what an SQLite error means for the user."""
        try:
            yield
        except sqlite3.DatabaseError as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code == sqlite3.SQLITE_BUSY:
                raise UserError(self._in_use) from None
            if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
                advice = "the disk is full or failing; the last checkpoint is intact, so free some space"
            elif code in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_PERM):
                advice = "let this user write there"
            else:
                raise self.damaged(error) from None
            raise UserError(
                f"cannot save state in {self.folder} ({error}): {advice} and start again"
            ) from None


class PipelineState:
    """One pipeline's part of the folder. Nothing is written until `begin`."""

    def __init__(self, folder: StateFolder, name: str, fingerprint: str) -> None:
        self._folder = folder
        self._name, self._fingerprint = name, fingerprint
        # 23 letters and digits are what every broker must accept.
        self.client_id = "smooth" + hashlib.sha256(f"{folder.identity}/{name}".encode()).hexdigest()[:17]
        with folder.errors():
            row = self._database.execute(
                "SELECT id, fingerprint, subscriptions FROM pipelines WHERE name = ?", (name,)
            ).fetchone()
            self._id: int | None
            self._id, saved_fingerprint, subscriptions = row or (None, fingerprint, "[]")
            journal = self._database.execute(
                "SELECT position, receipts FROM receipts WHERE pipeline = ? ORDER BY position", (self._id,)
            ).fetchall()
            self.origin = self._saved_origin()
        self.changed: bool = saved_fingerprint != fingerprint
        try:
            self.subscriptions = tuple(json.loads(subscriptions))
            self.receipts = b"".join(receipts for _, receipts in journal)
        except (ValueError, TypeError):
            raise folder.damaged("the source's resume point is unreadable") from None
        self._position: int = journal[-1][0] if journal else 0

    @property
    def _database(self) -> sqlite3.Connection:
        return self._folder.database

    def _saved_origin(self) -> str | None:
        if not self._database.execute("SELECT 1 FROM sqlite_master WHERE name = 'origins'").fetchone():
            return None
        query = "SELECT CAST(origin AS BLOB) FROM origins WHERE pipeline = ?"
        row = self._database.execute(query, (self._id,)).fetchone()
        return None if row is None else os.fsdecode(row[0])

    def restore(self, load: Callable[[str, bytes], None]) -> int:
        """Pass each saved sensor to `load`, unless the settings have changed, and return how many."""
        if self.changed:
            return 0
        count = 0
        with self._folder.errors():
            for sensor, state, checksum in self._database.execute(
                "SELECT sensor, state, checksum FROM sensors WHERE pipeline = ?", (self._id,)
            ):
                if not (type(sensor) is type(state) is bytes and _checksum(sensor, state) == checksum):
                    raise self._folder.damaged("a sensor's checksum is wrong")
                try:
                    load(sensor.decode(errors="surrogatepass"), state)
                except ValueError as error:
                    raise self._folder.damaged(error) from None
                count += 1
        return count

    def begin(self, subscription: str | None, origin: str = "", *, keep_receipts: bool = True) -> None:
        """Record the present settings, and forget the sensors that were saved under others."""
        # Earlier subscriptions stay listed: a crash may come before the broker has cancelled them.
        subscriptions = [topic for topic in self.subscriptions if topic != subscription]
        subscriptions += [subscription] if subscription else []
        with self._folder.errors():
            self._folder.make_writable()
        with self._folder.errors(), self._database:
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
                self.receipts = b""
                self._database.execute("DELETE FROM receipts WHERE pipeline = ?", (self._id,))
            if self.changed:
                self._database.execute("DELETE FROM sensors WHERE pipeline = ?", (self._id,))

    async def save(self, changes: dict[str, bytes | None], receipts: bytes, replaces: bool = False) -> None:
        """Return once these sensors and receipts are on the disk, all of them or none."""
        await asyncio.wrap_future(self._folder.writer.submit(self._write, changes, receipts, replaces))

    def _write(self, changes: dict[str, bytes | None], receipts: bytes, replaces: bool) -> None:
        cells: list[object] = []
        evicted = []
        for name, state in changes.items():
            sensor = name.encode(errors="surrogatepass")
            if state is None:
                evicted.append((self._id, sensor))
            else:
                cells += (self._id, sensor, state, _checksum(sensor, state))
        with self._folder.errors(), self._database:
            # Many rows in a statement: each step gives up the GIL, and has to wait to get it back.
            # Only powers of two, since SQLite keeps every statement that it has seen, with its last values.
            while cells:
                size = min(4 * _ROWS_PER_STATEMENT, 1 << (len(cells).bit_length() - 1))
                some = cells[-size:]
                del cells[-size:]
                self._database.execute(
                    f"INSERT INTO sensors VALUES {','.join(['(?,?,?,?)'] * (len(some) // 4))} "
                    "ON CONFLICT (pipeline, sensor) "
                    "DO UPDATE SET state = excluded.state, checksum = excluded.checksum",
                    some,
                )
            self._database.executemany("DELETE FROM sensors WHERE pipeline = ? AND sensor = ?", evicted)
            if replaces:
                self._database.execute("DELETE FROM receipts WHERE pipeline = ?", (self._id,))
            if receipts:
                self._position += len(receipts)
                self._database.execute(
                    "INSERT INTO receipts VALUES (?, ?, ?)", (self._id, self._position, receipts)
                )
