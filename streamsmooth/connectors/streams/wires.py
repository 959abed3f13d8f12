"""What a serial cable and a TCP connection share: a byte stream that can break and come back."""

import contextlib
import logging
import os
from collections.abc import AsyncIterator, Sequence
from typing import Protocol, Self

import msgspec

from streamsmooth.connectors.backoff import Backoff
from streamsmooth.connectors.base import Connector, Sink
from streamsmooth.connectors.streams.lines import LineFeed, Piece
from streamsmooth.errors import UserError
from streamsmooth.formats.output.encoders import DEFAULT_MEASUREMENT
from streamsmooth.formats.output.writers import Writer, format_for
from streamsmooth.records import Result

log = logging.getLogger("streamsmooth")

_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 2.0  # seconds between attempts to reopen


class WireOptions(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    send: str | None = None  # a command written, with CR LF, each time a source opens
    wait: bool = False  # if the first attempt fails, keep trying
    reconnect: bool = True


class Wire(Protocol):
    """Each method raises OSError when the other end is not there."""

    name: str
    mid_stream: bool  # whether the other end talks even while nobody listens

    async def open(self) -> None: ...

    async def read(self) -> bytes:
        """Some bytes, as soon as there are any."""

    async def write(self, data: bytes) -> None: ...

    async def close(self) -> None: ...

    def remedy(self, error: OSError) -> str:
        """What a person can do about a failure to open."""


def explain(error: OSError) -> str:
    """The system's own words for an error, without the numbers that libraries add."""
    if error.errno is not None and error.errno > 0:
        return os.strerror(error.errno).lower()
    return error.strerror or str(error) or "no answer in time"


class LineEncoder:
    """Results as lines. A CSV's header goes before the first row, and again when `header_due` is set."""

    def __init__(self, format: str | None, measurement: str = DEFAULT_MEASUREMENT) -> None:
        self._writer = Writer(format_for("", format or "jsonl"), interleave=False, measurement=measurement)
        self.header_due = True

    def encode(self, results: Sequence[Result]) -> bytes:
        known = len(self._writer.left_out)
        rows = self._writer.rows(results)
        if not rows:
            return b""
        self._writer.fix_columns()
        if self._writer.left_out and not known:
            log.warning(
                "the CSV header has no column %r; --format jsonl keeps it", next(iter(self._writer.left_out))
            )
        header = self._writer.header() if self.header_due else b""
        self.header_due = False
        return header + rows


class _Wired(Connector):
    """Opens a wire, and opens it again after a loss."""

    def __init__(self, wire: Wire, options: WireOptions) -> None:
        self._wire, self._options = wire, options
        self._backoff = Backoff(_FIRST_PAUSE, _LONGEST_PAUSE)
        self._troubled = False
        self.connected = False

    async def __aenter__(self) -> Self:
        try:
            await self._open()
        except OSError as error:
            problem = f"cannot open {self._wire.name}: {explain(error)}"
            if not self._options.wait:
                remedy = self._wire.remedy(error)
                raise UserError(f"{problem}. {remedy} To wait for it, add wait=true to the URL") from None
            log.warning("%s; waiting for it", problem)
            self._troubled = True
        else:
            log.info("connected to %s", self._wire.name)
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self._wire.close()

    async def _open(self) -> None:
        try:
            await self._wire.open()
            if self._options.send is not None:
                await self._wire.write(f"{self._options.send}\r\n".encode())
        except BaseException:
            await self._wire.close()
            raise
        self.connected = True

    async def _reopen(self) -> None:
        while not self.connected:
            await self._backoff.pause()
            with contextlib.suppress(OSError):
                await self._open()

    def _working(self) -> None:
        """Data has passed. Opening alone proves little: a busy server accepts and hangs up."""
        if self._troubled:
            log.info("%s is back", self._wire.name)
        self._backoff.reset()
        self._troubled = False

    async def _lost(self, error: OSError) -> None:
        if not self._troubled:
            log.warning("lost %s (%s); waiting for it to return", self._wire.name, explain(error))
        self._troubled, self.connected = True, False
        await self._wire.close()


class WireFeed(_Wired, LineFeed):
    def __init__(self, wire: Wire, options: WireOptions) -> None:
        _Wired.__init__(self, wire, options)
        LineFeed.__init__(self)

    async def pieces(self) -> AsyncIterator[list[Piece]]:
        while True:
            await self._reopen()
            begins_line = not self._wire.mid_stream
            try:
                while True:
                    data = await self._wire.read()
                    self._working()
                    yield [Piece(data, begins_line=begins_line)]
                    begins_line = False
            except OSError as error:
                yield [Piece(b"")]
                if not self._options.reconnect:
                    return
                await self._lost(error)


class WireSink(_Wired, Sink):
    """Writes one line for each result. While the wire is away, writing waits."""

    def __init__(self, wire: Wire, options: WireOptions, format: str | None, measurement: str) -> None:
        if options.send is not None:
            raise UserError("send= starts an instrument, so it belongs in a source's URL, not a sink's")
        super().__init__(wire, options)
        self._encoder = LineEncoder(format, measurement)

    def preview(self, results: Sequence[Result]) -> list[tuple[str, bytes]]:
        return [("", self._encoder.encode(results))]

    async def write(self, results: Sequence[Result]) -> None:
        while data := self._encoder.encode(results):
            await self._reopen()
            try:
                await self._wire.write(data)
            except OSError as error:
                if not self._options.reconnect:
                    raise UserError(f"lost {self._wire.name}: {explain(error)}") from None
                await self._lost(error)
                self._encoder.header_due = True
            else:
                self._working()
                return
