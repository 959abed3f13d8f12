"""Home Assistant's MQTT discovery: a retained message that announces each output as a sensor."""

import hashlib
import re

import msgspec

from streamsmooth import __version__


def discovery(
    prefix: str, device: str, column: str, state_topic: str, *, bare: bool, status_topic: str | None
) -> tuple[str, bytes]:
    """The topic and payload that announce `column` of `device`, as published on `state_topic`."""
    unique_id = _identifier(f"{device} {column}", state_topic, device, column)
    config = {
        "name": column,
        "unique_id": unique_id,
        "state_topic": state_topic,
        "value_template": "{{ value_json }}" if bare else _lookup(column),
        "state_class": "measurement",
        "device": {"identifiers": [_identifier(device, device)], "name": f"{device} smoothed".strip()},
        "origin": {"name": "streamsmooth", "sw_version": __version__},
    }
    if status_topic is not None:
        config["availability_topic"] = status_topic
    return f"{prefix}/sensor/{unique_id}/config", msgspec.json.encode(config)


def _identifier(label: str, *identity: str) -> str:
    """Only [a-zA-Z0-9_-] is allowed, so a hash keeps apart the names that differ in other characters."""
    digest = hashlib.sha256(msgspec.json.encode(identity)).hexdigest()[:12]
    return "_".join(["streamsmooth", *re.findall("[a-zA-Z0-9]+", label[:64]), digest])


def _lookup(column: str) -> str:
    """A template for one field, whose name is escaped so that it cannot be taken for template code.

    It renders as None (state unknown) for null, and as nothing (state kept) for an absent field.
    """
    name = re.sub("[^a-zA-Z0-9_ .-]", lambda match: f"\\U{ord(match[0]):08x}", column)
    return f"{{{{ value_json.get('{name}', '') }}}}"
