"""Lines in UDP datagrams. Nothing is acknowledged, so whatever the network drops is gone."""

import asyncio
import contextlib
import functools
import logging
import socket
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from typing import Any, Self

import msgspec

from streamsmooth.connectors.base import Sink
from streamsmooth.connectors.endpoint import Endpoint
from streamsmooth.connectors.streams.lines import LineFeed, LineSource, Piece
from streamsmooth.connectors.streams.senders import Address, Senders
from streamsmooth.connectors.streams.wires import LineEncoder, explain
from streamsmooth.errors import UserError
from streamsmooth.formats.lines.decoder import LineOptions
from streamsmooth.formats.messages.payloads import PayloadOptions
from streamsmooth.formats.output.encoders import DEFAULT_MEASUREMENT
from streamsmooth.records import Input, Result
from streamsmooth.registry import register

log = logging.getLogger("streamsmooth")

_LARGEST_DATAGRAM = 1 << 16
_RECEIVE_BUFFER = 1 << 22  # rides out a burst; the system may grant less
_DATAGRAMS_PER_BATCH = 256
_REMEMBERED_SENDERS = 1024


class UdpOptions(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The query of a `udp://` source."""

    by_sender: bool = False


async def _socket_for(address: Address) -> tuple[socket.socket, Any]:
    found = await asyncio.get_running_loop().getaddrinfo(address.host, address.port, type=socket.SOCK_DGRAM)
    # `localhost` has two addresses, and small devices speak IPv4.
    family, kind, _, _, resolved = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    endpoint = socket.socket(family, kind)
    endpoint.setblocking(False)
    return endpoint, resolved


class _Datagrams(LineFeed):
    def __init__(self, address: Address) -> None:
        super().__init__()
        self._address = address

    async def __aenter__(self) -> Self:
        with contextlib.ExitStack() as on_failure:
            try:
                self._socket, resolved = await _socket_for(self._address)
                on_failure.callback(self._socket.close)
                self._socket.bind(resolved)
            except OSError as error:
                raise self._address.cannot_listen(error) from None
            on_failure.pop_all()
        with contextlib.suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
        log.info("listening on %s", self._address.url)
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._socket.close()

    async def pieces(self) -> AsyncIterator[list[Piece]]:
        loop = asyncio.get_running_loop()
        while True:
            await asyncio.sleep(0)  # a receive that finds data waiting lets no other task run
            datagrams = [await loop.sock_recvfrom(self._socket, _LARGEST_DATAGRAM)]
            with contextlib.suppress(BlockingIOError):
                while len(datagrams) < _DATAGRAMS_PER_BATCH:
                    datagrams.append(self._socket.recvfrom(_LARGEST_DATAGRAM))
            yield [Piece(data, sender[0]) for data, sender in datagrams]


@register("udp")
class UdpSource(LineSource):
    """Listens for datagrams. Each holds whole lines; the last needs no line end."""

    Options = UdpOptions

    def __init__(
        self,
        host: str | None,
        port: int | None,
        options: UdpOptions | None = None,
        lines: LineOptions | None = None,
        payloads: PayloadOptions | None = None,
    ) -> None:
        self._address = Address("udp", host, port)
        super().__init__(_Datagrams(self._address))
        senders = Senders((options or UdpOptions()).by_sender, lines, payloads)
        self._decoder = functools.lru_cache(_REMEMBERED_SENDERS)(senders.decoder)

    @classmethod
    def from_endpoint(cls, endpoint: Endpoint) -> Self:
        source = cls(*endpoint.host_and_port, endpoint.options, endpoint.read(LineOptions), endpoint.payload)
        return source._sharing(source._address.place, endpoint)

    def _decode(self, piece: Piece) -> list[Input]:
        return self._decoder(piece.host).feed_datagram(piece.data)


@register("udp")
class UdpSink(Sink):
    """Sends each result as one datagram."""

    def __init__(
        self,
        host: str | None,
        port: int | None,
        format: str | None = None,
        measurement: str = DEFAULT_MEASUREMENT,
    ) -> None:
        self._address = Address("udp", host, port)
        self._encoder = LineEncoder(format, measurement)
        self._failing = False
        self.dropped: Counter[str] = Counter()

    @classmethod
    def from_endpoint(cls, endpoint: Endpoint) -> Self:
        return cls(*endpoint.host_and_port, endpoint.line_format, endpoint.measurement)

    async def __aenter__(self) -> Self:
        try:
            self._socket, self._resolved = await _socket_for(self._address)
        except OSError as error:
            raise UserError(f"cannot send to {self._address.url}: {explain(error)}. Check the host") from None
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._socket.close()

    def preview(self, results: Sequence[Result]) -> list[tuple[str, bytes]]:
        return [("", self._encoder.encode(results))]

    async def write(self, results: Sequence[Result]) -> None:
        loop = asyncio.get_running_loop()
        for line in self._encoder.encode(results).splitlines(keepends=True):
            try:
                await loop.sock_sendto(self._socket, line, self._resolved)
            except OSError as error:
                if not self._failing:
                    log.warning("outputs to %s are being lost: %s", self._address.url, explain(error))
                self._failing = True
                self.dropped["not_sent"] += 1
            else:
                self._failing = False
