"""Payload formats by name. A decoder turns bytes into Python values; fields and times are found later."""

import inspect
import re
from collections.abc import Callable
from typing import Any

import msgspec

from streamsmooth.errors import UserError
from streamsmooth.formats.messages.paths import UnusableError
from streamsmooth.registry import DECODERS, register

Parser = Callable[[bytes, str | None], Any]  # takes a payload and its topic

DEFAULT_DECODER = "json"
_LONGEST_BLANK = 256  # bytes; a device may send its whole buffer for an empty text, but more is a fault

_STRING_OR_NOT_FINITE = re.compile(
    rb'("(?:[^"\\]|\\.)*+"?)|-?(?:nan|inf(?:inity)?)', re.IGNORECASE | re.DOTALL
)

_decode_json = msgspec.json.Decoder().decode


@register("json")
def json_or_text(payload: bytes, topic: str | None = None) -> Any:
    """JSON, or else the payload's text, which may be a number."""
    try:
        return _json(payload)
    except ValueError:
        text = payload.removeprefix(b"\xef\xbb\xbf").strip(b"\0 \t\r\n")
    if not text and len(payload) > _LONGEST_BLANK:
        raise UnusableError("malformed", f"{len(payload):,} bytes of nothing but NULs or spaces")
    if not text.startswith((b"{", b"[", b'"')):
        return text.decode(errors="replace")
    try:  # devices write NaN and Infinity, which JSON lacks
        return _json(_STRING_OR_NOT_FINITE.sub(lambda match: match[1] or b"null", text))
    except ValueError as error:
        raise UnusableError("malformed", str(error)) from None


def _json(text: bytes) -> Any:
    try:
        return _decode_json(text)
    except msgspec.DecodeError as error:
        raise ValueError(str(error)) from None
    except RecursionError:
        raise UnusableError("too_deep", "the message is nested too deeply") from None


def parser_for(name: str, options: object) -> tuple[Parser, Any]:
    """The decoder of this name, which raises nothing but UnusableError, and its new instance if a class."""
    entry = DECODERS.find(name)
    if name == DEFAULT_DECODER:
        return json_or_text, None
    is_class = isinstance(entry.item, type)
    instance: Any = entry.item(**entry.settings) if is_class else None
    if hasattr(instance, "_take_options"):
        instance._take_options(options)
    decode = entry.item if instance is None else instance.decode
    settings = {} if is_class else entry.settings
    wants_topic = _wants_topic(decode, name)

    def parse(payload: bytes, topic: str | None) -> Any:
        try:
            return decode(payload, topic=topic, **settings) if wants_topic else decode(payload, **settings)
        except UnusableError:
            raise
        except Exception as error:  # one bad message must not stop every sensor
            raise UnusableError("malformed", f"{name}: {type(error).__name__}: {error!s:.200}") from None

    return parse, instance


def _wants_topic(decode: Callable[..., Any], name: str) -> bool:
    try:
        signature = inspect.signature(decode)
    except ValueError:  # a function written in C may not tell
        return False
    wanted = "topic" in signature.parameters
    try:
        signature.bind(b"", topic=None) if wanted else signature.bind(b"")
    except TypeError:
        raise UserError(f"the decoder {name} must take (payload) or (payload, topic)") from None
    return wanted
