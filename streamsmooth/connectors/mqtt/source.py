"""Reading from a broker, with each message acknowledged only when the runner says so."""

import functools
import logging
import math
import secrets
import struct
import time
import zlib
from collections import OrderedDict
from collections.abc import AsyncIterator

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from streamsmooth.connectors.base import OWN_OUTPUT, RECEIPT_BYTES_KEPT, REDELIVERED, Batch, Source
from streamsmooth.connectors.mqtt.link import Link
from streamsmooth.connectors.mqtt.options import MqttOptions, parse_url
from streamsmooth.errors import UserError
from streamsmooth.formats.messages.payloads import PayloadDecoder, PayloadOptions
from streamsmooth.formats.topics import subscription_pattern
from streamsmooth.records import Input, Unusable

logger = logging.getLogger("streamsmooth")

RECEIVE_MAXIMUM = 16384
_RECEIPT = struct.Struct("<HI")  # packet id, and a checksum of topic and payload
RECEIPTS_KEPT = RECEIPT_BYTES_KEPT // _RECEIPT.size
_MAX_QUEUED, _MAX_QUEUED_BYTES = 256, 1 << 20
_NEVER_EXPIRES = 0xFFFFFFFF
_BRIDGE = 120  # seconds
_USUAL_WINDOW = 20
_CATCH_UP = 3.0  # seconds that a resumed session is given to start delivering its backlog


