"""All the sessions of a gateway, over its reloads."""

import contextlib
import logging
import secrets
from collections.abc import Callable, Collection, Mapping

from streamsmooth.gateway.database import DiskFullError
from streamsmooth.gateway.failures import label_of
from streamsmooth.gateway.route import Route
from streamsmooth.gateway.routes import sharers
from streamsmooth.gateway.sharing.mailbox import Mailbox
from streamsmooth.gateway.sharing.seating import Seat, seated
from streamsmooth.gateway.sharing.share import Share
from streamsmooth.gateway.sharing.store import Store
from streamsmooth.gateway.state import identity_for

logger = logging.getLogger("streamsmooth")


class Shares:
    """`count_loss` is given a pipeline's name, a reason and a number of messages."""

    def __init__(self, store: Store | None, count_loss: Callable[[str, str, int], None]) -> None:
        self._store, self._count_loss = store, count_loss
        self._seats = {} if store is None else store.seats
        self._head = 0 if store is None else store.last_number
        self.by_pipeline: dict[str, Share] = {}

    def outdated(self, routes: Mapping[str, Route]) -> set[str]:
        """The pipelines whose connection has options that none of them names any longer."""
        return {name for name, share in self.by_pipeline.items() if _model(share, routes) is None}

    def arrange(self, routes: Mapping[str, Route]) -> None:
        """Give each route its session. Those that leave one, or are `outdated`, must have stopped."""
        # Those that are running come first, since they have to keep their sessions.
        names = sorted(routes, key=lambda name: name not in self.by_pipeline)
        keys = {name: key for name in names if (key := routes[name].session_key) is not None}
        before, self._seats = self._seats, seated(keys, self._seats, self._new_identity)
        running = {share.identity: share for share in self.by_pipeline.values()}
        # New messages must follow those that wait for a pipeline which comes from another session.
        self._head = max([self._head, *(share.head for share in running.values())])
        groups: dict[Seat, dict[str, Route]] = {}
        for name in keys:
            groups.setdefault(self._seats[name], {})[name] = routes[name]
        self.by_pipeline = {}
        for (session, place), members in groups.items():
            assert session is not None
            assert place is not None
            share = running.get(session) or Share(session, self._store)
            veterans = [name for name in members if name in before and before[name].session == session]
            self._seat(share, members, veterans, place)
        self._tell_of_exceptions(routes, before)

    def _new_identity(self, name: str, taken: Collection[str | None]) -> str:
        return secrets.token_hex() if self._store is None else identity_for(self._store.folder, name, taken)

    def _seat(
        self, share: Share, members: Mapping[str, Route], veterans: Collection[str], place: str
    ) -> None:
        share.head, mailboxes = self._head, {}
        for name, route in members.items():
            if (mailbox := share.mailboxes.get(name)) is None:
                mailbox = Mailbox(name, share.head, self._count_loss)
                mailbox.expects_replay = bool(veterans) and name not in veterans
            mailbox.limit, mailboxes[mailbox] = route.spool_size, route
            self.by_pipeline[name] = share
        share.seat(mailboxes, _model(share, members) or self._first_model(share, members), place)

    def _first_model(self, share: Share, members: Mapping[str, Route]) -> Route:
        """A restart must not force one pipeline's new connection options on the others."""
        for route in members.values():
            key = route.session_key
            if self._store and key and self._store.was_in_force(share.identity, key):
                return route
        return next(iter(members.values()))

    async def record(self) -> None:
        for share in set(self.by_pipeline.values()):
            with contextlib.suppress(DiskFullError):  # the next start records it
                await share.record()

    def _tell_of_exceptions(self, routes: Mapping[str, Route], before: Mapping[str, Seat]) -> None:
        for name, share in self.by_pipeline.items():
            if name in before and before[name].session != share.identity:
                logger.warning("%sit has left its session, and misses what came there since", label_of(name))
            if routes[name].session_key != share.model.session_key:
                logger.warning(
                    "%sits connection options are not in force, since it stays in a shared session: "
                    "change them for all of %s, or give it a client_id of its own",
                    label_of(name),
                    ", ".join(share.mailboxes),
                )
            elif (first := sharers(routes, name)[0]) not in share.mailboxes:
                logger.info("%skeeps the session that it has, apart from %s", label_of(name), first)


def _model(share: Share, routes: Mapping[str, Route]) -> Route | None:
    """A route of one of its pipelines that still has the options of its connection."""
    members = (routes[name] for name in share.mailboxes if name in routes)
    return next((route for route in members if route.session_key == share.model.session_key), None)
