"""What a subscriber remembers so as to know a message that comes again. It does no I/O.

A broker sends a message twice in two ways. It resends one whose acknowledgement it lacks, with the same
packet id and the DUP flag: a *receipt* (packet id and checksum) knows that copy. And it *replays* each
topic's retained message on every subscription: the checksum of the topic's latest message knows that one.
"""

import enum
import struct
from zlib import crc32

from streamsmooth.connectors.mqtt.packet_reader import COPY, DUP, RETAIN, Delivery

MAX_TOPICS = 250_000  # beyond this the memory of topics starts over
_JUST_FREED = 100  # packet ids that may have been in use when a message was sent, but not when it is taken

# The journal is `_START` and then records of kind, packet id, topic checksum and message checksum.
_START = b"\0\0ledger 2"  # no packet id is 0, so no journal of the first format begins like this
_RECORD = struct.Struct("<BHII")
_FIRST_FORMAT = struct.Struct("<HI")  # receipts and nothing else
_LATEST, _REPLAYED = 1, 2  # kinds of message, as flags; one with a packet id is a receipt too
_CONNECTED, _SETTLED, _CLEARED, _COMPLETE = 4, 5, 6, 7
_SHORT_JOURNAL = 1 << 18  # bytes that are not worth compacting
_GROWTH = 4  # a journal this many times as long as its snapshot is replaced by a new one


class Verdict(enum.Enum):
    NEW = enum.auto()
    SEEN = enum.auto()
    AGE_UNKNOWN = enum.auto()  # retained, and possibly older than the subscription


class Phase(enum.Enum):
    """When a message came, which decides what its RETAIN flag means."""

    BACKLOG = enum.auto()  # before subscribing; some brokers leave the flag on what they have queued
    SUBSCRIBED = enum.auto()
    SUBSCRIBED_EARLY = enum.auto()  # with a backlog possibly still to come, which a replay must not overtake
    SUBSCRIBED_AGAIN = enum.auto()  # for a newcomer's sake, on a connection that has missed nothing


