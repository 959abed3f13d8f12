"""One SQLite file of the state folder, which is checked before anything is written to it."""

import contextlib
import logging
import os
import sqlite3
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from streamsmooth.errors import UserError

logger = logging.getLogger("streamsmooth")

_HEADER = struct.Struct(">16s44xI4xI")  # SQLite's mark, user_version and application_id
_COUNT = struct.Struct("<Q")
_WRITING = """
PRAGMA synchronous = FULL;
PRAGMA fullfsync = ON;  -- without it, macOS leaves a commit in the drive's cache
PRAGMA journal_size_limit = 8000000;
CREATE TABLE IF NOT EXISTS commits AS SELECT 0 AS count;
"""


@dataclass(frozen=True)
class Layout:
    """A kind of file. `additions` make tables that a file of this version may lack, and is whole without."""

    file_name: str
    kind: str
    mark: bytes
    version: int
    schema: str
    additions: str = ""


class InUseError(UserError):
    def __init__(self, folder: Path) -> None:
        super().__init__(f"{folder} is in use by another process: stop that one, or use another state folder")


class DiskFullError(UserError):
    def __init__(self, folder: Path, cause: object) -> None:
        super().__init__(
            f"cannot save state in {folder} ({cause}): the disk is full or failing; "
            "the last checkpoint is intact, so free some space and start again"
        )
        self.cause = cause


class Database:
    """Read-only until `make_writable`, since merely closing a writer folds the log into the file.

    SQLite takes damage in its log for the log's end, and says nothing. So the commits are counted, both
    inside and in a small file beside it that only a crash leaves behind.
    """

    def __init__(self, folder: Path, layout: Layout) -> None:
        self.path, self._layout = folder / layout.file_name, layout
        self._log, self._count_path = (Path(f"{self.path}-{ending}") for ending in ("wal", "count"))
        self._count_file: BinaryIO | None = None
        self._commits = 0
        self._effects: list[Callable[[], None]] = []

    def create(self, contents: str = "") -> None:
        """Unless it is there. It is built aside, so that a file of this name is never half made."""
        if self.path.exists():
            return
        if self._log.exists():
            raise self.damaged("it is missing, though its log is there")
        layout, draft = self._layout, self.path.with_suffix(".new")
        draft.unlink(missing_ok=True)
        with self.errors(), contextlib.closing(sqlite3.connect(draft)) as connection:
            connection.executescript(
                f"PRAGMA journal_mode = MEMORY; PRAGMA fullfsync = ON; {layout.schema}; {contents}; "
                f"PRAGMA application_id = {int.from_bytes(layout.mark)}; "
                f"PRAGMA user_version = {layout.version}; PRAGMA journal_mode = WAL"
            )
        self._count_path.unlink(missing_ok=True)
        os.replace(draft, self.path)

    def open(self, *, alone: bool) -> None:
        """`alone` means that the folder is locked, so that no gateway is writing."""
        with open(self.path, "rb") as file:  # before SQLite looks, since opening a database may write to it
            mark, version, application = _HEADER.unpack(file.read(_HEADER.size).ljust(_HEADER.size))
        if mark != b"SQLite format 3\0" or application != int.from_bytes(self._layout.mark):
            raise self.damaged(f"it is not a streamsmooth {self._layout.kind} file")
        self._check_version(version)
        self.is_still = not self._log.exists()  # then it is read with no lock, and no file is made beside it
        address = f"{self.path.absolute().as_uri()}?{'immutable=1' if self.is_still else 'mode=ro'}"
        with self.errors():
            self.connection = sqlite3.connect(address, uri=True, check_same_thread=False)
            try:
                self._check_version(self.connection.execute("PRAGMA user_version").fetchone()[0])
                if alone:
                    self._check_commits()
            except BaseException:
                self.connection.close()
                raise

    def close(self) -> None:
        self.connection.close()
        if self._count_file is not None:
            self._count_file.close()
            self._count_path.unlink(missing_ok=True)

    def check(self) -> None:
        with self.errors():
            if self.connection.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
                raise self.damaged("SQLite's own check failed")

    def has_table(self, name: str) -> bool:
        return bool(self.connection.execute("SELECT 1 FROM sqlite_master WHERE name = ?", (name,)).fetchone())

    def make_writable(self) -> None:
        if self._count_file is None:
            with self.errors():
                self.connection.close()
                self.connection = sqlite3.connect(self.path, timeout=1, check_same_thread=False)
                self.connection.executescript(_WRITING + self._layout.additions)
            self._count_file = open(self._count_path, "wb", buffering=0)  # noqa: SIM115

    @contextlib.contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """On leaving, all that was done is on the disk, or none of it."""
        self.make_writable()
        assert self._count_file is not None
        self._effects.clear()
        with self.errors(), self.connection:
            yield self.connection
            self.connection.execute("UPDATE commits SET count = ?", (self._commits + 1,))
        self._commits += 1
        while self._effects:
            self._effects.pop(0)()
        with contextlib.suppress(OSError):  # a count that lags only misses some damage
            self._count_file.seek(0)
            self._count_file.write(_COUNT.pack(self._commits))

    def after_commit(self, effect: Callable[[], None]) -> None:
        """Within a transaction: do this if it succeeds, so that memory says what the disk holds."""
        self._effects.append(effect)

    def _check_commits(self) -> None:
        if self.has_table("commits"):
            (self._commits,) = self.connection.execute("SELECT total(count) FROM commits").fetchone()
            self._commits = int(self._commits)
        with contextlib.suppress(FileNotFoundError, struct.error):
            if (lost := _COUNT.unpack(self._count_path.read_bytes())[0] - self._commits) > 0:
                logger.warning(
                    "%s is damaged or gone, and the last %s checkpoint(s) with it: going on from an earlier "
                    "one, so some outputs may differ or be missing",
                    self._log,
                    f"{lost:,}",
                )

    def _check_version(self, version: int) -> None:
        if version > self._layout.version:
            raise UserError(
                f"{self.path} was written by a newer streamsmooth (format {version}; this one reads "
                f"{self._layout.version}) and was left as it is: upgrade, or use another state folder"
            )

    def damaged(self, why: object) -> UserError:
        return UserError(
            f"{self.path} is damaged ({why}) and was left as it is: "
            f"restore a copy, or move {self.path.parent} away to start afresh"
        )

    @contextlib.contextmanager
    def errors(self) -> Iterator[None]:
        """Say what an SQLite error means for the user."""
        try:
            yield
        except sqlite3.DatabaseError as error:
            code, folder = getattr(error, "sqlite_errorcode", 0) & 0xFF, self.path.parent
            if code == sqlite3.SQLITE_BUSY:
                raise InUseError(folder) from None
            if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
                raise DiskFullError(folder, error) from None
            if code in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_PERM):
                raise UserError(
                    f"cannot save state in {folder} ({error}): let this user write there and start again"
                ) from None
            raise self.damaged(error) from None
