"""Lines over TCP: from an instrument that serves them, from senders that connect here, or out to a server."""

import asyncio
import contextlib
import itertools
import logging
import socket
from collections.abc import AsyncIterator
from typing import Self

from streamsmooth.connectors.endpoint import Endpoint
from streamsmooth.connectors.streams.lines import LineFeed, LineSource, Piece
from streamsmooth.connectors.streams.senders import Address, Senders
from streamsmooth.connectors.streams.wires import WireFeed, WireOptions, WireSink
from streamsmooth.errors import UserError
from streamsmooth.formats.lines.decoder import LineDecoder, LineOptions
from streamsmooth.formats.messages.payloads import PayloadOptions
from streamsmooth.formats.output.encoders import DEFAULT_MEASUREMENT
from streamsmooth.registry import register

log = logging.getLogger("streamsmooth")

MAX_CONNECTIONS = 256
_CONNECT_SECONDS, _RESET_SECONDS = 5.0, 0.5
_CHUNK = 1 << 14


class TcpOptions(WireOptions, frozen=True, kw_only=True):
    """The query of a `tcp://` URL."""

    listen: bool = False
    by_sender: bool = False


def _probe_when_idle(writer: asyncio.StreamWriter) -> None:
    """A pulled cable sends no goodbye; keep-alive probes notice it within about half a minute."""
    connection = writer.get_extra_info("socket")
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in (("TCP_KEEPIDLE", 15), ("TCP_KEEPINTVL", 5), ("TCP_KEEPCNT", 3)):
        if hasattr(socket, name):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


class _TcpWire:
    mid_stream = False

    def __init__(self, address: Address) -> None:
        self._address, self.name = address, address.url
        self._reader: asyncio.StreamReader
        self._writer: asyncio.StreamWriter | None = None
        self._only_listens = False

    async def open(self) -> None:
        async with asyncio.timeout(_CONNECT_SECONDS):
            self._reader, self._writer = await asyncio.open_connection(self._address.host, self._address.port)
        self._writer.transport.set_write_buffer_limits(0)  # a finished write has left this process
        self._only_listens = False
        _probe_when_idle(self._writer)

    async def read(self) -> bytes:
        if data := await self._reader.read(_CHUNK):
            return data
        raise ConnectionError("closed by the other end")

    async def write(self, data: bytes) -> None:
        if self._writer is None:
            raise ConnectionError("not connected")
        self._writer.write(data)
        await self._writer.drain()
        if self._reader.at_eof() and not self._only_listens:
            # The server has either gone or shut only its sending side. The system accepts the write in
            # both cases; a server that has gone answers it with a reset.
            await asyncio.sleep(_RESET_SECONDS)
            if self._writer.get_extra_info("socket").getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                raise ConnectionError("closed by the other end")
            self._only_listens = True

    async def close(self) -> None:
        writer, self._writer = self._writer, None
        if writer is not None:
            writer.transport.abort()
            with contextlib.suppress(OSError):
                await writer.wait_closed()

    def remedy(self, error: OSError) -> str:
        return "Check the address; if the instrument connects to this machine instead, add ?listen=true."


class _Listener(LineFeed):
    """Accepts connections, and reads each."""

    def __init__(self, address: Address, options: TcpOptions) -> None:
        super().__init__()
        self._address, self._options = address, options
        self._pieces: asyncio.Queue[Piece | None] = asyncio.Queue(1)  # when it is full, senders wait
        self._numbers = itertools.count()
        self._readers: set[asyncio.Task[None]] = set()
        self._has_refused = False

    async def __aenter__(self) -> Self:
        try:
            self._server = await asyncio.start_server(self._accept, self._address.host, self._address.port)
        except OSError as error:
            raise self._address.cannot_listen(error) from None
        log.info("listening on %s", self._address.url)
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._server.close()
        for task in self._readers:
            task.cancel()
        await asyncio.gather(*self._readers, return_exceptions=True)

    async def pieces(self) -> AsyncIterator[list[Piece]]:
        while (piece := await self._pieces.get()) is not None:
            yield [piece]

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._readers) < MAX_CONNECTIONS:
            task = asyncio.create_task(self._read(reader, writer))
            self._readers.add(task)
            task.add_done_callback(self._readers.discard)
            task.add_done_callback(lambda _: writer.close())
            return
        writer.close()
        if not self._has_refused:
            self._has_refused = True
            log.warning("%s has %d connections and refuses more", self._address.url, MAX_CONNECTIONS)

    async def _read(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if (peer := writer.get_extra_info("peername")) is None:
            return  # it was gone before it was accepted
        number, begins_line = next(self._numbers), True
        with contextlib.suppress(OSError):  # a sender that vanishes has simply ended
            _probe_when_idle(writer)
            if self._options.send is not None:
                writer.write(f"{self._options.send}\r\n".encode())
            while data := await reader.read(_CHUNK):
                await self._pieces.put(Piece(data, peer[0], number, begins_line))
                begins_line = False
        await self._pieces.put(Piece(b"", peer[0], number))
        if not self._options.reconnect:
            await self._pieces.put(None)


@register("tcp")
class TcpSource(LineSource):
    """Connects to an instrument and reads its lines; with `listen`, instruments connect here."""

    Options = TcpOptions

    def __init__(
        self,
        host: str | None,
        port: int | None,
        options: TcpOptions | None = None,
        lines: LineOptions | None = None,
        payloads: PayloadOptions | None = None,
    ) -> None:
        address, options = Address("tcp", host, port), options or TcpOptions()
        self._address, self._senders = address, Senders(options.by_sender, lines, payloads)
        listens = options.listen or address.host in ("0.0.0.0", "::")
        super().__init__(_Listener(address, options) if listens else WireFeed(_TcpWire(address), options))
        # An instrument is the same one on every connection.
        self._instrument = None if listens else self._senders.decoder(address.host)

    @classmethod
    def from_endpoint(cls, endpoint: Endpoint) -> Self:
        source = cls(*endpoint.host_and_port, endpoint.options, endpoint.read(LineOptions), endpoint.payload)
        return source._sharing(source._address.place, endpoint)

    def _decoder_for(self, host: str) -> LineDecoder:
        return self._instrument or self._senders.decoder(host)


@register("tcp")
class TcpSink(WireSink):
    """Connects to a server and writes one line for each result."""

    Options = TcpOptions

    def __init__(
        self,
        host: str | None,
        port: int | None,
        options: TcpOptions | None = None,
        format: str | None = None,
        measurement: str = DEFAULT_MEASUREMENT,
    ) -> None:
        options = options or TcpOptions()
        if options.listen or options.by_sender:
            raise UserError("a tcp sink connects to a server; listen and by_sender are for a source")
        super().__init__(_TcpWire(Address("tcp", host, port)), options, format, measurement)

    @classmethod
    def from_endpoint(cls, endpoint: Endpoint) -> Self:
        return cls(*endpoint.host_and_port, endpoint.options, endpoint.line_format, endpoint.measurement)
