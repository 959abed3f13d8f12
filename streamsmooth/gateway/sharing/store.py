"""Sessions in state.sqlite: who uses each, its resume point, and the messages that wait for a pipeline.

A session's subscriptions and receipts are kept like a pipeline's, under a name that no pipeline has. So they
outlast the pipeline whose identity it bears. A row of the backlog is what the source packed, compressed by
zlib, which also gives the checksum.
"""

import os
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from streamsmooth.connectors.base import Saved
from streamsmooth.connectors.sessions import SessionKey
from streamsmooth.gateway.database import Database
from streamsmooth.gateway.row_queue import RowQueue
from streamsmooth.gateway.sharing.mailbox import Mailbox, Numbered
from streamsmooth.gateway.sharing.seating import Seat
from streamsmooth.gateway.state import PipelineState, identity_for
from streamsmooth.gateway.state_folder import StateFolder

_SESSION = "\x1fsession "  # and its identity
_MESSAGES_AT_ONCE = 256


def waiting_messages(file: Database) -> dict[str, int]:
    """By pipeline."""
    query = "SELECT queue, sum(count) FROM backlog GROUP BY queue"
    return dict(file.connection.execute(query)) if file.has_table("backlog") else {}


class Store:
    """It is made and used on the disk's thread. `seats` and `last_number` are as the last run left them."""

    def __init__(self, folder: StateFolder) -> None:
        self.folder, self._file = folder, folder.file
        self.backlogs: dict[str, RowQueue] = {}
        self.last_number = 0
        with self._file.errors():
            database = self._file.connection
            self.seats = {
                name: Seat(identity_for(folder, name), None)
                for (name,) in database.execute("SELECT name FROM pipelines WHERE subscriptions != '[]'")
                if not name.startswith(_SESSION)
            }
            self._inherited = {seat.session: name for name, seat in self.seats.items()}
            if self._file.has_table("seats"):
                for name, session, place in database.execute("SELECT * FROM seats"):
                    self._inherited.pop(identity_for(folder, name), None)
                    self.seats[name] = Seat(session, place)
                self.last_number = database.execute("SELECT max(last) FROM backlog").fetchone()[0] or 0
            had_options = self._file.has_table("sessions")
            self._options = dict(database.execute("SELECT * FROM sessions")) if had_options else {}

    def was_in_force(self, session: str, key: SessionKey) -> bool:
        """Whether the last run connected to it with these options."""
        return self._options.get(session) == key.mark

    def record(self, session: str, place: str, pipelines: Sequence[str], origin: str, mark: int) -> None:
        """These use the session now. If it was one's own before there were seats, it takes what that kept."""
        name, owner = _SESSION + session, self._inherited.get(session)
        with self._file.transaction() as database:
            database.execute("REPLACE INTO sessions VALUES (?, ?)", (session, mark))
            database.execute("UPDATE seats SET session = NULL WHERE session = ?", (session,))
            database.executemany(
                "REPLACE INTO seats VALUES (?, ?, ?)", [(p, session, place) for p in pipelines]
            )
            made = database.execute(
                "INSERT OR IGNORE INTO pipelines "
                "VALUES (NULL, ?, '', coalesce((SELECT subscriptions FROM pipelines WHERE name = ?), '[]'))",
                (name, owner),
            )
            if made.rowcount:
                database.execute(
                    "UPDATE receipts SET pipeline = ? "
                    "WHERE pipeline = (SELECT id FROM pipelines WHERE name = ?) "
                    "AND pipeline NOT IN (SELECT pipeline FROM origins WHERE CAST(origin AS BLOB) != ?)",
                    (made.lastrowid, owner, os.fsencode(origin)),
                )

    def backlog(self, pipeline: str) -> RowQueue:
        if pipeline not in self.backlogs:
            self.backlogs[pipeline] = RowQueue(self._file, "backlog", pipeline)
        return self.backlogs[pipeline]

    def read(self, mailbox: Mailbox) -> list[tuple[int, bytes]]:
        """The count and the bytes of its next rows. They are marked as read here, so that none is dropped."""
        stored_to = mailbox.stored_to
        rows = self.backlog(mailbox.name).read(mailbox.read_to, _MESSAGES_AT_ONCE)
        rows = [row for row in rows if row[0] <= stored_to]
        mailbox.read_to = rows[-1][0] if rows else stored_to
        return [(count, data) for _, count, data in rows]


class SessionState:
    """One session's part of the store. All its messages up to number `saved_to` are safe."""

    def __init__(self, store: Store, identity: str) -> None:
        self._store, self._identity = store, identity
        self.saved_to = 0

    def begin(self, subscription: str | None) -> Saved:
        self._state = state = PipelineState(self._store.folder, _SESSION + self._identity, "")
        state.begin(subscription)
        return Saved(state.receipts, self._identity, state.subscriptions)

    def write(
        self, arrivals: Sequence[Numbered], others: Sequence[Mailbox], pack: Callable[[list[Any]], bytes]
    ) -> Mapping[Mailbox, int]:
        """Within a transaction, save these receipts, and the messages for `others`. Returns what each loses.

        Those that are not safe yet are in no pipeline's checkpoint, so all the others need them.
        """
        arrivals = [each for each in arrivals if each[0] > self.saved_to]
        if not arrivals:
            return {}
        whole = [place for place, (_, arrival) in enumerate(arrivals) if arrival.replaces]
        receipts = b"".join(arrival.receipts for _, arrival in arrivals[max(whole, default=0) :])
        self._state.write_receipts(receipts, replaces=bool(whole))
        self._store.folder.file.after_commit(lambda: setattr(self, "saved_to", arrivals[-1][0]))
        rows = [
            (last, len(arrival.messages), zlib.compress(pack(arrival.messages), 1))
            for last, arrival in (arrivals if others else ())
            if arrival.messages
        ]
        return {
            mailbox: self._store.backlog(mailbox.name).add(its_rows, mailbox.limit, mailbox.read_to)
            for mailbox in others
            if (its_rows := [row for row in rows if row[0] > mailbox.since])
        }
