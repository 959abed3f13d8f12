"""Where a broker is, and how to talk to it."""

import os
import re
import ssl
from dataclasses import dataclass, field
from typing import Annotated, Literal
from urllib.parse import unquote, urlsplit

from msgspec.structs import asdict

from streamsmooth.connectors import tls
from streamsmooth.errors import UserError
from streamsmooth.values.options import about

DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_ENCRYPTED = ("mqtts", "wss")
_NOT_OF_CONNECTING = ("retain", "refused", "max_rate", "username", "password")  # `Broker` has the login
_MAX_NAME_BYTES = 65_000  # a string in a packet has at most 65,535, and a client id is given a suffix


class MqttOptions(tls.TlsOptions, frozen=True, kw_only=True):
    """Settings of one connection."""

    username: Annotated[str | None, about("User name; else $STREAMSMOOTH_USERNAME.")] = None
    password: Annotated[
        str | None, about("Password. Other users can see a flag: prefer $STREAMSMOOTH_PASSWORD.", secret=True)
    ] = None
    protocol: Annotated[Literal["auto", "5", "3.1.1"], about("MQTT version; auto tries 5, then 3.1.1.")] = (
        "auto"
    )
    qos: Annotated[int, about("Quality of service, 0 or 1.", ge=0, le=1, listening=False)] = 1
    retain: Annotated[bool, about("Publish outputs as retained messages.", listening=False)] = False
    refused: Annotated[
        Literal["stop", "drop"], about("What to do when the server refuses an output.", listening=False)
    ] = "stop"
    max_rate: Annotated[
        float | None, about("The most messages a second to publish.", "RATE", listening=False)
    ] = None
    client_id: Annotated[
        str | None,
        about("Client identifier. Publishing adds -out, unless it is in the sink's URL.", listening=False),
    ] = None
    keepalive: Annotated[int, about("Keep-alive interval in seconds.", "SECONDS", ge=1, le=65535)] = 30
    connect_timeout: Annotated[
        float, about("Seconds to wait for a broker's answer before trying again.", "SECONDS", gt=0, le=3600)
    ] = 5.0
    websocket_path: Annotated[str, about("HTTP path for ws and wss.", "PATH", pattern=r"^/[^\s#]*$")] = (
        "/mqtt"
    )
    alpn: Annotated[
        str | None,
        about("Protocol name to offer in TLS, such as x-amzn-mqtt-ca."),
    ] = None

    def __post_init__(self) -> None:
        if self.max_rate is not None and not self.max_rate > 0:
            raise UserError(f"max_rate must be above 0 messages a second, not {self.max_rate}")

    def __repr__(self) -> str:
        return "MqttOptions(...)"  # it holds a password


@dataclass(frozen=True)
class Broker:
    """A broker's address and login. As text it is the address alone."""

    scheme: str
    host: str
    port: int
    options: MqttOptions
    username: str | None = field(repr=False)
    password: str | None = field(repr=False)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}"

    @property
    def server(self) -> str:
        """The same for each way to write one broker's address."""
        return f"{'localhost' if self.host in ('127.0.0.1', '::1') else self.host}:{self.port}"

    @property
    def manner(self) -> object:
        """Equal for two that connect to one server in the same way."""
        options = {key: value for key, value in asdict(self.options).items() if key not in _NOT_OF_CONNECTING}
        return self.scheme, self.username, self.password, options

    def tls_context(self) -> ssl.SSLContext | None:
        options = self.options
        if self.scheme not in _ENCRYPTED:
            return None
        context = tls.tls_context(options, self)
        if options.alpn:
            if not re.fullmatch("[!-~]{1,255}", options.alpn):
                raise UserError(f"alpn is one protocol name, such as mqtt, not {options.alpn!r}")
            context.set_alpn_protocols([options.alpn])
        return context


def idle_tls_flags(scheme: str) -> dict[str, str]:
    needed = "mqtts:// or wss://"
    return {} if scheme in _ENCRYPTED else tls.idle_tls_flags(needed) | {"alpn": needed}


def _or_environment(given: str | None, variable: str) -> str | None:
    """Empty text says that this broker gets none."""
    return (os.environ.get(variable) if given is None else given) or None


def parse_url(url: str, options: MqttOptions | None = None) -> tuple[Broker, str]:
    """The broker and the topic in mqtt://user:password@host:port/topic. No message repeats the URL."""
    options = options or MqttOptions()
    match = re.fullmatch(r"(\w+)://(?:([^/]*)@)?([^/]*)/?(.*)", url, re.DOTALL)
    if not match or match[1].lower() not in DEFAULT_PORTS:
        raise UserError("a broker's address starts with mqtt://, mqtts://, ws:// or wss://")
    scheme, login, place, topic = match[1].lower(), match[2], match[3], match[4]
    try:
        address = urlsplit(f"//{place}")
        host, port = address.hostname, address.port
        valid = host and host.encode("idna") and port != 0 and address.netloc == place
    except ValueError:
        valid = False
    if not valid or not host:
        raise UserError(
            f"the {scheme}:// address needs a host, and a port from 1 to 65535 if any, as in "
            f"{scheme}://localhost:{DEFAULT_PORTS[scheme]}/topic; in a password, write / as %2F"
        )
    user, _, secret = map(unquote, (login or "").partition(":"))
    username = user or _or_environment(options.username, "STREAMSMOOTH_USERNAME")
    password = secret or _or_environment(options.password, "STREAMSMOOTH_PASSWORD")
    if (secret or options.password) and not username:
        raise UserError("a password needs a user name: set username")
    for name, text in (("username", username), ("password", password), ("client_id", options.client_id)):
        if text and (
            len(text.encode(errors="replace")) > _MAX_NAME_BYTES
            or (name != "password" and not text.isprintable())
        ):
            raise UserError(f"{name} must be printable text of at most {_MAX_NAME_BYTES:,} bytes")
    return Broker(scheme, host, port or DEFAULT_PORTS[scheme], options, username, password), topic
