"""The lines of a serial, TCP or UDP feed, as one pipeline reads them."""

import itertools
from collections import Counter
from collections.abc import AsyncIterator
from typing import NamedTuple, Self

import msgspec

from streamsmooth.connectors.base import Batch
from streamsmooth.connectors.endpoint import Endpoint
from streamsmooth.connectors.feeds import FedSource, Feed, Tap
from streamsmooth.formats.lines.decoder import LineDecoder, LineOptions
from streamsmooth.records import Input

_OPENING_BYTES = 2048  # of each connection, kept for a reader that comes later


class Piece(NamedTuple):
    """A datagram, or some bytes of a connection. Empty `data` ends the connection."""

    data: bytes
    host: str = ""
    connection: int = 0
    begins_line: bool = False  # known only of a connection's first bytes


class LineFeed(Feed[Piece]):
    """Keeps the opening of each connection, since a header is sent only there."""

    def __init__(self) -> None:
        self._openings: dict[int, list[Piece]] = {}
        self._opening_bytes: Counter[int] = Counter()

    def note(self, pieces: list[Piece]) -> None:
        for piece in pieces:
            if not piece.data:
                self._openings.pop(piece.connection, None)
                del self._opening_bytes[piece.connection]
            elif self._opening_bytes[piece.connection] < _OPENING_BYTES:
                self._openings.setdefault(piece.connection, []).append(piece)
                self._opening_bytes[piece.connection] += len(piece.data)

    def past(self) -> list[Piece]:
        return list(itertools.chain(*self._openings.values()))


class LineSource(FedSource[Piece]):
    """The readings in the lines of a feed."""

    flags = (LineOptions,)
    description = "a serial, TCP or UDP source"

    def __init__(self, feed: LineFeed) -> None:
        self._tap = Tap(feed)
        self._decoders: dict[int, LineDecoder] = {}

    def _sharing(self, address: str, endpoint: Endpoint) -> Self:
        if not endpoint.listening:
            options = msgspec.structs.asdict(endpoint.options)
            self.shared = address, options | {"by_sender": None}  # that one is each reader's own affair
            self._tap.address = address
        return self

    def _decoder_for(self, host: str) -> LineDecoder:
        raise NotImplementedError

    def _learn_headers(self) -> None:
        """The readings among them are from the past, and are passed over."""
        for piece in self._tap.past:
            self._decode(piece)
        for decoder in self._decoders.values():
            decoder.stop()
            decoder.start(mid_stream=True)

    async def __aiter__(self) -> AsyncIterator[Batch]:
        self._learn_headers()
        while (pieces := await self._tap.read()) is not None:
            if items := [item for piece in pieces for item in self._decode(piece)]:
                yield Batch(items)

    def _decode(self, piece: Piece) -> list[Input]:
        decoder = self._decoders.get(piece.connection)
        if not piece.data:
            return [] if decoder is None else self._decoders.pop(piece.connection).stop()
        if decoder is None:
            decoder = self._decoders[piece.connection] = self._decoder_for(piece.host)
            decoder.start(mid_stream=not piece.begins_line)
        return decoder.feed(piece.data)