class Ledger:
    """Changes are recorded in a journal once `load` has been called."""

    def __init__(self, subscription: str) -> None:
        self.reuses_ids = True  # unless the latest packet id was far above those that were free
        self._subscription = crc32(subscription.encode())
        self._open: list[int] = []  # receipts of this connection, oldest first, as packet id << 32 | checksum
        self._doubtful: dict[int, int] = {}  # of earlier connections: their messages may yet come again
        self._latest: dict[int, int] = {}  # by topic
        self._replayed: dict[int, int] = {}
        self._first_format: set[int] = set()  # checksums, which say what was seen but not on which topic
        self._complete = False  # whether every message retained before the session began has been seen
        self._resending = False
        self._low_ids = 0  # up to here, a broker that takes the lowest free id may give one to a new message
        self._journal: list[bytes] | None = None
        self._room = -1  # bytes that may be added before the next snapshot

    @property
    def has_doubts(self) -> bool:
        return bool(self._doubtful)

    @property
    def unsaved(self) -> bool:
        return bool(self._journal)

    def load(self, journal: bytes) -> None:
        if journal.startswith(_START):
            for record in _RECORD.iter_unpack(_whole(journal[len(_START) :], _RECORD)):
                self._apply(*record)
        else:
            receipts = list(_FIRST_FORMAT.iter_unpack(_whole(journal, _FIRST_FORMAT)))
            self._doubtful = dict(receipts)
            self._first_format = {checksum for _, checksum in receipts}
        self._journal = []

    def take_journal(self) -> tuple[bytes, bool]:
        """What to save, and whether it replaces all that was saved before instead of following it."""
        if not self._journal:
            return b"", False
        records, self._journal = b"".join(self._journal), []
        self._room -= len(records)
        if self._room >= 0:
            return records, False
        snapshot = self._snapshot()
        self._room = max(_SHORT_JOURNAL, _GROWTH * len(snapshot))
        return snapshot, True

    def connected(self, resumed: bool) -> None:
        self._resending = False
        self._record(_CONNECTED)
        self._low_ids = len(self._doubtful) + 1
        if not resumed:
            self._record(_CLEARED)
            self._record(_COMPLETE, checksum=False)

    def settled(self, count: int) -> None:
        """The acknowledgements of this connection's `count` oldest open receipts have arrived."""
        self._record(_SETTLED, checksum=count)

    def resends_are_over(self) -> None:
        """What has not come again by now never will: its acknowledgement had arrived."""
        self._record(_CLEARED)

    def replay_is_over(self) -> bool:
        """From now on, a retained message on a new topic was published during the session. Is that news?"""
        if self._complete:
            return False
        self._record(_COMPLETE, topic=self._subscription, checksum=True)
        return True

    def take(self, deliveries: list[Delivery], phase: Phase) -> dict[int, Verdict]:
        """Note these messages, and return the verdicts that are not NEW, by position."""
        verdicts: dict[int, Verdict] = {}
        latest, journal, pack = self._latest, self._journal, _RECORD.pack
        if len(latest) > MAX_TOPICS:
            latest.clear()
            self._replayed.clear()
            self._complete, self._room = False, -1
        if first_id := deliveries[0][2]:
            self.reuses_ids = first_id <= len(self._open) + _JUST_FREED
        for position, (name, payload, packet_id, flags) in enumerate(deliveries):
            topic, kind = crc32(name.encode()), _LATEST
            checksum = crc32(payload, topic)
            if flags & (DUP | RETAIN) or self._doubtful:
                verdict, kind = self._judge(topic, checksum, packet_id, flags, phase)
                if verdict is not Verdict.NEW:
                    verdicts[position] = verdict
                self._apply(kind, packet_id, topic, checksum)
            else:  # as `_apply` would, but quicker
                latest[topic] = checksum
                if packet_id:
                    self._open.append(packet_id << 32 | checksum)
            if journal is not None:
                journal.append(pack(kind, packet_id, topic, checksum))
        return verdicts

    def _judge(
        self, topic: int, checksum: int, packet_id: int, flags: int, phase: Phase
    ) -> tuple[Verdict, int]:
        if flags & COPY:
            return Verdict.SEEN, 0
        has_receipt = self._doubtful.get(packet_id) == checksum
        if packet_id and flags & DUP:
            self._resending = True
            if has_receipt:
                return Verdict.SEEN, 0
        elif has_receipt and packet_id > self._low_ids and not self._resending:
            return Verdict.SEEN, 0  # aedes resends without the flag
        elif packet_id and self._doubtful and not flags & RETAIN:
            self.resends_are_over()  # they come before anything new
        # Among resent messages there may be the rest of an earlier connection's replay.
        if not flags & RETAIN or (phase is Phase.BACKLOG and not self._resending):
            return Verdict.NEW, _LATEST
        if phase is Phase.SUBSCRIBED_AGAIN or checksum in (
            self._latest.get(topic),
            self._replayed.get(topic),
        ):
            return Verdict.SEEN, _REPLAYED
        if packet_id and phase is Phase.SUBSCRIBED_EARLY:
            return Verdict.SEEN, 0  # at QoS 1 it was queued as well, and comes in its turn
        if topic in self._latest or self._complete:
            return Verdict.NEW, _LATEST | _REPLAYED
        return Verdict.SEEN if checksum in self._first_format else Verdict.AGE_UNKNOWN, _LATEST | _REPLAYED

    def _record(self, kind: int, topic: int = 0, checksum: int = 0) -> None:
        self._apply(kind, 0, topic, checksum)
        if self._journal is not None:
            self._journal.append(_RECORD.pack(kind, 0, topic, checksum))

    def _apply(self, kind: int, packet_id: int, topic: int, checksum: int) -> None:
        if kind == _CONNECTED:
            self._doubtful.update(divmod(receipt, 1 << 32) for receipt in self._open)
            self._open.clear()
        elif kind == _SETTLED:
            del self._open[:checksum]
        elif kind == _CLEARED:
            self._doubtful.clear()
        elif kind == _COMPLETE:
            self._complete = bool(checksum) and topic == self._subscription
        else:
            if kind & _LATEST:
                self._latest[topic] = checksum
            if kind & _REPLAYED:
                self._replayed[topic] = checksum
            if packet_id:
                self._doubtful.pop(packet_id, None)
                self._open.append(packet_id << 32 | checksum)

    def _snapshot(self) -> bytes:
        pack, snapshot = _RECORD.pack, bytearray(_START)
        for kind, checksums in ((_LATEST, self._latest), (_REPLAYED, self._replayed)):
            for topic, checksum in checksums.items():
                snapshot += pack(kind, 0, topic, checksum)
        snapshot += b"".join(
            pack(0, packet_id, 0, checksum) for packet_id, checksum in self._doubtful.items()
        )
        snapshot += pack(_CONNECTED, 0, 0, 0)
        snapshot += b"".join(pack(0, receipt >> 32, 0, receipt & 0xFFFFFFFF) for receipt in self._open)
        return bytes(snapshot + pack(_COMPLETE, 0, self._subscription, self._complete))


def _whole(data: bytes, record: struct.Struct) -> bytes:
    return data[: len(data) - len(data) % record.size]
