"""The messages that a broker has yet to confirm, kept within its limits. It does no I/O.

No message may hold up the others. MQTT 3.1.1 has no way to refuse one but to hang up, so after a hang-up
the unconfirmed messages are sent one at a time, and one that keeps ending its connection counts as refused.
"""

import math
from collections import Counter, deque
from collections.abc import Callable

import mqtt5

from streamsmooth.connectors.mqtt.options import Broker
from streamsmooth.connectors.mqtt.packet_reader import reason_text
from streamsmooth.connectors.mqtt.session import TOO_LARGE, HangUpError, Publication, Session
from streamsmooth.errors import UserError
from streamsmooth.values.text import printable

_WINDOW = 100  # unconfirmed messages at a time, which is the most that cloud brokers allow
_WINDOW_AT_QOS_0 = 1000  # where it only bounds the memory
_QUOTA = 151  # reason codes
_PASSING_REFUSALS = {128, 131, 145}  # unspecified, the broker's own trouble, packet id in use
_STRIKES = 3  # hang-ups on one topic in a row; a cut cable hardly ever hits so narrow a moment so often
_STRIKES_IF_PASSING = 8  # about a minute of back-off
_BAN = 600.0  # seconds for which the like of a refused message is not tried, as each try costs connections
_SIZE_JITTER = 32  # bytes by which one sensor's messages differ
_SHORT = 400  # a payload that any broker takes
_MAX_SUSPECTS = 10_000


