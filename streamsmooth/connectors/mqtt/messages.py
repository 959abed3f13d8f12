"""Messages once the ledger has judged them: deliveries with the verdict among their flags."""

import msgspec

from streamsmooth.connectors.mqtt.ledger import MAX_TOPICS, Verdict
from streamsmooth.connectors.mqtt.packet_reader import RETAIN, CutPayload, Delivery

SEEN, AGE_UNKNOWN, OTHER_TOPIC = 0x200, 0x400, 0x800  # they are stored, so they never change
VERDICTS = {Verdict.SEEN: SEEN, Verdict.AGE_UNKNOWN: AGE_UNKNOWN}

# A MessagePack list of topic, payload, flags, and the whole size of a payload that was cut, or else 0.
_decode = msgspec.msgpack.Decoder(list[tuple[str, bytes, int, int]]).decode


def mark(deliveries: list[Delivery], position: int, flag: int) -> None:
    topic, payload, packet_id, flags = deliveries[position]
    deliveries[position] = topic, payload, packet_id, flags | flag


def packed(messages: list[Delivery]) -> bytes:
    return msgspec.msgpack.encode(
        [
            (topic, memoryview(payload), flags, payload.size if type(payload) is CutPayload else 0)
            for topic, payload, _, flags in messages
        ]
    )


def unpacked(data: bytes) -> list[Delivery]:
    messages = []
    for topic, payload, flags, size in _decode(data):
        if size:
            payload = CutPayload(payload)
            payload.size = size
        messages.append((topic, payload, 0, flags))
    return messages


class Newcomer:
    """A pipeline that joins a session has not seen the retained messages that the session has."""

    def __init__(self) -> None:
        self._topics: set[str] = set()  # on which it has had a message

    def view(self, messages: list[Delivery]) -> list[Delivery]:
        if len(self._topics) >= MAX_TOPICS:
            return messages
        viewed = []
        for topic, payload, packet_id, flags in messages:
            if flags & SEEN and flags & RETAIN and topic not in self._topics:
                flags = flags & ~SEEN | AGE_UNKNOWN
            if not flags & SEEN:
                self._topics.add(topic)
            viewed.append((topic, payload, packet_id, flags))
        return viewed
