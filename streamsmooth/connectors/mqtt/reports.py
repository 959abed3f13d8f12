"""What a gateway says about itself over MQTT: its status, and dead letters."""

import bisect
import functools
import re
import time
from typing import Annotated

import msgspec

from streamsmooth.connectors.base import Connector, Reporter
from streamsmooth.connectors.mqtt.packet_reader import CutPayload
from streamsmooth.connectors.mqtt.publisher import Publisher
from streamsmooth.formats.topics import check_topic
from streamsmooth.records import Unusable
from streamsmooth.values.options import about
from streamsmooth.values.warning_limiter import WarningLimiter

MAX_DEAD_LETTER_BYTES = 4096
_TOPIC_KEPT = 200  # characters, however short a letter has to be: it is of no use without its topic


class ReportOptions(msgspec.Struct, frozen=True, kw_only=True):
    status: Annotated[str | None, about("A topic that says online or offline.", "TOPIC", listening=False)] = (
        None
    )
    dead_letter: Annotated[str | None, about("A topic for unusable messages.", "TOPIC", listening=False)] = (
        None
    )


def reporter(options: ReportOptions, publisher: Publisher, connection: Connector) -> Reporter:
    """`connection` opens and closes `publisher`."""
    topics = [
        re.compile(re.escape(each)) for each in (options.status, options.dead_letter) if each is not None
    ]
    reject = None if options.dead_letter is None else DeadLetters(publisher, options.dead_letter)
    return Reporter(connection, topics, reject)


class DeadLetters:
    """Publishes each unusable message, with the reason. It never holds up the usable ones."""

    def __init__(self, publisher: Publisher, topic: str) -> None:
        check_topic(topic, "dead_letter")
        self._publisher, self._topic = publisher, topic
        self._warnings = WarningLimiter(time.monotonic)

    def __call__(self, item: Unusable) -> None:
        if self._publisher.congested:
            self._warnings.warn("full", "dead letters are being left out: the broker is not keeping up")
            return
        shorten = functools.partial(_shortened_letter, item)
        self._publisher.submit(
            self._topic, _letter(item, MAX_DEAD_LETTER_BYTES), is_output=False, shorten=shorten
        )


def _letter(item: Unusable, kept: int) -> bytes:
    """With at most `kept` bytes of the payload, and as many characters of the other texts."""
    letter = {
        "reason": item.reason,
        "detail": item.detail[:kept].encode(errors="backslashreplace").decode(),
        "topic": item.topic and item.topic[: max(kept, _TOPIC_KEPT)],
        "payload": item.payload[:kept].decode(errors="backslashreplace"),
        "bytes": item.payload.size if isinstance(item.payload, CutPayload) else len(item.payload),
    }
    return msgspec.json.encode(letter)


def _shortened_letter(item: Unusable, room: int) -> bytes | None:
    """The fullest letter of at most `room` bytes, if there is one."""
    kept = bisect.bisect_right(range(MAX_DEAD_LETTER_BYTES), room, key=lambda kept: len(_letter(item, kept)))
    letter = _letter(item, max(kept - 1, 0))
    return letter if len(letter) <= room else None
