"""What a gateway needs of a source so that several pipelines can use one session at its server.

The gateway opens one such source as the *link*, and takes undecoded messages from it. Each pipeline's own
source stays closed, and decodes them.
"""

import zlib
from collections.abc import Callable
from typing import Any, NamedTuple, Self

from streamsmooth.connectors.base import Batch, Source


class SessionKey(NamedTuple):
    """Equal for sources that can share a session."""

    place: str  # what is read, where and as whom; it is stored, so it holds no secret
    options: object  # how the connection is made; equal ones have the same repr in every run
    is_named: bool  # the user has named the session, so there is only one at this place
    is_solitary: bool  # the server divides the messages among its sessions, so each pipeline needs its own

    @property
    def mark(self) -> int:
        """Tells its options from others, and is too short to give away a password among them."""
        return zlib.crc32(repr(self.options).encode(errors="replace")) & 0xFFFF


class Arrival(NamedTuple):
    """Messages that came together, with what a `Batch` of them would carry."""

    messages: list[Any]
    size: int  # bytes
    acknowledge: Callable[[], None] | None
    receipts: bytes
    replaces: bool  # whether the receipts are a whole resume point
    urgent: bool


class SessionSource(Source):
    session_key: SessionKey | None = None  # without one, it is read like any other source

    # As the link:

    def serve(self, source: Self) -> None:
        """From now on, read messages in a way that suits this source too."""
        raise NotImplementedError

    def announce(self) -> None:
        """Log, for the caller's pipeline, that it is subscribed, as soon as that is so."""
        raise NotImplementedError

    def ask_for_replay(self) -> None:
        """Have the server send again what it gives a new session. Only those who expect that will use it."""
        raise NotImplementedError

    async def take_messages(self, unless: Callable[[], object]) -> Arrival | None:
        """The next messages, or None as soon as another caller's taking has made `unless` true."""
        raise NotImplementedError

    # As a pipeline's source:

    def expect_replay(self) -> None:
        """This pipeline has not had what the session was given at its beginning."""
        raise NotImplementedError

    def decode_messages(self, messages: list[Any]) -> Batch:
        """Their items, and the changes to the source's memory."""
        raise NotImplementedError

    def pack_messages(self, messages: list[Any]) -> bytes:
        """For the disk. It may be called in any thread."""
        raise NotImplementedError

    def unpack_messages(self, data: bytes) -> list[Any]:
        raise NotImplementedError
