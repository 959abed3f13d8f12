"""The state folder: its lock, its two files, and the one thread that uses them."""

import asyncio
import contextlib
import contextvars
import queue
import secrets
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self, TypeVar

from streamsmooth.connectors.folder_lock import folder_lock
from streamsmooth.errors import UserError
from streamsmooth.gateway.database import Database, InUseError, Layout

Returned = TypeVar("Returned")

LOCK = "lock"
STATE = Layout(
    "state.sqlite",
    "state",
    b"SSMO",
    version=1,
    schema="""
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
) WITHOUT ROWID
""",
    # Which source the receipts are of; what that source remembers, such as Sparkplug's aliases; the keys of
    # the sensors table, as a JSON list; and each pipeline's session and waiting messages (sharing/store.py).
    additions="""
CREATE TABLE IF NOT EXISTS origins (pipeline INTEGER PRIMARY KEY, origin BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS memories (
    pipeline INTEGER NOT NULL, name BLOB NOT NULL, data BLOB NOT NULL, checksum INTEGER NOT NULL,
    UNIQUE (pipeline, name)
);
CREATE TABLE IF NOT EXISTS expected (pipeline INTEGER PRIMARY KEY, sensors TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS backlog (
    queue TEXT NOT NULL, last INTEGER NOT NULL, count INTEGER NOT NULL, data BLOB NOT NULL,
    UNIQUE (queue, last)
);
CREATE TABLE IF NOT EXISTS seats (pipeline TEXT PRIMARY KEY, session TEXT, place TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS sessions (session TEXT PRIMARY KEY, options INTEGER NOT NULL);
""",
)


class DiskThread:
    """Does jobs in turn, even if their callers are cancelled. A job costs less than in an executor."""

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], asyncio.Future[Any]] | None] = (
            queue.SimpleQueue()
        )
        self._thread = threading.Thread(target=self._work, name="state", daemon=True)
        self._thread.start()

    def submit(self, job: Callable[..., Returned], *arguments: object) -> "asyncio.Future[Returned]":
        done, context = asyncio.get_running_loop().create_future(), contextvars.copy_context()
        self._jobs.put((lambda: context.run(job, *arguments), done))
        return done

    def close(self) -> None:
        self._jobs.put(None)
        self._thread.join()

    def _work(self) -> None:
        for job, done in iter(self._jobs.get, None):
            try:
                outcome: tuple[Any, Any] = done.set_result, job()
            except Exception as error:
                outcome = done.set_exception, error
            done.get_loop().call_soon_threadsafe(_settle, done, *outcome)
            del job, outcome  # they hold what was written or read


def _settle(done: "asyncio.Future[Any]", settle: Callable[[Any], None], value: Any) -> None:
    if not done.cancelled():
        settle(value)


class StateFolder:
    """The state of all of a gateway's pipelines, held by one process at a time.

    While pipelines run, its files are used only through `disk`.
    """

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        self.file = Database(self.folder, STATE)
        self._others: dict[Layout, Database] = {}

    def __enter__(self) -> Self:
        if self.folder.exists() and not self.folder.is_dir():
            raise UserError(f"{self.folder} is a file, but state is kept in a folder: name another")
        self.folder.mkdir(parents=True, exist_ok=True)
        with contextlib.ExitStack() as resources, self.file.errors():
            resources.enter_context(folder_lock(self.folder / LOCK, InUseError(self.folder)))
            self.file.create(f"INSERT INTO gateway VALUES ('{secrets.token_hex(16)}')")
            self.file.open(alone=True)
            resources.callback(self.file.close)
            self.file.check()
            if not (identity := self.file.connection.execute("SELECT identity FROM gateway").fetchone()):
                raise self.file.damaged("it has no identity")
            self.identity: str = identity[0]
            self._closing = resources.enter_context(contextlib.ExitStack())
            self.disk = resources.enter_context(contextlib.closing(DiskThread()))
            self._resources = resources.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    async def in_transaction(self, work: Callable[[], None]) -> None:
        def transact() -> None:
            with self.file.transaction():
                work()

        await self.disk.submit(transact)

    def other_file(self, layout: Layout) -> Database:
        """It is made when first wanted, and stays open with the folder."""
        if layout not in self._others:
            file = Database(self.folder, layout)
            file.create()
            file.open(alone=True)
            self._closing.callback(file.close)
            self._others[layout] = file
        return self._others[layout]
