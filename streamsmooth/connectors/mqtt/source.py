"""Reading from a broker, with each message acknowledged only when the runner says so."""

import contextvars
import functools
import json
import logging
import math
import re
import secrets
import time
from collections.abc import AsyncIterator, Callable, Mapping
from typing import Any, Self

import mqtt5
import msgspec

from streamsmooth.connectors.base import OWN_OUTPUT, REDELIVERED, Batch, Reporter, Saved
from streamsmooth.connectors.endpoint import Endpoint
from streamsmooth.connectors.mqtt.inbox import CATCH_UP, Inbox
from streamsmooth.connectors.mqtt.link import Link, Retry
from streamsmooth.connectors.mqtt.messages import (
    AGE_UNKNOWN,
    OTHER_TOPIC,
    SEEN,
    VERDICTS,
    Newcomer,
    mark,
    packed,
    unpacked,
)
from streamsmooth.connectors.mqtt.options import MqttOptions, idle_tls_flags, parse_url
from streamsmooth.connectors.mqtt.packet_reader import FAILURE, CutPayload, Delivery, reason_text
from streamsmooth.connectors.mqtt.publisher import Publisher
from streamsmooth.connectors.mqtt.reports import ReportOptions, reporter
from streamsmooth.connectors.mqtt.session import Session
from streamsmooth.connectors.sessions import Arrival, SessionKey, SessionSource
from streamsmooth.errors import UserError
from streamsmooth.formats.messages.payloads import PayloadDecoder, PayloadOptions
from streamsmooth.formats.topics import any_of, as_rewritten, subscription_pattern, without_share
from streamsmooth.records import Input, Unusable
from streamsmooth.registry import register

logger = logging.getLogger("streamsmooth")

RECEIVE_MAXIMUM = 16384
_NEVER_EXPIRES = 0xFFFFFFFF
_BRIDGE = 120  # seconds that a session without saved state outlives its connection
_USUAL_WINDOW = 20  # Mosquitto's
_GROUPS = ("$share/", "$queue/")  # the second is EMQX's


