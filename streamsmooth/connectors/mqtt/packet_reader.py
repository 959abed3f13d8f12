"""Reading the packets that a broker sends, in either version of MQTT."""

import contextlib
from dataclasses import dataclass, field
from typing import NamedTuple

import mqtt5

RETAIN, DUP = 0x01, 0x08  # flags of a delivery
COPY = 0x100  # our own, for one that has come on this connection before
FAILURE = 128  # reason codes from here on refuse

_QOS_1, _QOS_2 = 0x02, 0x04
_CONNACK, _PUBACK, _PUBREL, _SUBACK = 0x20, 0x40, 0x62, 0x90
_UNSUBACK, _PINGRESP, _DISCONNECT = 0xB0, 0xD0, 0xE0
_CONNACK_CODES_3 = (0, 132, 133, 136, 134, 135)  # each return code of 3.1.1, as MQTT 5 has it
_MAX_HEADERS = 1 << 17  # room for the longest topic and as much again in properties
_KEPT_OF_OVERSIZED = 4096  # enough for a person to tell what it was

Delivery = tuple[str, bytes, int, int]  # topic, payload, packet id (0 at QoS 0), flags


class MalformedError(ValueError):
    """The bytes are not MQTT, or are not what a client may be sent."""


class CutPayload(bytes):
    """The start of a payload that was too large to keep. `size` is the length of the whole."""

    size: int


class Answer(NamedTuple):
    """A PUBACK that refuses, or a SUBACK."""

    packet_id: int
    code: int


@dataclass(slots=True)
class Incoming:
    """The packets in one read, by kind. Nothing is read past a `fault`."""

    welcome: mqtt5.ConnAckPacket | None = None
    deliveries: list[Delivery] = field(default_factory=list)
    accepted: list[int] = field(default_factory=list)  # packet ids
    refused: list[Answer] = field(default_factory=list)
    granted: list[Answer] = field(default_factory=list)
    at_qos_2: list[int] = field(default_factory=list)  # the packet ids of such deliveries
    released: list[int] = field(default_factory=list)  # by PUBREL
    pongs: int = 0
    goodbye: int | None = None  # the reason code of a DISCONNECT
    other_server: str | None = None  # that it points to
    fault: str | None = None


def reason_text(code: int) -> str:
    for kind in (mqtt5.DisconnectReasonCode, mqtt5.ConnAckReasonCode, mqtt5.SubAckReasonCode):
        with contextlib.suppress(ValueError):
            return kind(code).name.replace("_", " ").capitalize().replace("Qos", "QoS")
    return f"reason code {code}"


def _variable_length(data: bytes, start: int) -> tuple[int, int]:
    """A length of one to four bytes, and where it ends. IndexError if the data ends first."""
    length = 0
    for count in range(4):
        byte = data[start + count]
        length |= (byte & 127) << 7 * count
        if byte < 128:
            return length, start + count + 1
    raise MalformedError("a length of more than four bytes")


