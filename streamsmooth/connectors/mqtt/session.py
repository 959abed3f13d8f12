"""The rules of one MQTT connection, for both versions. Bytes and the time are passed in; it does no I/O."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence

import mqtt5
import msgspec

from streamsmooth.connectors.mqtt import packet_writer
from streamsmooth.connectors.mqtt.packet_reader import FAILURE, Delivery, PacketReader, reason_text
from streamsmooth.connectors.mqtt.packet_writer import (
    MAX_PACKET,
    PUBACK,
    PUBCOMP,
    PUBREC,
    Hello,
    Version3,
    Version5,
)
from streamsmooth.values.text import printable

_PING_AFTER = 0.7  # of the keep-alive, which leaves room for `tick` to come a quarter of it late
_PATIENCE = 30.0  # seconds, at least, for a broker that answers pings to acknowledge a message
_UNSUPPORTED_VERSION, TOO_LARGE = 132, 149  # reason codes
TOO_FAST = {150, 151}  # the rate of messages, a quota
# A broker's other reasons for ending a connection that no message is to blame for: it is busy or shutting
# down, keep-alive, a takeover, an administrator, a move, the connection's rate or age.
_BLAMELESS = {0, 137, 139, 141, 142, 152, 156, 157, 159, 160}


class NoHandshakeError(ConnectionError):
    """The broker was reached but did not speak this version of MQTT."""


class ClosedAtOnceError(NoHandshakeError):
    """It hung up instead of answering CONNECT."""


class WrongVersionError(NoHandshakeError):
    """It said so."""


class TooFastError(ConnectionError):
    """The broker ended the connection for a quota."""


class HangUpError(ConnectionError):
    """The connection ended in a way that one of its messages may have caused."""

    def __init__(self, message: str, code: int | None = None) -> None:
        super().__init__(message)
        self.code = code  # the broker's reason, if it gave one


class RefusedError(ConnectionError):
    """The broker answered CONNECT with a reason code."""

    def __init__(self, code: int, other_server: str | None = None) -> None:
        super().__init__(f"the broker refused the connection ({_reason(code, other_server)})")
        self.code, self.other_server = code, other_server


def _reason(code: int, other_server: str | None) -> str:
    return reason_text(code) + (f": {printable(other_server)}" if other_server else "")


class Publication(msgspec.Struct, gc=False):
    topic: str
    payload: bytes
    retain: bool = False
    is_output: bool = True  # else its loss is only logged
    shorten: Callable[[int], bytes | None] | None = None  # gives a payload of at most so many bytes
    number: int = 0  # in the order of submission; 0 if it belongs to one connection only
    sent_at: float = 0.0  # the last time
    tries: int = 0  # that a quota has turned away


class Listener:
    """What a session reports."""

    def on_connected(self, welcome: mqtt5.ConnAckPacket) -> None:
        """The broker has accepted the connection, within these limits."""

    def on_deliveries(self, deliveries: list[Delivery]) -> None:
        """Messages have come. None is acknowledged until the session is told to."""

    def on_subscribed(self, topic: str, code: int) -> None:
        """`code` is the QoS that was granted, or a reason for refusing."""

    def on_confirmed(self, publications: list[Publication]) -> None:
        """The broker has these."""

    def on_refused(self, publication: Publication, code: int) -> None:
        """Raise a ConnectionError to end the connection and leave the message unconfirmed."""


class Session:
    """Begins with CONNECT. `receive` and `tick` raise a ConnectionError when the connection must end.

    Whoever holds the socket sends what `take_output` gives.
    """

    def __init__(
        self,
        hello: Hello,
        listener: Listener,
        now: float,
        *,
        version5: bool,
        timeout: float,
        max_payload: int,
    ) -> None:
        self.version5 = version5
        self.connected = False
        self.keepalive = hello.keepalive
        self.max_packet = MAX_PACKET
        self.round_trip = 0.0  # of CONNECT
        self.paused = False  # set while the socket is not read, so that silence means nothing
        self.unconfirmed: dict[int, Publication] = {}  # by packet id, oldest first
        self.unexpected_answers = 0  # acknowledgements of what was no longer among those
        self._listener, self._timeout = listener, timeout
        self._writer = Version5 if version5 else Version3
        self._reader = PacketReader(version5, max_payload)
        self._output = [self._writer.connect(hello)]
        self._packet_id = 0
        self._subscribing: dict[int, str] = {}
        self._at_qos_2: set[int] = set()  # never asked for, but an inherited session may hold such messages
        self._unfenced: list[int] = []  # sent at QoS 0, where only a fence can confirm them
        self._fences: deque[Callable[[], None] | None] = deque()  # one for each unanswered ping
        self._started = self._sent_at = self._heard_at = now
        self._expecting_since = math.inf
        self._oldest: tuple[Publication | None, float] = None, now

    def publish(self, publication: Publication, qos: int, retain: bool) -> int:
        """Send it and return 0; or, if the broker takes no packet so large, the bytes that are too many."""
        packet_id = self._new_packet_id()
        packet = self._writer.publish(publication.topic, publication.payload, qos and packet_id, retain)
        if len(packet) > self.max_packet:
            return len(packet) - self.max_packet
        self._output.append(packet)
        self.unconfirmed[packet_id] = publication
        if not qos:
            self._unfenced.append(packet_id)
        return 0

    def subscribe(self, topic: str, qos: int) -> None:
        packet_id = self._new_packet_id()
        packet = self._writer.subscribe(packet_id, topic, qos)
        if len(packet) > self.max_packet:
            return self._listener.on_subscribed(topic, TOO_LARGE)
        self._subscribing[packet_id] = topic
        return self._output.append(packet)

    def unsubscribe(self, topics: Sequence[str]) -> None:
        packets = (self._writer.unsubscribe(self._new_packet_id(), [topic]) for topic in topics)
        self._output += [packet for packet in packets if len(packet) <= self.max_packet]

    def acknowledge(self, packet_ids: Iterable[int]) -> None:
        if not self._at_qos_2:
            self._output.append(packet_writer.answers(PUBACK, packet_ids))
            return
        for packet_id in packet_ids:
            kind = PUBREC if packet_id in self._at_qos_2 else PUBACK
            self._at_qos_2.discard(packet_id)
            self._output.append(packet_writer.answers(kind, [packet_id]))

    def allow_payload(self, size: int) -> None:
        self._reader.max_payload = size

    def fence(self, arrived: Callable[[], None] | None = None) -> None:
        """Call `arrived` once the broker has read all that was sent so far: it answers a ping in turn."""
        self._output.append(packet_writer.PINGREQ)
        self._fences.append(arrived)

    def disconnect(self, *, for_good: bool = False) -> None:
        """`for_good` ends the session too. MQTT 3.1.1 decides that when connecting."""
        ends = for_good and self.version5
        self._output.append(packet_writer.DISCONNECT_FOR_GOOD if ends else packet_writer.DISCONNECT)
        self._unfenced, self.connected = [], False

    def take_output(self, now: float) -> bytes:
        if self._unfenced and not self._fences:
            sent, self._unfenced = self._unfenced, []
            self.fence(lambda: self._confirm(sent))
        if not self._output:
            return b""
        output, self._output, self._sent_at = b"".join(self._output), [], now
        if self._fences:
            self._expecting_since = min(self._expecting_since, now)
        return output

    def receive(self, data: bytes, now: float) -> None:
        incoming, listener = self._reader.feed(data), self._listener
        self._heard_at = now
        if incoming.welcome:
            self._welcome(incoming.welcome, now)
        if incoming.released:
            self._output.append(packet_writer.answers(PUBCOMP, incoming.released))
        if incoming.deliveries:
            self._at_qos_2.update(incoming.at_qos_2)
            listener.on_deliveries(incoming.deliveries)
        if incoming.accepted:
            self._confirm(incoming.accepted)
        for packet_id, code in incoming.refused:
            if publication := self.unconfirmed.get(packet_id):
                listener.on_refused(publication, code)
                del self.unconfirmed[packet_id]
        for packet_id, code in incoming.granted:
            if topic := self._subscribing.pop(packet_id, None):
                listener.on_subscribed(topic, code)
        for _ in range(min(incoming.pongs, len(self._fences))):
            if arrived := self._fences.popleft():
                arrived()
        self._expecting_since = now if self._fences else math.inf
        if incoming.fault:
            kind = ConnectionError if self.connected else NoHandshakeError
            raise kind(f"the broker's answer could not be understood: {incoming.fault}")
        if incoming.goodbye is not None:
            text = f"the broker ended the connection ({_reason(incoming.goodbye, incoming.other_server)})"
            if incoming.goodbye in TOO_FAST:
                raise TooFastError(text)
            raise (
                ConnectionError(text)
                if incoming.goodbye in _BLAMELESS
                else HangUpError(text, incoming.goodbye)
            )

    def tick(self, now: float) -> None:
        """To be called at least four times in each keep-alive interval and in each `timeout`."""
        if not self.connected:
            if now - self._started > self._timeout:
                raise NoHandshakeError(f"no answer in {self._timeout:g} s")
            return
        if self.paused:
            self._heard_at = now
        if now - max(self._expecting_since, self._heard_at) > self.keepalive:
            raise ConnectionError(f"no answer to a ping in {self.keepalive} s")
        quiet_since = self._sent_at if self._fences else min(self._sent_at, self._heard_at)
        if now - quiet_since >= _PING_AFTER * self.keepalive:
            self.fence()
        oldest = next(iter(self.unconfirmed.values()), None)
        if oldest is None or oldest is not self._oldest[0]:
            self._oldest = oldest, now
        elif self._heard_at - self._oldest[1] > max(self.keepalive, _PATIENCE):
            raise HangUpError("the broker answers, but leaves a message unacknowledged")

    def _welcome(self, welcome: mqtt5.ConnAckPacket, now: float) -> None:
        code = int(welcome.reason_code)
        if code == _UNSUPPORTED_VERSION:
            raise WrongVersionError("the broker does not speak this version of MQTT (see protocol)")
        if code >= FAILURE:
            raise RefusedError(code, welcome.server_reference)
        self.connected, self.round_trip = True, now - self._started
        self.keepalive = welcome.server_keep_alive or self.keepalive
        self.max_packet = welcome.max_packet_size or MAX_PACKET
        self._listener.on_connected(welcome)

    def _confirm(self, packet_ids: list[int]) -> None:
        take = self.unconfirmed.pop
        confirmed = [sent for each in packet_ids if (sent := take(each, None)) is not None]
        self.unexpected_answers += len(packet_ids) - len(confirmed)
        self._listener.on_confirmed(confirmed)

    def _new_packet_id(self) -> int:
        packet_id = self._packet_id % 65535 + 1
        while packet_id in self.unconfirmed or packet_id in self._subscribing:
            packet_id = packet_id % 65535 + 1
        self._packet_id = packet_id
        return packet_id
