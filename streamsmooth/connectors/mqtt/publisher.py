"""Publishing on a connection of its own, with every message kept until the broker confirms it."""

import asyncio
import contextlib
import math
import secrets
import time
from collections.abc import Callable
from typing import Any

import mqtt5

from streamsmooth.connectors.mqtt.link import LOGIN_REFUSALS, Link, Retry
from streamsmooth.connectors.mqtt.options import Broker
from streamsmooth.connectors.mqtt.outbox import Outbox
from streamsmooth.connectors.mqtt.packet_reader import FAILURE, RETAIN, Delivery, reason_text
from streamsmooth.connectors.mqtt.session import HangUpError, Publication, RefusedError, Session
from streamsmooth.connectors.mqtt.signals import Signals, Subscriber
from streamsmooth.connectors.mqtt.status import OFFLINE, ONLINE, LastWill
from streamsmooth.errors import UserError
from streamsmooth.formats.topics import check_topic, publishable
from streamsmooth.values.warning_limiter import WarningLimiter

MAX_WAITING = 1000
_FAREWELL = 1.0  # seconds for the last messages, and as many for the last status
_TICK = 0.25  # seconds between looks for unanswered messages


class Publisher(Link):
    """`status` is a topic that holds "online" while connected, and "offline" otherwise.

    Each function in `on_connect` is called whenever a connection has been made, and may submit messages.
    """

    def __init__(self, broker: Broker, status: str | None = None) -> None:
        name = broker.options.client_id
        super().__init__(broker, f"{name}-out" if name else f"smooth{secrets.token_hex(8)}", "publishing")
        self.status = status
        self.on_connect: list[Callable[[], None]] = []
        self._warnings = WarningLimiter(time.monotonic)
        self._outbox = Outbox(broker, self._warnings.warn, time.monotonic)
        self.dropped = self._outbox.dropped
        self._signals = Signals()
        self._welcome: mqtt5.ConnAckPacket | None = None
        self._asked_at = math.inf
        self._timer: asyncio.TimerHandle | None = None
        self._other_id: str | None = None
        self._will = None
        if status is not None:
            check_topic(status, "status")
            self._will = LastWill(status)
            self.subscribe(status, self._on_status)

    @property
    def full(self) -> bool:
        return len(self._outbox.waiting) >= MAX_WAITING

    @property
    def congested(self) -> bool:
        """So full that even messages which cannot wait for room should be left out."""
        return len(self._outbox.waiting) >= 2 * MAX_WAITING

    def keep_apart(self, ordinal: int, suffix: str) -> None:
        """For further sinks with one `client_id`: -out2 and -out3, and another pipeline's -out-name."""
        if self.broker.options.client_id:
            self._client_id += f"{ordinal + 1 if ordinal else ''}{suffix}"

    def allow_plain_id(self, source: Broker | None) -> None:
        """Use `client_id` as it stands, and add -out only if the broker refuses that at the start.

        The source's own id would take over its session and wipe it. Another address may lead to the
        same broker, so there that id is the second choice.
        """
        name = self.broker.options.client_id
        if name and (source is None or source.options.client_id != name):
            self._client_id, self._other_id = name, self._client_id
        elif source and source.server != self.server:
            self._other_id = name

    def subscribe(self, topic: str, subscriber: Subscriber) -> None:
        """Listen at QoS 0, on each connection from the next on. For signals: no reading pauses for it."""
        self._signals.add(topic, subscriber)

    def submit(
        self,
        topic: str,
        payload: bytes,
        retain: bool = False,
        *,
        is_output: bool = True,
        shorten: Callable[[int], bytes | None] | None = None,
    ) -> None:
        """Queue a message, to go out with the others of this turn of the event loop.

        If the broker refuses one that is not an output, that is only logged. If it is too large,
        `shorten(size)` may give a payload of at most that size.
        """
        if not publishable(topic):
            if is_output:
                self.dropped["bad_topic"] += 1
            self._warnings.warn("topic", f"not published, as its topic is too long or deep: {topic}")
            return
        self._outbox.add(Publication(topic, payload, retain, is_output, shorten))
        if not self._flush_is_due:
            self._flush_soon()

    async def room(self) -> None:
        await self._until(lambda: len(self._outbox.waiting) < MAX_WAITING // 2)

    async def confirm(self) -> None:
        last = self._outbox.submitted
        await self._until(lambda: self._outbox.confirmed_up_to(last))

    async def __aexit__(self, *exception: object) -> None:
        self._leaving = True
        try:
            if self.connected and not any(exception):
                await self._briefly(self.confirm)
            if self.status is not None and not await self._say_farewell(self.status):
                self._end(None)  # with no DISCONNECT, the broker publishes the will
        finally:
            await super().__aexit__(*exception)
            self._outbox.lost(ConnectionError())

    async def _say_farewell(self, status: str) -> bool:
        """A clean disconnection discards the will, so say the same ourselves."""
        session = self._session
        if not (session and self.connected) or self._failure or self._outbox.waiting:
            return False
        self.submit(status, OFFLINE, retain=True, is_output=False)
        return await self._briefly(self.confirm)

    async def _briefly(self, work: Callable[[], Any]) -> bool:
        with contextlib.suppress(TimeoutError, UserError):
            async with asyncio.timeout(_FAREWELL):
                await work()
                return True
        return False

    def _flush(self) -> None:
        if self.connected:
            waiting = len(self._outbox.waiting)
            self._after_reading()
            self._send()
            if self._waiters and len(self._outbox.waiting) < waiting:
                self._wake()  # what was dropped will bring no answer to do so

    def _after_reading(self) -> None:
        if (wait := self._outbox.send()) is not None and self._timer is None:
            self._timer = self._loop.call_later(wait, self._waited)
        if self._outbox.failure:
            self._fail(self._outbox.failure)

    def _waited(self) -> None:
        self._timer = None
        self._flush()

    def _tick(self, session: Session, now: float) -> float:
        if self._signals.asked is not None and now - self._asked_at > self.broker.options.connect_timeout:
            self._ask_or_begin(session)
        self._outbox.tick()
        self._flush()
        return _TICK

    def _hello(self) -> dict[str, Any]:
        return {"will": self._will and self._will.offered}

    def _established(self, session: Session, welcome: mqtt5.ConnAckPacket) -> None:
        if self._will:
            self._will.accepted(session.version5)
            if not self._will.offered.retain:
                loss = f"after a crash, only those who listen to {self.status} at the time learn of it"
                self._warnings.warn("will", f"{self.broker} does not retain a last will: {loss}")
        self._welcome, self._other_id = welcome, None
        self._ask_or_begin(session)

    def _ask_or_begin(self, session: Session) -> None:
        if (topic := self._signals.next_to_ask()) is not None:
            self._asked_at = time.monotonic()
            session.subscribe(topic, 0)
            return
        assert self._welcome
        self._outbox.connected(session, self._welcome)
        if self.status is not None:
            self._outbox.waiting.appendleft(Publication(self.status, ONLINE, retain=True, is_output=False))
        for hook in self.on_connect:
            hook()

    def _lost(self, error: Exception) -> Retry:
        was_subscribing, hung_up = self._signals.asked is not None, isinstance(error, HangUpError)
        if topic := self._signals.lost(hung_up=hung_up):
            text = f"{self.broker} hangs up on the subscription to {topic}: publishing goes on without it"
            self._warnings.warn(f"subscription {topic}", text)
        if was_subscribing and hung_up:
            return Retry.AT_ONCE
        if self._outbox.lost(error):
            return Retry.SOON
        if self._other_id and isinstance(error, RefusedError) and error.code in LOGIN_REFUSALS:
            self._client_id, self._other_id = self._other_id, None
            return Retry.AT_ONCE
        return (
            Retry.AT_ONCE if self._will and self._will.lost(error, self._protocol.version5) else Retry.LATER
        )

    def on_confirmed(self, publications: list[Publication]) -> None:
        self._outbox.confirmed(publications)

    def on_refused(self, publication: Publication, code: int) -> None:
        self._outbox.refused(publication, code)

    def on_subscribed(self, topic: str, code: int) -> None:
        if code >= FAILURE and topic != self.status:  # a login may well write its status without reading it
            self._warnings.warn(
                "subscription", f"{self.broker} refused the subscription to {topic} ({reason_text(code)})"
            )
        if topic == self._signals.asked and self._session:
            self._ask_or_begin(self._session)

    def on_deliveries(self, deliveries: list[Delivery]) -> None:
        assert self._session
        if owed := [packet_id for _, _, packet_id, _ in deliveries if packet_id]:
            self._session.acknowledge(owed)
        for topic, payload, _, flags in () if self._leaving else deliveries:
            self._signals.deliver(topic, payload, bool(flags & RETAIN))

    def _on_status(self, topic: str, payload: bytes, retained: bool) -> None:
        """After a power cut, the will of the last run's connection can come later than our "online"."""
        if payload == OFFLINE and not retained:
            self.submit(topic, ONLINE, retain=True, is_output=False)