class MqttSource(Link, Source):
    """The messages on `mqtt://host/topic/#`. Reading pauses while the consumer is behind."""

    def __init__(
        self, url: str, options: MqttOptions | None = None, payload: PayloadOptions | None = None
    ) -> None:
        broker, self.subscription = parse_url(url, options)
        super().__init__(broker, broker.options.client_id or f"smooth{secrets.token_hex(8)}", "subscribing")
        self._wanted = subscription_pattern(self.subscription)
        self._decoder = PayloadDecoder(payload or PayloadOptions())
        self._earlier_subscriptions: tuple[str, ...] | None = None
        self._receipts: OrderedDict[bytes, None] = OrderedDict()
        # Not paho's messages: each drags dozens of objects along, for the garbage collector to visit.
        self._queue: list[tuple[str, bytes, bool, bool]] = []
        self._owed: list[tuple[Client, int]] = []
        self._new_receipts = bytearray()
        self._queued_bytes = self._unacknowledged = 0
        self._subscribed = self._seen_retained = False
        self._resumed_at = 0.0

    def resume(self, client_id: str, subscriptions: tuple[str, ...], receipts: bytes) -> None:
        """Keep a session at the broker, given what earlier runs subscribed to and dealt with."""
        self._earlier_subscriptions = subscriptions
        self._client_id = self.broker.options.client_id or client_id
        for start in range(0, len(receipts), _RECEIPT.size):
            self._remember(receipts[start : start + _RECEIPT.size])

    @property
    def behind(self) -> bool:
        if self._paused:
            return True
        if not self.connected:
            return self._earlier_subscriptions is not None
        return time.monotonic() < self._resumed_at + _CATCH_UP

    async def __aiter__(self) -> AsyncIterator[Batch]:
        while True:
            await self._until(lambda: self._queue)
            messages, owed, receipts = self._queue, self._owed, bytes(self._new_receipts)
            self._queue, self._owed, self._new_receipts, self._queued_bytes = [], [], bytearray(), 0
            self._resume_reading()
            items = [item for message in messages for item in self._decode(*message)]
            self._unacknowledged += len(owed)
            acknowledge = functools.partial(self._acknowledge, owed) if owed else None
            yield Batch(items, acknowledge, receipts, urgent=self._window_is_filling())

    def _window_is_filling(self) -> bool:
        """MQTT 3.1.1 does not tell the broker's window; going far past the usual one shows it is wide."""
        if not self._version5 and _USUAL_WINDOW // 2 <= self._unacknowledged <= 5 * _USUAL_WINDOW:
            return True
        return self._unacknowledged >= RECEIVE_MAXIMUM // 2

    def _decode(self, topic: str, payload: bytes, retained: bool, again: bool) -> list[Input]:
        if again:
            return [Unusable(REDELIVERED, topic=topic)]
        if self.own_topics and self.own_topics.fullmatch(topic):
            return [Unusable(OWN_OUTPUT, topic=topic)]
        if not self._wanted.fullmatch(topic):
            return [Unusable("other_topic", "it was queued for an earlier subscription", topic, payload)]
        return self._decoder.decode(payload, topic, retained)

    def _acknowledge(self, owed: list[tuple[Client, int]]) -> None:
        self._unacknowledged -= len(owed)
        for client, mid in owed:
            if client is self._client:  # else the broker sends it again, and that copy is acknowledged
                client.ack(mid, 1)

    def _keeps_session(self) -> bool:
        # With no saved state, MQTT 5 can still bridge a cut: its session ends by itself once we are gone.
        return self._earlier_subscriptions is not None or (self._version5 and self._connections > 0)

    def _ready(self) -> bool:
        return self._subscribed or bool(self._queue)  # a backlog may come ahead of the SUBACK

    def _prepare(self, client: Client) -> Properties:
        client.on_message, client.on_subscribe = self._on_message, self._on_subscribe
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.ReceiveMaximum = RECEIVE_MAXIMUM
        properties.SessionExpiryInterval = _BRIDGE if self._earlier_subscriptions is None else _NEVER_EXPIRES
        return properties

    def _established(self, client: Client, resumed: bool, properties: Properties | None) -> None:
        self._resumed_at = time.monotonic() if resumed else -math.inf
        earlier = self._earlier_subscriptions or ()
        # A session that goes on has had the retained messages, which subscribing sends once more.
        self._seen_retained = resumed and (self._subscribed or earlier[-1:] == (self.subscription,))
        if not resumed:
            self._receipts.clear()
            if earlier or (self._subscribed and self._keeps_session()):
                logger.warning("%s did not keep the session: messages sent meanwhile are lost", self.broker)
        elif stale := [topic for topic in earlier if topic != self.subscription]:
            client.unsubscribe(stale)
        client.subscribe(self.subscription, self.broker.options.qos)

    def _on_subscribe(
        self, client: Client, _: object, mid: int, reasons: list[ReasonCode], properties: object
    ) -> None:
        if reasons[0].is_failure:
            refusal = f"{self.broker} refused the subscription to {self.subscription} ({reasons[0]})"
            if self._subscribed:
                self._end(UserError(refusal))
            else:
                self._fail(UserError(f"{refusal}: allow it in the broker's access list"))
            return
        if reasons[0].value < self.broker.options.qos:
            logger.warning("%s grants only QoS 0: messages can be lost", self.broker)
        if not self._subscribed:
            logger.info("subscribed to %s at %s", self.subscription, self.broker)
        self._subscribed = True
        self._wake()

    def _on_message(self, client: Client, _: object, message: MQTTMessage) -> None:
        self._packets += 1
        again = message.retain and self._seen_retained and not message.dup
        topic, payload = message.topic, bytes(message.payload)
        if message.qos:
            self._owed.append((client, message.mid))
        if message.qos and self._keeps_session():
            receipt = _RECEIPT.pack(message.mid, zlib.crc32(payload, zlib.crc32(topic.encode())))
            if message.dup and receipt in self._receipts:
                again = True
            else:
                self._remember(receipt)
                self._new_receipts += receipt
        self._queue.append((topic, payload, message.retain, again))
        self._queued_bytes += len(payload) + len(topic)
        if len(self._queue) >= _MAX_QUEUED or self._queued_bytes >= _MAX_QUEUED_BYTES:
            self._pause_reading()
        if self._waiters:
            self._wake()

    def _remember(self, receipt: bytes) -> None:
        self._receipts[receipt] = None
        if len(self._receipts) > RECEIPTS_KEPT:
            self._receipts.popitem(last=False)