class PacketReader:
    """Turns what a broker sends into packets, however the bytes are divided among reads.

    A message far over `max_payload` is passed on as a `CutPayload` and the rest of it is skipped unread:
    hanging up would only bring it back with the session. Any other oversized packet is a fault.
    """

    def __init__(self, version5: bool, max_payload: int) -> None:
        self._version5, self.max_payload = version5, max_payload
        self._welcomed = False
        self._unread = bytearray()
        self._needed = 0  # before it is worth looking at `_unread` again
        self._to_skip = 0

    def feed(self, data: bytes) -> Incoming:
        incoming = Incoming()
        if self._to_skip:
            data, self._to_skip = data[self._to_skip :], max(0, self._to_skip - len(data))
        if self._unread:
            self._unread += data
            if len(self._unread) < self._needed:
                return incoming
            data, self._unread = bytes(self._unread), bytearray()
        try:
            self._unread += data[self._read(data, incoming) :]
        except MalformedError as error:
            incoming.fault = str(error)
        return incoming

    def _read(self, data: bytes, incoming: Incoming) -> int:
        """Take the whole packets, and return where they end."""
        start, size, view, self._needed = 0, len(data), memoryview(data), 0
        deliver = self._delivery_5 if self._version5 else self._delivery
        if size and not self._welcomed and data[0] != _CONNACK:
            raise MalformedError(f"it begins with {data[:16]!r}")
        while start + 1 < size:
            kind, length, body = data[start], data[start + 1], start + 2
            if length > 127:
                try:
                    length, body = _variable_length(data, start + 1)
                except IndexError:
                    break
            end, is_delivery = body + length, kind >> 4 == 3
            if length > _MAX_HEADERS and (length > self.max_payload + _MAX_HEADERS or not is_delivery):
                if not is_delivery:
                    raise MalformedError(f"a packet of type {kind >> 4} with {length:,} bytes")
                if size - body < _MAX_HEADERS:
                    self._needed = body - start + _MAX_HEADERS
                    break
                incoming.deliveries.append(self._oversized(data, start, body, end))
                self._to_skip = max(0, end - size)
            elif end > size:
                self._needed = end - start
                break
            elif is_delivery:
                incoming.deliveries.append(deliver(data, start, body, end))
            elif kind == _PUBACK and (length == 2 or (length > 2 and data[body + 2] < FAILURE)):
                incoming.accepted.append(data[body] << 8 | data[body + 1])
            else:
                self._control(view[start:end], data[body:end], incoming)
            if is_delivery and kind & _QOS_2:
                incoming.at_qos_2.append(incoming.deliveries[-1][2])
            start = end
        return start

    def _delivery_5(self, data: bytes, start: int, body: int, end: int) -> Delivery:
        try:
            packet: mqtt5.PublishPacket = mqtt5.read(memoryview(data[start:end]))[0]  # type: ignore[assignment]
        except BaseException as error:
            _expect_refusal(error)
            # A broker passes on its senders' properties unchecked, and none of them is needed here.
            return self._delivery(data, start, body, end)
        flags, topic, packet_id = data[start], packet.topic, packet.packet_id
        if not topic or packet_id == 0:
            return self._delivery(data, start, body, end)  # which says what is wrong
        return topic, packet.payload, packet_id or 0, flags

    def _delivery(self, data: bytes, start: int, body: int, end: int) -> Delivery:
        topic, packet_id, payload = self._headers(data, start, body, end)
        return topic, data[payload:end], packet_id, data[start]

    def _oversized(self, data: bytes, start: int, body: int, end: int) -> Delivery:
        topic, packet_id, payload = self._headers(data, start, body, end)
        cut = CutPayload(data[payload : min(payload + _KEPT_OF_OVERSIZED, body + _MAX_HEADERS)])
        cut.size = end - payload
        return topic, cut, packet_id, data[start]

    def _headers(self, data: bytes, start: int, body: int, end: int) -> tuple[str, int, int]:
        """The topic and packet id of a PUBLISH, and where its payload starts."""
        flags, packet_id = data[start], 0
        qos = flags & (_QOS_1 | _QOS_2)
        if qos > _QOS_2:
            raise MalformedError("a message at QoS 3, which does not exist")
        try:
            rest = after_topic = body + 2 + (data[body] << 8 | data[body + 1])
            if qos:
                packet_id, rest = data[rest] << 8 | data[rest + 1], rest + 2
            if self._version5:
                rest = sum(_variable_length(data, rest))
            topic = data[body + 2 : after_topic].decode()
        except (IndexError, UnicodeDecodeError):
            raise MalformedError("a message whose topic is cut short or is not UTF-8") from None
        if rest > end or not topic or (qos and not packet_id):
            raise MalformedError("a message that lacks its topic, its packet id or its end")
        return topic, packet_id, rest

    def _control(self, packet: memoryview, body: bytes, incoming: Incoming) -> None:
        # Reason codes are read here even for MQTT 5: brokers send ones that the library does not know.
        kind = packet[0]
        if kind == _PINGRESP and not body:
            incoming.pongs += 1
        elif kind == _CONNACK and not self._welcomed:
            incoming.welcome, self._welcomed = self._welcome(packet, body), True
        elif kind == _PUBACK and len(body) > 2:
            incoming.refused.append(Answer(int.from_bytes(body[:2]), body[2]))
        elif kind == _PUBREL and len(body) >= 2:
            incoming.released.append(int.from_bytes(body[:2]))
        elif kind == _SUBACK and len(body) > 2:  # one topic at a time, so its code comes last
            incoming.granted.append(Answer(int.from_bytes(body[:2]), body[-1]))
        elif kind == _DISCONNECT:
            incoming.goodbye, incoming.other_server = body[0] if body else 0, _other_server(packet)
        elif kind != _UNSUBACK:
            raise MalformedError(f"a packet that begins with {bytes(packet[:16])!r}")

    def _welcome(self, packet: memoryview, body: bytes) -> mqtt5.ConnAckPacket:
        if len(body) == 2 and body[0] < 2 and body[1] < len(_CONNACK_CODES_3):
            code = _CONNACK_CODES_3[body[1]]
            if self._version5 and not code:
                code = _CONNACK_CODES_3[1]  # it answered in 3.1.1
            reason = mqtt5.ConnAckReasonCode(code)
            return mqtt5.ConnAckPacket(session_present=bool(body[0] and not code), reason_code=reason)
        try:
            welcome = mqtt5.read(packet)[0]
        except BaseException as error:
            _expect_refusal(error)
            raise MalformedError(f"a CONNACK that begins with {bytes(packet[:16])!r}") from None
        assert isinstance(welcome, mqtt5.ConnAckPacket)
        return welcome


def _other_server(disconnect: memoryview) -> str | None:
    try:
        return getattr(mqtt5.read(disconnect)[0], "server_reference", None)
    except BaseException as error:
        _expect_refusal(error)
        return None


def _expect_refusal(error: BaseException) -> None:
    """Raise `error` again unless it is the library's refusal of a packet. It panics at bad UTF-8."""
    if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
        raise error
