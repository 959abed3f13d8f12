"""The state folder: one SQLite file, which is locked and checked before anything is written to it."""

import asyncio
import contextlib
import os
import queue
import secrets
import sqlite3
import struct
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Self

from streamsmooth.connectors.folder_lock import folder_lock
from streamsmooth.errors import UserError

FORMAT_VERSION = 1
FILE_NAME = "state.sqlite"
_APPLICATION_ID = int.from_bytes(b"SSMO")
_HEADER = struct.Struct(">16s44xI4xI")  # SQLite's mark, user_version and application_id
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
# Which source the receipts are of, and what that source remembers, such as Sparkplug's aliases.
# A file of this version may lack these tables, and is whole without them.
_ORIGINS = "CREATE TABLE IF NOT EXISTS origins (pipeline INTEGER PRIMARY KEY, origin BLOB NOT NULL)"
_MEMORIES = """CREATE TABLE IF NOT EXISTS memories (
    pipeline INTEGER NOT NULL, name BLOB NOT NULL, data BLOB NOT NULL, checksum INTEGER NOT NULL,
    UNIQUE (pipeline, name)
)"""


class _Writer:
    """One thread that does jobs in turn. A job costs two thirds of what it does in an executor."""

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[tuple[Callable[[], None], asyncio.Future[None]] | None] = (
            queue.SimpleQueue()
        )
        self._thread = threading.Thread(target=self._work, name="state", daemon=True)
        self._thread.start()

    def submit(self, job: Callable[[], None]) -> "asyncio.Future[None]":
        done = asyncio.get_running_loop().create_future()
        self._jobs.put((job, done))
        return done

    def close(self) -> None:
        self._jobs.put(None)
        self._thread.join()

    def _work(self) -> None:
        for job, done in iter(self._jobs.get, None):
            failure = None
            try:
                job()
            except Exception as error:
                failure = error
            del job  # it holds the states that were written
            done.get_loop().call_soon_threadsafe(_settle, done, failure)


def _settle(done: "asyncio.Future[None]", failure: Exception | None) -> None:
    if not done.cancelled():
        done.set_exception(failure) if failure else done.set_result(None)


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
            self.writer = resources.enter_context(contextlib.closing(_Writer()))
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
            self.database.execute(_MEMORIES)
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