class Outbox:
    """`warn(kind, message)` tells the user. `failure` is the refusal of an output that must not be lost."""

    def __init__(self, broker: Broker, warn: Callable[[str, str], None], clock: Callable[[], float]) -> None:
        self.waiting: deque[Publication] = deque()
        self.submitted = 0
        self.dropped: Counter[str] = Counter()
        self.failure: UserError | None = None
        self._broker, self._warn, self._clock = broker, warn, clock
        self._session: Session | None = None
        self._window, self._qos, self._may_retain = 0, broker.options.qos, True
        self._stuck = math.inf  # the number of the output that `failure` is about
        self._to_isolate = 0  # so many more messages go one at a time
        self._healthy = False  # whether this connection has shown that it lasts without them
        self._strikes: Counter[str] = Counter()
        self._banned: dict[str, tuple[int, float, str]] = {}  # by topic: from which size, until when, and why
        self._retain_ends_connections = False

    def add(self, publication: Publication) -> None:
        publication.number = self.submitted = self.submitted + 1
        self.waiting.append(publication)

    def confirmed_up_to(self, number: int) -> bool:
        queues = (self._session.unconfirmed.values() if self._session else (), self.waiting)
        oldest = (next((each.number for each in queue if each.number), math.inf) for queue in queues)
        return min(self._stuck, *oldest) > number

    def connected(self, session: Session, welcome: mqtt5.ConnAckPacket) -> None:
        self._session = session
        self._qos = min(self._broker.options.qos, int(welcome.max_qos))
        self._window = min(_WINDOW, welcome.receive_max) if self._qos else _WINDOW_AT_QOS_0
        self._may_retain = welcome.retain_available and not self._retain_ends_connections
        if self._qos < self._broker.options.qos:
            self._warn("qos", f"{self._broker} allows only QoS 0: outputs can be lost on the way from it")
        self._healthy = not self._to_isolate
        if self._to_isolate:
            session.fence(lambda: setattr(self, "_healthy", True))

    def send(self) -> None:
        """Hand the session as much as may be under way."""
        session, waiting = self._session, self.waiting
        if session is None or not self._healthy:
            return
        window, under_way = 1 if self._to_isolate else self._window, session.unconfirmed
        while waiting and len(under_way) < window:
            publication = waiting.popleft()
            if self._banned and self._is_banned(publication):
                continue
            retain = publication.retain and self._retains(publication.topic)
            if excess := session.publish(publication, self._qos, retain):
                self._too_large(
                    publication, len(publication.payload) - excess, f"{session.max_packet:,} bytes"
                )

    def confirmed(self, publications: list[Publication]) -> None:
        self._to_isolate = max(0, self._to_isolate - len(publications))
        for publication in publications if self._strikes else ():
            if self._tries_without_retain(publication):
                self._retain_ends_connections, self._may_retain = True, False
                self._retains(publication.topic)
            del self._strikes[publication.topic]

    def refused(self, publication: Publication, code: int) -> None:
        """Raises a ConnectionError if the message should be tried again on a new connection."""
        if code == TOO_LARGE:
            return self._too_large(publication, len(publication.payload) // 2, "its limit")
        if self._must_deliver(publication) and (code == _QUOTA or code in _PASSING_REFUSALS):
            topic = printable(publication.topic)
            text = f"the broker refused the publication to {topic} ({reason_text(code)})"
            raise ConnectionError(text) if code == _QUOTA else HangUpError(text, code)
        self._to_isolate = max(0, self._to_isolate - 1)
        return self._give_up(publication, reason_text(code), "allow it in the broker's access list")

    def lost(self, error: Exception) -> bool:
        """The connection has ended. Return whether a message, rather than the broker, may be the cause."""
        if self._session is None:
            return False
        suspects, self._session = list(self._session.unconfirmed.values()), None
        code = error.code if isinstance(error, HangUpError) else None
        blamed = isinstance(error, HangUpError) and bool(suspects)
        if blamed:
            # At QoS 0 the suspects are not sent again, so the next messages stand in for them.
            self._to_isolate = max(self._to_isolate, len(suspects) if self._broker.options.qos else _WINDOW)
            if len(suspects) == 1:
                self._strike(suspects[0], code)
        if self._broker.options.qos:
            self.waiting.extendleft(reversed(suspects))
        self.waiting = deque(each for each in self.waiting if each.number)
        return blamed and code not in _PASSING_REFUSALS

    def _strike(self, publication: Publication, code: int | None) -> None:
        """Note that it was alone under way at a hang-up, and ban its like if that was once too often."""
        topic, size = publication.topic, len(publication.payload)
        if len(self._strikes) + len(self._banned) > _MAX_SUSPECTS:
            self._strikes.clear()
            self._banned.clear()
        self._strikes[topic] += 1
        enough = _STRIKES_IF_PASSING if code in _PASSING_REFUSALS else _STRIKES
        if code != TOO_LARGE and (self._strikes[topic] < enough or self._tries_without_retain(publication)):
            return
        why = reason_text(code) if code else f"it ended {self._strikes[topic]} connections in a row"
        del self._strikes[topic]
        if publication.shorten:
            size = _SHORT if size >= _SHORT else 0
        elif code != TOO_LARGE:
            size -= _SIZE_JITTER
        self._banned[topic] = size, self._clock() + _BAN, why

    def _is_banned(self, publication: Publication) -> bool:
        """If it is like a message that was refused, shorten it or give it up."""
        size, until, why = self._banned.get(publication.topic, (0, -math.inf, ""))
        if len(publication.payload) < size or self._clock() > until:
            return False
        if publication.shorten and size and (payload := publication.shorten(size - 1)):
            publication.payload = payload
            return False
        if why == reason_text(TOO_LARGE):
            self._too_large(publication, 0, "its limit")
        else:
            limits = f"its limits on QoS and on size (this is {len(publication.payload):,} bytes)"
            self._give_up(publication, why, f"check the broker's access list and {limits}")
        return True

    def _tries_without_retain(self, publication: Publication) -> bool:
        """The last try of a retained message: a 3.1.1 broker cannot say that it retains none."""
        return publication.retain and self._may_retain and self._strikes[publication.topic] == _STRIKES

    def _retains(self, topic: str) -> bool:
        if not self._may_retain:
            self._warn(
                "retain",
                f"{self._broker} keeps no retained messages: {topic} and the like reach only those who are "
                "subscribed at the time",
            )
        return self._may_retain and self._strikes[topic] != _STRIKES

    def _must_deliver(self, publication: Publication) -> bool:
        return publication.is_output and self._broker.options.refused == "stop"

    def _too_large(self, publication: Publication, room: int, limit: str) -> None:
        if publication.shorten and (payload := publication.shorten(room)):
            publication.payload = payload
            return self.waiting.appendleft(publication)
        if publication.is_output:
            self.dropped["too_large"] += 1
        return self._warn(
            f"too_large {publication.is_output}",  # an announcement's warning must not hide an output's
            f"dropped a message of {len(publication.payload):,} bytes to {publication.topic}: "
            f"it is too large for {self._broker}, being over {limit}",
        )

    def _give_up(self, publication: Publication, why: str, advice: str) -> None:
        refusal = f"{self._broker} refused the publication to {printable(publication.topic)} ({why})"
        if self._must_deliver(publication):
            self._stuck = min(self._stuck, publication.number)
            self.failure = self.failure or UserError(f"{refusal}: {advice}, or set refused to drop")
        else:
            if publication.is_output:
                self.dropped["refused"] += 1
            self._warn(f"refused {publication.is_output}", refusal)
