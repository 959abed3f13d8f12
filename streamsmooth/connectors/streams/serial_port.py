"""An instrument on a serial cable, as a source or a sink."""

import asyncio
import errno
import os
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal, Self, TypeVar

from streamsmooth.connectors.endpoint import Endpoint
from streamsmooth.connectors.streams.lines import LineSource
from streamsmooth.connectors.streams.wires import WireFeed, WireOptions, WireSink
from streamsmooth.errors import UserError, import_extra
from streamsmooth.formats.lines.decoder import LineDecoder, LineOptions
from streamsmooth.formats.messages.payloads import PayloadOptions
from streamsmooth.formats.output.encoders import DEFAULT_MEASUREMENT
from streamsmooth.registry import register

Returned = TypeVar("Returned")

_MAX_BAUD = 100_000_000


class SerialOptions(WireOptions, frozen=True, kw_only=True):
    """The query of a `serial://` URL."""

    baud: int = 9600
    framing: str = "8N1"
    flow: Literal["none", "rtscts", "xonxoff"] = "none"

    def __post_init__(self) -> None:
        port_settings(self.baud, self.framing)


def port_settings(baud: int, framing: str) -> dict[str, Any]:
    """Checked, and under pyserial's names."""
    if not 1 <= baud <= _MAX_BAUD:
        raise UserError(f"baud must be from 1 to {_MAX_BAUD}, such as 9600 or 115200, not {baud}")
    if not re.fullmatch("[5-8][NEOMS][12]", framing.upper()):
        raise UserError(f"framing is data bits, parity and stop bits, like 8N1 or 7E1, not {framing!r}")
    bits, parity, stop = list(framing.upper())
    return {"baudrate": baud, "bytesize": int(bits), "parity": parity, "stopbits": int(stop)}


class _SerialWire:
    """pyserial blocks, so one thread makes every call: closing can then never overtake a read."""

    mid_stream = True

    def __init__(self, device: str, options: SerialOptions) -> None:
        if not device:
            raise UserError("the URL names no serial port. Write serial:///dev/ttyUSB0 or serial://COM3")
        self.name = device
        self._port: Any = import_extra("serial", "serial").Serial(
            **port_settings(options.baud, options.framing),
            rtscts=options.flow == "rtscts",
            xonxoff=options.flow == "xonxoff",
            timeout=0.5,
            exclusive=True,  # two readers would each get half of every line
        )
        self._port.port = device
        self._thread = ThreadPoolExecutor(1, "serial")

    async def _call(self, function: Callable[..., Returned], *arguments: object) -> Returned:
        return await asyncio.get_running_loop().run_in_executor(self._thread, function, *arguments)

    async def open(self) -> None:
        try:
            await self._call(self._port.open)
        except OSError as error:
            if error.errno is None and "configure" in str(error):
                raise OSError("it is not a serial port") from error
            raise
        except Exception as error:  # a driver refuses settings with ValueError or termios.error
            raise OSError(f"it does not take these settings ({error})") from error

    async def read(self) -> bytes:
        while not (data := await self._call(self._read_waiting)):
            pass
        return data

    def _read_waiting(self) -> bytes:
        try:
            return bytes(self._port.read(self._port.in_waiting or 1))
        except OSError as error:
            raise OSError("unplugged") from error

    async def write(self, data: bytes) -> None:
        await self._call(self._port.write, data)

    async def close(self) -> None:
        if self._port.is_open:
            self._port.cancel_read()
            self._port.cancel_write()
        await self._call(self._port.close)

    def remedy(self, error: OSError) -> str:
        if error.errno == errno.EACCES:
            return "On Linux, add your user to the dialout group and log in again."
        if error.errno in (errno.EAGAIN, errno.EBUSY):
            return "Close the other program that has it open, such as a serial monitor."
        ports = sorted(port.device for port in import_extra("serial.tools.list_ports", "serial").comports())
        return f"The serial ports here are {', '.join(ports)}." if ports else "No serial port is plugged in."


@register("serial")
class SerialSource(LineSource):
    """Reads an instrument's lines, and carries on when it is plugged in again."""

    Options = SerialOptions

    def __init__(
        self,
        device: str,
        options: SerialOptions | None = None,
        lines: LineOptions | None = None,
        payloads: PayloadOptions | None = None,
    ) -> None:
        options = options or SerialOptions()
        super().__init__(WireFeed(_SerialWire(device, options), options))
        self._decoder = LineDecoder(lines, payloads)

    @classmethod
    def from_endpoint(cls, endpoint: Endpoint) -> Self:
        source = cls(endpoint.address, endpoint.options, endpoint.read(LineOptions), endpoint.payload)
        return source._sharing(f"serial://{os.path.abspath(endpoint.address)}", endpoint)

    def _decoder_for(self, host: str) -> LineDecoder:
        return self._decoder


@register("serial")
class SerialSink(WireSink):
    """Writes one line for each result to a serial port."""

    Options = SerialOptions

    def __init__(
        self,
        device: str,
        options: SerialOptions | None = None,
        format: str | None = None,
        measurement: str = DEFAULT_MEASUREMENT,
    ) -> None:
        options = options or SerialOptions()
        super().__init__(_SerialWire(device, options), options, format, measurement)

    @classmethod
    def from_endpoint(cls, endpoint: Endpoint) -> Self:
        return cls(endpoint.address, endpoint.options, endpoint.line_format, endpoint.measurement)
