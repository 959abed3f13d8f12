"""Looking into a state folder, mending it and copying it, whether or not a gateway is using it."""

import contextlib
import json
import os
import secrets
import shutil
import sqlite3
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from streamsmooth.errors import UserError
from streamsmooth.gateway import resets
from streamsmooth.gateway.database import Database, InUseError, Layout
from streamsmooth.gateway.sharing.store import waiting_messages
from streamsmooth.gateway.spool import SPOOL, Queue, queues_in
from streamsmooth.gateway.state import forget_saved, saved_sensors
from streamsmooth.gateway.state_folder import STATE, StateFolder
from streamsmooth.pipeline.state import Summary, summary
from streamsmooth.values.keys import sensor_key
from streamsmooth.values.text import did_you_mean, printable, quoted

_PATIENCE = 30.0  # seconds for a running gateway to answer


class Listed(NamedTuple):
    pipeline: str
    key: str
    summary: Summary | None  # None for a sensor of the table that was never heard


def _check(folder: Path) -> None:
    if not (folder / STATE.file_name).is_file():
        raise UserError(f"{folder} is no state folder, since it has no {STATE.file_name}")


@contextlib.contextmanager
def _reading(folder: Path, layout: Layout) -> Iterator[Database]:
    file = Database(folder, layout)
    written = file.path.stat().st_mtime_ns
    file.open(alone=False)
    try:
        with contextlib.closing(file), file.errors():
            yield file
    finally:
        if file.is_still and file.path.stat().st_mtime_ns != written:
            raise UserError(f"a gateway has begun to use {folder} meanwhile: try again")


def sensors_in(folder: Path) -> list[Listed]:
    _check(folder)
    found = []
    with _reading(folder, STATE) as file:
        query = "SELECT pipeline, sensors FROM expected"
        tables = dict(file.connection.execute(query)) if file.has_table("expected") else {}
        for number, pipeline in file.connection.execute("SELECT id, name FROM pipelines").fetchall():
            heard = [Listed(pipeline, key, summary(data)) for key, data in saved_sensors(file, number)]
            unheard = set(json.loads(tables.get(number, "[]"))) - {sensor_key(each.key) for each in heard}
            found += [*heard, *(Listed(pipeline, key, None) for key in unheard)]
    return sorted(found, key=lambda each: (each.pipeline, each.key))


def spools_in(folder: Path) -> list[Queue]:
    if not (folder / SPOOL.file_name).exists():
        return []
    with _reading(folder, SPOOL) as file:
        return queues_in(file)


def backlogs_in(folder: Path) -> dict[str, int]:
    with _reading(folder, STATE) as file:
        return waiting_messages(file)


def reset(folder: Path, key: str, pipeline: str | None) -> None:
    _check(folder)
    if not os.access(folder, os.W_OK):
        raise UserError(f"only a user who may write to {folder} can reset a sensor")
    if not _forget(folder, key, pipeline):
        known = [
            each.key for each in sensors_in(folder) if each.summary and pipeline in (None, each.pipeline)
        ]
        place = folder if pipeline is None else f"pipeline {quoted(pipeline)} of {folder}"
        advice = printable(did_you_mean(key, known)) or "; see streamsmooth state list"
        raise UserError(f"there is no sensor {quoted(key)} in {place}{advice}")


def _forget(folder: Path, key: str, pipeline: str | None) -> bool:
    """The gateway may start or stop meanwhile, so both ways are tried until one has worked."""
    deadline = time.monotonic() + _PATIENCE
    with resets.asking(folder, key, pipeline) as answer:
        while (was_known := answer()) is None:
            with contextlib.suppress(InUseError), StateFolder(folder) as state:
                return forget_saved(state.file, key, pipeline) or bool(answer())
            if time.monotonic() > deadline:
                raise UserError(f"the gateway that uses {folder} does not answer: stop it, and try again")
        return was_known


def back_up(folder: Path, target: Path) -> None:
    """The copy appears whole. The spool comes last, so that it lacks no output that the state has made."""
    _check(folder)
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise UserError(f"{target} exists already: name a new folder")
    target = target.resolve()
    draft = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.partial")
    draft.mkdir(parents=True)
    try:
        for layout in (STATE, SPOOL):
            if (folder / layout.file_name).exists():
                _copy(folder, layout, draft / layout.file_name)
        with contextlib.suppress(FileNotFoundError):
            target.rmdir()
        draft.rename(target)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _copy(folder: Path, layout: Layout, path: Path) -> None:
    with _reading(folder, layout) as file:
        file.check()
        try:
            with contextlib.closing(sqlite3.connect(path)) as copy:
                file.connection.backup(copy)
        except sqlite3.OperationalError as error:
            raise UserError(f"cannot write the copy in {path.parent.parent} ({error})") from None
