"""Publishing on a connection of its own, with every message kept until the broker confirms it."""

import asyncio
import contextlib
import secrets
from collections import Counter, deque
from typing import NamedTuple

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from streamsmooth.connectors.mqtt.link import Link
from streamsmooth.connectors.mqtt.options import Broker
from streamsmooth.connectors.throttle import Throttle
from streamsmooth.errors import UserError
from streamsmooth.formats.topics import check_topic, publishable
from streamsmooth.values.text import printable

MAX_WAITING = 1000
_MAX_IN_FLIGHT = 100
_PASSING_REFUSALS = {128, 131, 145, 151}  # unspecified, the broker's own trouble, id in use, quota


class _Message(NamedTuple):
    number: int
    topic: str
    payload: bytes
    retain: bool
    is_output: bool


class Publisher(Link):
    """`status` is a topic that holds "online" while connected, and "offline" otherwise."""

    def __init__(self, broker: Broker, status: str | None = None) -> None:
        name = broker.options.client_id
        super().__init__(broker, f"{name}-out" if name else f"smooth{secrets.token_hex(8)}", "publishing")
        if status is not None:
            check_topic(status, "status")
        self.status = status
        self.dropped: Counter[str] = Counter()
        self._waiting: deque[_Message] = deque()
        self._in_flight: dict[int, _Message] = {}
        self._submitted = 0
        self._window = _MAX_IN_FLIGHT
        self._throttle = Throttle()

    @property
    def full(self) -> bool:
        return len(self._waiting) >= MAX_WAITING

    @property
    def congested(self) -> bool:
        """So full that even messages which cannot wait for room should be left out."""
        return len(self._waiting) >= 2 * MAX_WAITING

    def submit(self, topic: str, payload: bytes, retain: bool = False, *, is_output: bool = True) -> None:
        """Queue a message. If the broker refuses one that is not an output, that is only logged."""
        if not publishable(topic):
            self.dropped["bad_topic"] += is_output
            self._throttle.warn("topic", f"not published, as its topic is too long or deep: {topic}")
            return
        self._submitted += 1
        self._waiting.append(_Message(self._submitted, topic, payload, retain, is_output))
        self._send()

    async def room(self) -> None:
        await self._until(lambda: len(self._waiting) < MAX_WAITING // 2)

    async def confirm(self) -> None:
        last = self._submitted
        await self._until(lambda: self._oldest_unconfirmed() > last)

    async def __aexit__(self, *exception: object) -> None:
        try:
            if self._client and self.connected:
                self._client.on_message = self._failure = None
                with contextlib.suppress(TimeoutError, UserError):
                    async with asyncio.timeout(1):
                        await self._say_farewell(self._client, tidy=not any(exception))
        finally:
            await super().__aexit__(*exception)

    async def _say_farewell(self, client: Client, tidy: bool) -> None:
        if tidy:
            await self.confirm()
        if self.status is not None:  # a clean disconnection discards the will, so say the same ourselves
            farewell = client.publish(self.status, b"offline", qos=1, retain=True)
            await self._until(lambda: farewell.rc or farewell.is_published())

    def _oldest_unconfirmed(self) -> int:
        for message in self._in_flight.values():
            if message.number:
                return message.number
        return next((message.number for message in self._waiting if message.number), self._submitted + 1)

    def _prepare(self, client: Client) -> None:
        client.max_inflight_messages = 0  # the window is kept here, since only CONNACK tells its size
        client.on_publish = self._on_publish
        if self.status is not None:
            client.will_set(self.status, b"offline", qos=1, retain=True)
            client.on_message = self._on_status

    def _established(self, client: Client, resumed: bool, properties: Properties | None) -> None:
        self._window = min(_MAX_IN_FLIGHT, getattr(properties, "ReceiveMaximum", _MAX_IN_FLIGHT))
        self._waiting.extendleft(message for message in reversed(self._in_flight.values()) if message.number)
        self._in_flight.clear()
        if self.status is not None:
            self._waiting.appendleft(_Message(0, self.status, b"online", True, False))
            client.subscribe(self.status)
        self._send()

    def _on_status(self, client: Client, _: object, message: MQTTMessage) -> None:
        """After a power cut, the will of the last run's connection can come later than our "online"."""
        if message.payload == b"offline" and not message.retain:
            self.submit(message.topic, b"online", retain=True, is_output=False)

    def _send(self) -> None:
        client, qos = self._client, self.broker.options.qos
        while client and self.connected and self._waiting and len(self._in_flight) < self._window:
            message = self._waiting.popleft()
            self._in_flight[client.publish(message.topic, message.payload, qos, message.retain).mid] = message

    def _on_publish(
        self, client: Client, _: object, mid: int, reason: ReasonCode, properties: object
    ) -> None:
        self._packets += 1
        message = self._in_flight.get(mid)
        if message and self.connected and not (reason.is_failure and self._must_keep(message, reason)):
            del self._in_flight[mid]
            self._send()
        if self._waiters:
            self._wake()

    def _must_keep(self, message: _Message, reason: ReasonCode) -> bool:
        """Report a refused message, and say whether it still has to be delivered."""
        refusal = f"refused the publication to {printable(message.topic)} ({reason})"
        if message.is_output and self.broker.options.refused == "stop":
            if reason.value in _PASSING_REFUSALS:
                self._end(ConnectionError(f"the broker {refusal}"))
            else:
                advice = "allow it in the broker's access list, or set refused to drop"
                self._fail(UserError(f"{self.broker} {refusal}: {advice}"))
            return True
        self.dropped["refused"] += message.is_output
        self._throttle.warn("refused", f"{self.broker} {refusal}")
        return False
