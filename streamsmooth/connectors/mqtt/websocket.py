"""MQTT's bytes in WebSocket frames, which the `websockets` library codes."""

import asyncio
import logging
from collections.abc import Callable

from websockets.client import ClientProtocol
from websockets.frames import Frame, Opcode
from websockets.protocol import State
from websockets.typing import Subprotocol
from websockets.uri import parse_uri

from streamsmooth.connectors.mqtt.packet_writer import MAX_PACKET
from streamsmooth.connectors.mqtt.transport import Stream

_SILENT = logging.Logger("websockets", logging.CRITICAL)  # at DEBUG it would log CONNECT, password and all


class WebSocketStream(Stream):
    def __init__(self, receive: Callable[[bytes], None], url: str) -> None:
        super().__init__(receive)
        self._socket = ClientProtocol(
            parse_uri(url), subprotocols=[Subprotocol("mqtt")], max_size=MAX_PACKET, logger=_SILENT
        )
        self._upgraded: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    async def opened(self) -> None:
        self._socket.send_request(self._socket.connect())
        self._flush()
        either: list[asyncio.Future[object]] = [self._upgraded, self.closed]  # type: ignore[list-item]
        await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        if self._socket.state is not State.OPEN:
            reason = self._socket.handshake_exc or "it closed the connection"
            raise ConnectionError(f"no WebSocket was opened ({reason}): check the port and websocket_path")

    def send(self, data: bytes) -> None:
        if self._socket.state is State.OPEN:
            self._socket.send_binary(data)
            self._flush()

    def _arrived(self, data: bytes) -> None:
        self._socket.receive_data(data)
        frames = [event for event in self._socket.events_received() if isinstance(event, Frame)]
        self._flush()  # the answers to its pings
        if data := b"".join(frame.data for frame in frames if frame.opcode in (Opcode.BINARY, Opcode.CONT)):
            self._receive(data)
        if self._socket.state is State.OPEN:
            if not self._upgraded.done():
                self._upgraded.set_result(None)
        elif self._socket.state is not State.CONNECTING or self._socket.handshake_exc:
            self.transport.abort()

    def _flush(self) -> None:
        if data := b"".join(self._socket.data_to_send()):
            super().send(data)