@register("mqtt", "mqtts", "ws", "wss")
class MqttSource(Link, SessionSource):
    """The messages on `mqtt://host/topic/#`. Reading pauses while the consumer is behind."""

    Options = MqttOptions
    flags = (MqttOptions, ReportOptions)
    description = "an MQTT source"
    checks_resume_point = fields_vary = True
    subscription: str

    def __init__(
        self, url: str, options: MqttOptions | None = None, payload: PayloadOptions | None = None
    ) -> None:
        broker, self.subscription = parse_url(url, options)
        payload = payload or PayloadOptions()
        client_id = broker.options.client_id or f"smooth{secrets.token_hex(8)}"
        super().__init__(broker, client_id, "subscribing", payload.max_payload)
        self._wanted = as_rewritten(subscription_pattern(self.subscription))
        self._unwanted: re.Pattern[str] | None = None
        self._decoder = PayloadDecoder(payload)
        self._inbox = Inbox(self.subscription, broker.options.qos)
        self._earlier_subscriptions: tuple[str, ...] | None = None
        self._announced = self._granted = False
        self._resumed_at = -math.inf
        self._bridge = _BRIDGE
        self._to_tell: list[contextvars.Context] = []
        self._newcomer: Newcomer | None = None

    @classmethod
    def from_endpoint(cls, endpoint: Endpoint) -> Self:
        url, options = endpoint.url, endpoint.options
        if not endpoint.listening:
            source = cls(url, options, endpoint.payload)
            if cls is MqttSource:  # a subclass may read in a way of its own
                source.session_key = source._key()
            return source
        # A gateway's client id would take its session, and its share group its messages.
        topic = parse_url(url, options)[1]
        options = msgspec.structs.replace(options, client_id=None, qos=0)
        source = cls(url.removesuffix(topic) + without_share(topic), options, endpoint.payload)
        source._bridge = 0
        return source

    def _key(self) -> SessionKey:
        broker, name = self.broker, self.broker.options.client_id
        place = json.dumps([broker.server, broker.username, name, self.subscription])
        return SessionKey(place, broker.manner, bool(name), self.subscription.startswith(_GROUPS))

    @classmethod
    def idle_flags(cls, scheme: str) -> Mapping[str, str]:
        return idle_tls_flags(scheme) | dict.fromkeys(("retain", "max_rate"), "an MQTT sink")

    def reporter(self, endpoint: Endpoint) -> Reporter | None:
        options = endpoint.read(ReportOptions)
        if options == ReportOptions():
            return None
        publisher = Publisher(self.broker, options.status)
        publisher.keep_apart(0, endpoint.suffix)
        return reporter(options, publisher, publisher)

    def resume(self, saved: Saved) -> None:
        """Keep a session at the broker, given what earlier runs subscribed to and dealt with."""
        self._earlier_subscriptions = saved.subscriptions
        self._client_id = self.broker.options.client_id or saved.identity
        self._unwanted = any_of(as_rewritten(subscription_pattern(topic)) for topic in self._stale())
        self._inbox.ledger.load(saved.resume_point)
        self._decoder.memory.resume(saved.memory, self.subscription)

    @property
    def behind(self) -> bool:
        if self._inbox.full:
            return True
        if not self.connected:
            return self._earlier_subscriptions is not None
        return time.monotonic() < self._resumed_at + CATCH_UP

    async def __aiter__(self) -> AsyncIterator[Batch]:
        while arrival := await self.take_messages(lambda: False):
            batch = self.decode_messages(arrival.messages)
            batch.acknowledge, batch.urgent = arrival.acknowledge, arrival.urgent
            if arrival.replaces:
                batch.resume_point = arrival.receipts
            else:
                batch.receipts = arrival.receipts
            yield batch

    async def take_messages(self, unless: Callable[[], object]) -> Arrival | None:
        inbox = self._inbox
        await self._until(lambda: unless() or inbox.has_news())
        if unless():
            return None
        deliveries, verdicts, session = inbox.take()
        if self._session and self._session.paused:
            self._after_reading()
        for position, verdict in verdicts.items():
            mark(deliveries, position, VERDICTS[verdict])
        for position, (topic, *_) in enumerate(deliveries if self._unwanted else ()):
            if self._is_unwanted(topic):  # a pipeline that has joined knows no earlier subscription
                mark(deliveries, position, OTHER_TOPIC)
        owed = [packet_id for _, _, packet_id, _ in deliveries if packet_id]
        acknowledge = functools.partial(self._acknowledge, session, owed) if owed else None
        receipts, replaces = inbox.ledger.take_journal()
        return Arrival(
            deliveries, inbox.taken_bytes, acknowledge, receipts, replaces, self._window_is_filling()
        )

    def serve(self, source: Self) -> None:
        self._max_payload = max(self._max_payload, source._max_payload)
        if self._session:
            self._session.allow_payload(self._max_payload)

    def ask_for_replay(self) -> None:
        self._inbox.wants_replay = True

    def expect_replay(self) -> None:
        self._newcomer = Newcomer()

    pack_messages, unpack_messages = staticmethod(packed), staticmethod(unpacked)

    def _window_is_filling(self) -> bool:
        """MQTT 3.1.1 does not tell the broker's window; going far past the usual one shows it is wide."""
        unacknowledged = self._inbox.unacknowledged
        if not self._protocol.version5 and _USUAL_WINDOW // 2 <= unacknowledged <= 5 * _USUAL_WINDOW:
            return True
        return unacknowledged >= RECEIVE_MAXIMUM // 2

    def decode_messages(self, messages: list[Delivery]) -> Batch:
        items: list[Input] = []
        decode, unwanted = self._decoder.decode, self._unwanted
        own = self.own_topics and as_rewritten(self.own_topics).fullmatch
        for topic, payload, _, flags in self._newcomer.view(messages) if self._newcomer else messages:
            if flags & SEEN:
                items.append(Unusable(REDELIVERED, topic=topic))
            elif own and own(topic):
                items.append(Unusable(OWN_OUTPUT, topic=topic))
            elif flags & OTHER_TOPIC or (unwanted and self._is_unwanted(topic)):
                items.append(
                    Unusable("other_topic", "it was queued for an earlier subscription", topic, payload)
                )
            elif type(payload) is CutPayload:
                limit = f"{payload.size:,} bytes is over the limit of {self._max_payload:,}"
                items.append(Unusable("too_large", f"{limit} (raise --max-payload)", topic, payload))
            else:
                items += decode(payload, topic, flags & AGE_UNKNOWN != 0)
        return Batch(items, memory=self._decoder.memory.take_changes())

    def _is_unwanted(self, topic: str) -> bool:
        """Whatever else comes is taken, matching or not: a broker may rewrite topics in any way."""
        return bool(self._unwanted and self._unwanted.fullmatch(topic) and not self._wanted.fullmatch(topic))

    def _acknowledge(self, session: Session | None, packet_ids: list[int]) -> None:
        if session is self._session:  # else the broker sends them again, and those copies are acknowledged
            self._inbox.acknowledge(packet_ids, time.monotonic())
            self._flush_soon()

    def _flush(self) -> None:
        self._inbox.fence()
        self._send()

    def _stale(self) -> list[str]:
        return [topic for topic in self._earlier_subscriptions or () if topic != self.subscription]

    def _keeps_session(self) -> bool:
        # With no saved state, MQTT 5 can still bridge a cut: its session ends by itself once we are gone.
        bridges = self._protocol.version5 and self._bridge > 0 and self._connections > 0
        return self._earlier_subscriptions is not None or bridges

    def _disconnect(self, session: Session) -> None:
        # Nobody comes back to a bridging session, and it would still take its share of a group's messages.
        session.disconnect(for_good=self._earlier_subscriptions is None)

    def _ready(self) -> bool:
        return self._announced or bool(self._inbox.queued)  # a backlog may come ahead of the SUBACK

    def _hello(self) -> dict[str, Any]:
        expiry = self._bridge if self._earlier_subscriptions is None else _NEVER_EXPIRES
        return {
            "clean": not self._keeps_session(),
            "session_expiry": expiry,
            "receive_maximum": RECEIVE_MAXIMUM,
        }

    def _established(self, session: Session, welcome: mqtt5.ConnAckPacket) -> None:
        now, resumed, earlier = time.monotonic(), welcome.session_present, self._earlier_subscriptions or ()
        if not self._granted:
            self._check_limits(welcome)
        if not resumed and (earlier or (self._granted and self._keeps_session())):
            logger.warning("%s did not keep the session: messages sent meanwhile are lost", self.broker)
        if resumed:
            session.unsubscribe(self._stale())
        self._resumed_at = now if resumed else -math.inf
        subscribed = resumed and (self._granted or earlier[-1:] == (self.subscription,))
        self._inbox.connected(session, now, resumed=resumed, subscribed=subscribed)

    def _check_limits(self, welcome: mqtt5.ConnAckPacket) -> None:
        """Such a subscription would only make the broker hang up."""
        if not welcome.wildcard_subscription_available and re.search("[+#]", self.subscription):
            self._refused(f"{self.broker} allows no + or # in a subscription: name one topic")
        if not welcome.shared_subscription_available and self.subscription.startswith("$share/"):
            self._refused(f"{self.broker} has no shared subscriptions: leave out $share/ and the group")
        expiry = welcome.session_expiry_interval
        if self._earlier_subscriptions is not None and expiry is not None and expiry < _NEVER_EXPIRES:
            logger.warning(
                "%s keeps a session for only %s s: after a longer stop, messages are lost",
                self.broker,
                expiry,
            )

    def _refused(self, message: str) -> None:
        if not self._granted:
            self._fail(UserError(message))
        raise UserError(message)

    def _tick(self, session: Session, now: float) -> float:
        nap = self._inbox.tick(now)
        if self._inbox.has_news():
            self._wake()
        return nap

    def _lost(self, error: Exception) -> Retry:
        self._inbox.lost()
        return Retry.LATER

    def _after_reading(self) -> None:
        if self._session and self._session.paused != self._inbox.full:
            self._session.paused = self._inbox.full
            transport = self._stream.transport
            (transport.pause_reading if self._inbox.full else transport.resume_reading)()

    def on_deliveries(self, deliveries: list[Delivery]) -> None:
        self._inbox.arrived(deliveries, time.monotonic())
        if not self._announced and self._inbox.postponed:
            self._announce()

    def on_subscribed(self, topic: str, code: int) -> None:
        if code >= FAILURE:
            refusal = f"{self.broker} refused the subscription to {topic} ({reason_text(code)})"
            self._refused(f"{refusal}: allow it in the broker's access list")
        if code < self.broker.options.qos:
            logger.warning("%s grants only QoS 0: messages can be lost", self.broker)
        self._granted = True
        self._inbox.granted(time.monotonic())
        if not self._announced:
            self._announce()

    def announce(self) -> None:
        self._to_tell.append(contextvars.copy_context())
        if self._announced:
            self._announce()

    def _announce(self) -> None:
        self._announced = True
        for context in self._to_tell or [contextvars.copy_context()]:
            context.run(logger.info, "subscribed to %s at %s", self.subscription, self.broker)
        self._to_tell.clear()
