"""One MQTT connection that keeps itself up: paho, driven by the event loop."""

import asyncio
import concurrent.futures
import contextlib
import logging
import random
import socket
import ssl
import threading
import time
from collections.abc import Callable
from typing import Any, Self

from paho.mqtt.client import Client, ConnectFlags, DisconnectFlags
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from streamsmooth.connectors.base import Connector
from streamsmooth.connectors.mqtt.options import Broker
from streamsmooth.errors import UserError

logger = logging.getLogger("streamsmooth")

FIRST_RETRY, LONGEST_RETRY = 0.25, 30.0
_STABLE_AFTER = 10.0  # seconds that a connection must last for the back-off to start over
_PACKETS_PER_TURN = 256
_UNSUPPORTED_VERSION = 132
_LOGIN_REFUSALS = {133, 134, 135, 138, 140}  # client id, password, not authorised, banned, method
_CORK = getattr(socket, "TCP_CORK", None)


class _NoHandshakeError(ConnectionError):
    """The broker was reached but did not speak this version of MQTT."""


class Link(Connector):
    """Connects, and reconnects with back-off. Subclasses subscribe or publish.

    Each connection gets a new paho client, so that no packet id outlives its connection. A refused login
    or certificate is an error on the first connection; later it is logged and retried like any other loss.
    """

    connected = False

    def __init__(self, broker: Broker, client_id: str, role: str) -> None:
        self.broker = broker
        self._client_id = client_id
        self._label = f"{broker} ({role})"
        self._tls = broker.tls_context()
        self._version5 = broker.options.protocol != "3.1.1"
        self._client: Client | None = None
        self._connections = 0
        self._packets = 0  # subclasses count what they receive
        self._paused = self._was_paused = False
        self._failure: Exception | None = None
        self._waiters: list[asyncio.Future[None]] = []

    def _prepare(self, client: Client) -> Properties | None:
        """Set callbacks and the will on a new client, and return the properties of its CONNECT."""
        raise NotImplementedError

    def _established(self, client: Client, resumed: bool, properties: Properties | None) -> None:
        raise NotImplementedError

    def _keeps_session(self) -> bool:
        """Whether the next connection should take up the session that the broker holds."""
        return False

    def _ready(self) -> bool:
        return self.connected

    async def __aenter__(self) -> Self:
        self._loop = asyncio.get_running_loop()
        self._task = asyncio.create_task(self._maintain())
        try:
            await self._until(self._ready)
        except BaseException:
            await Link.__aexit__(self)
            raise
        return self

    async def __aexit__(self, *exception: object) -> None:
        if self._client and self.connected:
            self._client.disconnect()
            self._write(self._client)
        self._task.cancel()
        await asyncio.wait([self._task])

    async def _until(self, condition: Callable[[], object]) -> None:
        while self._failure is None:
            if condition():
                return
            self._waiters.append(waiter := self._loop.create_future())
            await waiter
        raise self._failure

    def _wake(self) -> None:
        for waiter in self._waiters:
            if not waiter.done():
                waiter.set_result(None)
        self._waiters.clear()

    def _fail(self, error: Exception) -> None:
        self._failure = self._failure or error
        self._wake()

    async def _maintain(self) -> None:
        delay, self._troubled = FIRST_RETRY, False
        negotiating = self.broker.options.protocol == "auto"
        while True:
            started, connections = time.monotonic(), self._connections
            try:
                await self._session()
            except (UserError, OSError) as error:
                problem = self._diagnose(error)
                if isinstance(problem, UserError) and not self._connections:
                    return self._fail(problem)
                if negotiating and not self._connections:
                    self._version5 = not (self._version5 and isinstance(error, _NoHandshakeError))
                    if not self._version5:
                        continue
                if self._connections > connections and time.monotonic() - started > _STABLE_AFTER:
                    delay = FIRST_RETRY
                logger.warning("%s; trying again in %g s", problem, delay)
            except Exception as error:
                return self._fail(error)
            self._troubled = True
            await asyncio.sleep(delay * random.uniform(0.8, 1.0))
            delay = min(2 * delay, LONGEST_RETRY)

    def _diagnose(self, error: UserError | OSError) -> Exception:
        if isinstance(error, UserError):
            return error
        if isinstance(error, ssl.SSLCertVerificationError):
            return UserError(
                f"the certificate of {self.broker} is not trusted ({error.verify_message.rstrip('.')}): "
                "give the CA that signed it with ca_file, and use the host name that it was issued for"
            )
        reason = error.strerror or str(error)
        if isinstance(error, TimeoutError):
            reason = f"no answer in {self.broker.options.connect_timeout:g} s"
        return ConnectionError(f"{self._label}: {reason}")

    async def _session(self) -> None:
        """Connect, and raise the reason once the connection has ended."""
        client = await self._open()
        wrapped = client.socket()
        if wrapped is None:
            raise self._hung_up()
        # A handle of our own: paho closes its socket without warning, and WebSockets hide theirs.
        self._socket = socket.socket(fileno=socket.dup(wrapped.fileno()))
        self._buffered: Callable[[], int] = getattr(wrapped, "pending", int)
        self._client, self._paused, self._writing = client, False, False
        self._ended: asyncio.Future[Exception] = self._loop.create_future()
        try:
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
            client.on_socket_register_write = lambda *_: self._write_soon(client)
            self._loop.add_reader(self._socket, self._read, client)
            self._write(client)
            raise await self._watch(client)
        finally:
            self._client, self.connected = None, False
            self._loop.remove_reader(self._socket)
            self._loop.remove_writer(self._socket)
            self._socket.close()
            wrapped.close()

    async def _open(self) -> Client:
        broker, options = self.broker, self.broker.options
        client = Client(
            CallbackAPIVersion.VERSION2,
            self._client_id,
            clean_session=None if self._version5 else not self._keeps_session(),
            protocol=MQTTProtocolVersion.MQTTv5 if self._version5 else MQTTProtocolVersion.MQTTv311,
            transport="websockets" if broker.scheme in ("ws", "wss") else "tcp",
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.connect_timeout = options.connect_timeout
        client.ws_set_options(options.websocket_path)
        if self._tls:
            client.tls_set_context(self._tls)
        if broker.username:
            client.username_pw_set(broker.username, broker.password)
        properties = self._prepare(client)
        extra: dict[str, Any] = {}
        if self._version5:
            extra = {"clean_start": not self._keeps_session(), "properties": properties}
        opened: concurrent.futures.Future[None] = concurrent.futures.Future()
        opened.set_running_or_notify_cancel()

        def connect() -> None:
            try:
                client.connect(broker.host, broker.port, options.keepalive, **extra)
                opened.set_result(None)
            except Exception as error:
                opened.set_exception(error)

        # connect() blocks. A daemon thread, unlike the loop's executor, cannot hold up the exit.
        threading.Thread(target=connect, daemon=True).start()
        async with asyncio.timeout(options.connect_timeout):
            await asyncio.wrap_future(opened)
        return client

    async def _watch(self, client: Client) -> Exception:
        options = self.broker.options
        answer_by = self._loop.time() + options.connect_timeout
        while not self._ended.done():
            await asyncio.wait(
                [self._ended], timeout=min(1.0, options.connect_timeout / 4, client.keepalive / 4)
            )
            if self._ended.done():
                break
            if not self.connected:
                if self._loop.time() > answer_by:
                    return _NoHandshakeError(f"no answer in {options.connect_timeout:g} s")
            elif self._was_paused:
                # A ping's reply could not be read now, so show life with a request that needs none.
                client.unsubscribe("streamsmooth/keep-alive")
                self._was_paused = self._paused
            else:
                client.loop_misc()
        return self._ended.result()

    def _end(self, reason: Exception) -> None:
        self.connected = False
        if not self._ended.done():
            self._ended.set_result(reason)

    def _on_connect(
        self,
        client: Client,
        _: object,
        flags: ConnectFlags,
        reason: ReasonCode,
        properties: Properties | None,
    ) -> None:
        if reason.value in _LOGIN_REFUSALS:
            advice = "check the user name and password" if self.broker.username else "it may need a user name"
            self._end(UserError(f"{self.broker} refused the login ({reason}): {advice}"))
        elif reason.value == _UNSUPPORTED_VERSION:
            self._end(_NoHandshakeError("the broker does not speak this version of MQTT (see protocol)"))
        elif reason.is_failure:
            self._end(ConnectionError(f"the broker refused the connection ({reason})"))
        else:
            if self._troubled:
                logger.info("%s: connected", self._label)
            self.connected = True
            self._connections += 1
            self._established(client, flags.session_present, properties)
            self._wake()

    def _on_disconnect(
        self, client: Client, _: object, flags: DisconnectFlags, reason: ReasonCode, properties: object
    ) -> None:
        if not self.connected:
            self._end(self._hung_up())
        elif flags.is_disconnect_packet_from_server:
            self._end(ConnectionError(f"the broker ended the connection ({reason})"))
        else:
            self._end(ConnectionError("the connection was lost"))

    def _hung_up(self) -> Exception:
        wanted = "a client certificate" if self._tls else "TLS (mqtts://)"
        return _NoHandshakeError(f"the broker closed the connection at once; it may want {wanted}")

    def _read(self, client: Client) -> None:
        for _ in range(_PACKETS_PER_TURN):
            if client is not self._client or self._paused or self._ended.done():
                return
            before = self._packets
            try:
                client.loop_read()
            except Exception as error:  # paho raises all kinds over bytes that are not MQTT
                kind = ConnectionError if self.connected else _NoHandshakeError
                self._end(kind(f"the broker's answer could not be understood ({error!r})"))
            if self._packets == before and (self._ended.done() or not self._buffered()):
                return
        # Bytes that TLS has decrypted already would not make the socket readable again.
        self._loop.call_soon(self._read, client)

    def _write_soon(self, client: Client) -> None:
        self._loop.call_soon(self._write, client)

    def _write(self, client: Client) -> None:
        if client is not self._client or self._ended.done():
            return
        self._cork(1)  # paho sends each packet alone; this lets the kernel gather them
        client.loop_write()
        self._cork(0)
        if client.want_write() != self._writing:
            self._writing = not self._writing
            if self._writing:
                self._loop.add_writer(self._socket, self._write, client)
            else:
                self._loop.remove_writer(self._socket)

    def _cork(self, on: int) -> None:
        if _CORK is not None:
            with contextlib.suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_TCP, _CORK, on)

    def _pause_reading(self) -> None:
        self._paused = self._was_paused = True
        self._loop.remove_reader(self._socket)

    def _resume_reading(self) -> None:
        if self._paused and self._client:
            self._loop.add_reader(self._socket, self._read, self._client)
            self._loop.call_soon(self._read, self._client)
        self._paused = False
