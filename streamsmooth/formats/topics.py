"""MQTT topic filters, and the templates that name output topics."""

import functools
import re
from collections.abc import Iterable
from urllib.parse import quote

from streamsmooth.errors import UserError

MAX_TOPIC_BYTES = 65535
MAX_TOPIC_LEVELS = 200  # Mosquitto disconnects a client that goes deeper

_PLACEHOLDER = re.compile(r"\{(topic|key|field)\}")
_NONCHARACTERS = "".join(chr(plane << 16 | low) for plane in range(17) for low in (0xFFFE, 0xFFFF))
_FORBIDDEN = "\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef" + _NONCHARACTERS
_NOT_IN_FILTER = re.compile(f"[{_FORBIDDEN}]")
_NOT_IN_TOPIC = re.compile(f"[+#{_FORBIDDEN}]")
_NOT_IN_NAME = re.compile(rf"^\$|[+#%{_FORBIDDEN}]")
_NOT_IN_LEVEL = re.compile(rf"^\$|[+#%/{_FORBIDDEN}]")


def _percent(match: re.Match[str]) -> str:
    return quote(match[0], safe="", errors="surrogatepass")


def _is_plain(topic: str) -> bool:
    return topic.isprintable() and "+" not in topic and "#" not in topic and topic[0] != "$"


def publishable(topic: str) -> bool:
    if len(topic) < MAX_TOPIC_LEVELS:
        return bool(topic)
    return len(topic.encode()) <= MAX_TOPIC_BYTES and topic.count("/") < MAX_TOPIC_LEVELS


def check_topic(topic: str, purpose: str) -> None:
    if _NOT_IN_TOPIC.search(topic) or not publishable(topic):
        raise UserError(
            f"{purpose} {topic!r} cannot be published to: give a topic without + and #, "
            f"of at most {MAX_TOPIC_LEVELS} levels"
        )


def without_share(subscription: str) -> str:
    """The topic filter itself, where a subscription is written $share/GROUP/FILTER or $queue/FILTER."""
    return re.sub(r"^\$(?:share/[^/]+|queue)/", "", subscription)


@functools.lru_cache(maxsize=64)
def as_rewritten(topics: re.Pattern[str]) -> re.Pattern[str]:
    """The same topics, also as RabbitMQ delivers them: it turns each dot into a slash."""
    return re.compile(
        re.sub(r"\\.", lambda m: "[./]" if m[0] == r"\." else m[0], topics.pattern), topics.flags
    )


def subscription_pattern(subscription: str) -> re.Pattern[str]:
    """The topics that a subscription covers. Raises UserError if it is not a valid one."""
    if not subscription:
        raise UserError("an MQTT source needs a topic after the host, such as mqtt://localhost/sensors/#")
    levels = without_share(subscription).split("/")
    open_ended = levels[-1] == "#"
    fixed = levels[:-1] if open_ended else levels
    if _NOT_IN_FILTER.search(subscription) or any(
        "#" in level or ("+" in level and level != "+") for level in fixed
    ):
        raise UserError(
            f"{subscription!r} is not a topic filter: + stands for one whole level, and # only for the last"
        )
    pattern = "/".join("[^/]*" if level == "+" else re.escape(level) for level in fixed)
    if open_ended:
        pattern += "(?:/.*)?" if fixed else ".*"
    return re.compile(pattern, re.DOTALL)


def any_of(patterns: Iterable[re.Pattern[str]]) -> re.Pattern[str] | None:
    either = "|".join(pattern.pattern for pattern in patterns)
    return re.compile(either, re.DOTALL) if either else None


class TopicTemplate:
    """A topic with {topic}, {key} and {field} in it. What fills them in stays plain text."""

    def __init__(self, text: str) -> None:
        if not text:
            raise UserError(
                "an MQTT sink needs a topic after the host, such as mqtt://localhost/smooth/{topic}"
            )
        parts = _PLACEHOLDER.split(text)
        if any("{" in part or "}" in part for part in parts[::2]):
            raise UserError(f"the topic {text!r} may only have {{topic}}, {{key}} and {{field}} in braces")
        check_topic(text, "the topic")
        self.text = text
        self._names = frozenset(parts[1::2])
        self._has_both = {"topic", "key"} <= self._names
        self._around_topic = parts[::2] if parts[1::2] == ["topic"] else None
        self.by_field = "field" in self._names
        # Up to its last placeholder, each takes the shortest text that fits and keeps it: no backtracking.
        literals = [re.escape(part) for part in parts[::2]]
        pattern = literals[0] + "".join(f"(?>.*?{literal})" for literal in literals[1:-1])
        self.pattern = re.compile(pattern + (f".*{literals[-1]}" if self._names else ""), re.DOTALL)

    def names_sensor(self, topic: str | None, key: str | None) -> bool:
        """Whether it gives this sensor a topic to itself."""
        return key is None or "key" in self._names or ("topic" in self._names and topic in (None, key))

    def fill(self, topic: str | None, key: str | None, field: str = "") -> str:
        """A record that came from no topic has its key in place of one, and `value` if it has neither."""
        if self._around_topic and topic and _is_plain(topic):  # the usual case, with nothing to escape
            return topic.join(self._around_topic)
        names = {}
        if key and topic and self._has_both and key.startswith(f"{topic}/"):
            key = key[len(topic) + 1 :]  # a key made of payload fields begins with the topic
        if "key" in self._names or topic is None:
            names["key"] = _NOT_IN_NAME.sub(_percent, key or "value")
        if topic is None:
            names["topic"] = names["key"]
        else:
            names["topic"] = "%24" + topic[1:] if topic[:1] == "$" else _NOT_IN_TOPIC.sub(_percent, topic)
        if self.by_field:
            names["field"] = _NOT_IN_LEVEL.sub(_percent, field)
        return self.text.format_map(names)
