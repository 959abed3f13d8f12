"""Files that appear whole or not at all, and never in place of an input."""

import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from streamsmooth.errors import UserError
from streamsmooth.formats.table import STANDARD_STREAM


def refuse_to_replace(output: str | Path, inputs: Iterable[str | Path]) -> None:
    """Compares the files themselves, so links and redirections are seen through."""

    def identity(path: str | Path, stream: int) -> tuple[int, int] | None:
        with suppress(OSError):
            if str(path) == STANDARD_STREAM:
                descriptor = (sys.stdin, sys.stdout)[stream].fileno()
                status = os.stat(descriptor) if os.path.isfile(descriptor) else None
            else:
                status = os.stat(path) if os.path.isfile(path) else None
            return (status.st_dev, status.st_ino) if status else None
        return None

    target = identity(output, 1)
    if target is not None and target in [identity(path, 0) for path in inputs]:
        name = "standard output" if str(output) == STANDARD_STREAM else output
        raise UserError(f"{name} is the input file, which is never replaced. Write to another file")


def check_folder(path: str | Path) -> None:
    if os.path.isdir(path):
        raise UserError(f"{path} is a folder; name a file in it")
    if not Path(os.path.realpath(path)).parent.is_dir():
        raise UserError(f"cannot write {path}: its folder does not exist. Create it first")


class PendingFile:
    """Written under a hidden name beside `path`, whose place it takes on `commit`."""

    def __init__(self, path: str | Path) -> None:
        check_folder(path)
        self._target = Path(os.path.realpath(path))
        self._hidden = self._target.with_name(f".{self._target.name[:50]}.{secrets.token_hex(4)}.partial")
        try:
            self.file: BinaryIO = open(self._hidden, "x+b")  # noqa: SIM115
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(path)) from None

    def commit(self) -> None:
        self.file.flush()
        os.fsync(self.file.fileno())
        self.file.close()
        with suppress(FileNotFoundError):
            shutil.copymode(self._target, self._hidden)
        os.replace(self._hidden, self._target)
        sync_folder(self._target)

    def set_aside(self) -> Path:
        """Aim at NAME.partial instead, or NAME.2.partial and so on: a name that was free and is now taken."""
        name, number = self._target.name, 1
        while True:
            aside = self._target.with_name(f"{name}.partial" if number == 1 else f"{name}.{number}.partial")
            with suppress(FileExistsError):
                aside.touch(exist_ok=False)
                self._target = aside
                return aside
            number += 1

    def discard(self) -> None:
        """Does nothing after `commit`."""
        with suppress(OSError):
            self.file.close()
        self._hidden.unlink(missing_ok=True)


@contextmanager
def whole_file(path: str | Path) -> Iterator[BinaryIO]:
    pending = PendingFile(path)
    try:
        yield pending.file
        pending.commit()
    finally:
        pending.discard()


def sync_folder(path: str | Path) -> None:
    """Make a new name survive a power cut, where the platform allows it."""
    with suppress(OSError):
        descriptor = os.open(Path(path).resolve().parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
