"""A subscriber's messages, from their arrival until the broker has their acknowledgements. It does no I/O.

A session that the broker has kept is subscribed already. Subscribing again still fetches the retained
messages, which are all that is left of readings sent at QoS 0 meanwhile. That waits until the backlog has
come, so that no retained message overtakes older ones.
"""

import math
from collections import deque
from typing import NamedTuple

from streamsmooth.connectors.mqtt.ledger import Ledger, Phase, Verdict
from streamsmooth.connectors.mqtt.packet_reader import COPY, DUP, RETAIN, Delivery
from streamsmooth.connectors.mqtt.session import Session

MAX_BATCH = 256  # messages; reading also pauses while this many are queued
_MAX_QUEUED_BYTES = 1 << 20
CATCH_UP = 3.0  # seconds that a resumed session is given to start delivering its backlog
_QUIET = 0.1  # seconds without a message, besides two round trips, that show the broker has no more


class _Arrival(NamedTuple):
    deliveries: list[Delivery]
    size: int
    phase: Phase
    session: Session


class Inbox:
    """The ledger hears of each message only when the consumer takes it, to be saved with its effect."""

    def __init__(self, subscription: str, qos: int) -> None:
        self.ledger = Ledger(subscription)
        self.queued = 0
        self.taken_bytes = 0  # by the latest `take`
        self.unacknowledged = 0  # of this connection's messages that the consumer has taken
        self.wants_replay = False  # it is then asked for, as soon as no other is under way
        self._subscription, self._qos = subscription, qos
        self._queue: deque[_Arrival | bool] = deque()  # a bool marks a new connection: whether it resumed
        self._queued_bytes = 0
        self._session: Session | None = None
        self._phase = Phase.SUBSCRIBED
        self._subscribing = self._replaying = False
        self._must_save = False
        self._unfenced, self._fencing = 0, False
        self._unsettled: list[int] = []  # hashes of the messages whose acknowledgements the broker may lack
        self._arrived_at = self._active_at = self._retained_at = -math.inf

    @property
    def full(self) -> bool:
        return self.queued >= MAX_BATCH or self._queued_bytes >= _MAX_QUEUED_BYTES

    @property
    def postponed(self) -> bool:
        return self._phase is Phase.BACKLOG

    def has_news(self) -> bool:
        return bool(self.queued) or (self._must_save and self.ledger.unsaved)

    def connected(self, session: Session, now: float, *, resumed: bool, subscribed: bool) -> None:
        self._session, self._replaying = session, False
        self.unacknowledged, self._unfenced, self._fencing = 0, 0, False
        self._arrived_at = self._active_at = self._retained_at = now
        self._unsettled = []
        self._queue.append(resumed)
        self._note_connections()
        self._phase = Phase.BACKLOG
        if not subscribed:
            self._subscribe(session, Phase.SUBSCRIBED)

    def lost(self) -> None:
        self._session = None

    def granted(self, now: float) -> None:
        self._subscribing, self._replaying = False, True
        self._active_at = self._retained_at = now

    def arrived(self, deliveries: list[Delivery], now: float) -> None:
        assert self._session
        self._arrived_at = self._active_at = now
        if any(flags & DUP for _, _, _, flags in deliveries):
            deliveries = self._with_copies_marked(deliveries)
        self._unsettled += [hash(each[:3]) for each in deliveries if each[2]]
        if (self._replaying or self.postponed) and any(flags & RETAIN for _, _, _, flags in deliveries):
            self._retained_at = now
        for start in range(0, len(deliveries), MAX_BATCH):
            some = deliveries[start : start + MAX_BATCH]
            size = sum([len(topic) + len(payload) for topic, payload, _, _ in some])
            self._queue.append(_Arrival(some, size, self._phase, self._session))
            self._queued_bytes += size
        self.queued += len(deliveries)

    def take(self) -> tuple[list[Delivery], dict[int, Verdict], Session | None]:
        """The next messages, the ledger's verdicts on them, and the session in which they came."""
        self._must_save, self.taken_bytes = False, 0
        if not self._queue:
            return [], {}, None
        first = self._queue.popleft()
        assert isinstance(first, _Arrival)
        deliveries, size, phase, session = first
        while self._queue and isinstance(more := self._queue[0], _Arrival):
            if more.phase is not phase or len(deliveries) + len(more.deliveries) > MAX_BATCH:
                break
            deliveries += more.deliveries
            size += more.size
            self._queue.popleft()
        self.queued -= len(deliveries)
        self._queued_bytes -= size
        self.taken_bytes = size
        verdicts = self.ledger.take(deliveries, phase)
        if session is self._session:
            self.unacknowledged += len([True for delivery in deliveries if delivery[2]])
        self._note_connections()
        return deliveries, verdicts, session

    def acknowledge(self, packet_ids: list[int], now: float) -> None:
        """For messages of the present connection, in the order of their coming."""
        assert self._session
        self._session.acknowledge(packet_ids)
        self.unacknowledged -= len(packet_ids)
        self._unfenced += len(packet_ids)
        self._active_at = now

    def fence(self) -> None:
        """Find out when the acknowledgements so far have arrived: their receipts end then."""
        if self._session is None or self._fencing or not self._unfenced:
            return
        count, self._unfenced, self._fencing = self._unfenced, 0, True

        def arrived() -> None:
            self._fencing = False
            self.ledger.settled(count)
            del self._unsettled[:count]
            # That can wait for the next checkpoint, unless the broker may give these ids to new messages.
            self._must_save |= self.ledger.reuses_ids
            self.fence()

        self._session.fence(arrived)

    def tick(self, now: float) -> float:
        """Return the seconds until it should be called again."""
        session = self._session
        if session is None:
            return _QUIET / 2  # it is about to be made
        if self.full:
            self._retained_at = now  # what is not read yet may be anything
        idle_for = 0.0 if self.queued or self.unacknowledged else now - self._active_at
        is_quiet = idle_for > _QUIET + 2 * session.round_trip
        flows_on = self._arrived_at > self._retained_at + CATCH_UP  # it may never be quiet
        if self.postponed and (is_quiet or flows_on):
            self._subscribe(session, Phase.SUBSCRIBED if is_quiet else Phase.SUBSCRIBED_EARLY)
        elif self._replaying and (is_quiet or flows_on) and not self.queued:
            self._replaying = False
            self._must_save |= self.ledger.replay_is_over()
            if self._phase is Phase.SUBSCRIBED_AGAIN:
                self._phase = Phase.SUBSCRIBED
        if self.wants_replay and not (self.postponed or self._subscribing or self._replaying):
            self._subscribe(session, Phase.SUBSCRIBED_AGAIN)
        if self.ledger.has_doubts and idle_for > CATCH_UP:
            self._active_at = now
            session.fence(lambda: self._end_doubts(now))  # the silence of a dead connection proves nothing
        return _QUIET / 2 if self.postponed or self._replaying or now < self._retained_at + CATCH_UP else 1.0

    def _with_copies_marked(self, deliveries: list[Delivery]) -> list[Delivery]:
        """Some brokers tire of waiting for an acknowledgement, and resend on the same connection.

        A copy loses its packet id, since a second acknowledgement could hit the next message with that id.
        """
        known, marked = set(self._unsettled), []
        for each in deliveries:
            topic, _, packet_id, flags = each
            is_copy = packet_id and flags & DUP and hash(each[:3]) in known
            marked.append((topic, b"", 0, DUP | COPY) if is_copy else each)
            known.add(hash(each[:3]))
        return marked

    def _end_doubts(self, asked_at: float) -> None:
        if self._arrived_at < asked_at:
            self.ledger.resends_are_over()
            self._must_save = True

    def _subscribe(self, session: Session, phase: Phase) -> None:
        self._phase, self._subscribing, self.wants_replay = phase, True, False
        session.subscribe(self._subscription, self._qos)

    def _note_connections(self) -> None:
        while self._queue and isinstance(resumed := self._queue[0], bool):
            self.ledger.connected(resumed)
            self._queue.popleft()
