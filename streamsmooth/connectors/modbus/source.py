"""Polling the registers of the devices at one address or on one serial line."""

import logging
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Self

from streamsmooth.connectors.endpoint import Endpoint
from streamsmooth.connectors.modbus.line import FailureError, Line, NotOfferedError, SerialLine, TcpLine
from streamsmooth.connectors.modbus.registers import (
    Register,
    Request,
    parse_devices,
    parse_register,
    requests_for,
)
from streamsmooth.connectors.polling import LineDownError, Poller, PollingSource, PollOptions
from streamsmooth.errors import UserError
from streamsmooth.formats.messages.options import PayloadOptions
from streamsmooth.records import Input, Record
from streamsmooth.registry import register
from streamsmooth.values.names import best_matches, by_path
from streamsmooth.values.options import about, options_of
from streamsmooth.values.text import listed

logger = logging.getLogger("streamsmooth")

_USUAL_PORT = 502
_SERIAL_PORT = re.compile(r"/.+|COM\d+", re.IGNORECASE)
_OLD_NUMBERS = {"holding": range(40001, 50000), "input": range(30001, 40000), "discrete": range(10001, 20000)}


class RegisterOptions(PollOptions, frozen=True, kw_only=True):
    register: Annotated[
        tuple[str, ...] | Mapping[str, str],
        about("A value to read, as in power=holding:40:float32. Addresses count from 0.", "NAME=PLACE"),
    ] = ()


class ModbusOptions(RegisterOptions, frozen=True, kw_only=True):
    """The query of a `modbus://` URL."""

    device: tuple[str, ...] = ("1",)
    baud: int = 9600
    framing: str = "8N1"
    answer_timeout: Annotated[float, about("Time to wait for a device.", "SECONDS", gt=0, le=3600)] = 1.0


@register("modbus")
class ModbusSource(PollingSource):
    """Each device is a sensor, whose key is the host or the port's name, a slash and its number."""

    Options = ModbusOptions
    flags = (RegisterOptions,)
    description = "a Modbus source"

    def __init__(self, endpoint: Endpoint) -> None:
        options: ModbusOptions = endpoint.options
        line, place = _line_to(endpoint)
        numbers = parse_devices(",".join(options.device))
        if isinstance(line, SerialLine) and 0 in numbers:
            raise UserError("on a serial line, device 0 means all devices, and none of them answers it")
        given = options.register
        texts = (
            [f"{name}={place}" for name, place in by_path(given).items()]
            if isinstance(given, Mapping)
            else given
        )
        by_device = _by_device([parse_register(text) for text in texts], numbers)
        wanted = _wanted_names(endpoint.payload, by_device.values())
        chosen = {
            number: [each for each in registers if each.name in wanted]
            for number, registers in by_device.items()
        }
        asked = [
            (number, each.name, each.table, each.address, each.layout.format, each.swapped)
            for number, registers in chosen.items()
            for each in registers
        ]
        question = place, line.shared, options.answer_timeout, options.poll, *asked
        super().__init__(_Devices(line, place, chosen, options.poll), question, listening=endpoint.listening)
        self.shared = line.shared or self.shared  # those who ask other things still take turns on one line

    def _read(self, device: str, answer: Mapping[str, float | None]) -> Sequence[Input]:
        return [Record(dict(answer), key=device)]


class _Devices(Poller):
    """An answer is the values of one device's registers."""

    def __init__(self, line: Line, place: str, chosen: Mapping[int, Sequence[Register]], poll: float) -> None:
        self._line = line
        self._numbers: dict[str, int] = {}  # these three by key
        self._names: dict[str, list[str]] = {}
        self._requests: dict[str, list[Request]] = {}
        for number, registers in chosen.items():
            if registers:
                key = f"{place}/{number}"
                self._numbers[key], self._requests[key] = number, requests_for(registers)
                self._names[key] = [each.name for each in registers]
        self._reported: set[tuple[str, str]] = set()  # the key, and what it refused
        super().__init__(list(self._numbers), poll, line.longest_read)

    async def __aenter__(self) -> Self:
        self._line = self._line.join()
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._line.leave()

    def _has_line_alone(self) -> bool:
        return self._line.users == 1

    async def _ask(self, device: str) -> dict[str, float | None]:
        values: dict[str, float | None] = dict.fromkeys(self._names[device])
        requests, place = self._requests[device], 0
        while place < len(requests):
            request = requests[place]
            try:
                values |= request.values(await self._line.read(self._numbers[device], request))
            except NotOfferedError as refusal:
                if middle := len(request.registers) // 2:  # from now on, so that one cannot hide the others
                    halves = request.registers[:middle], request.registers[middle:]
                    requests[place : place + 1] = [each for half in halves for each in requests_for(half)]
                    continue
                self._report(device, request, refusal)
            except FailureError as failure:  # it may pass, so the request stays whole
                self._report(device, request, failure)
            except LineDownError:
                raise
            except ConnectionError as error:
                raise ConnectionError(f"the Modbus device {device} {error}") from None
            place += 1
        return values

    def _report(self, device: str, refused: Request, refusal: Exception) -> None:
        table, address = refused.table, refused.address
        place = f"{', '.join(each.name for each in refused.registers)} ({table}:{address})"
        if (device, place) in self._reported:
            return
        self._reported.add((device, place))
        old = _OLD_NUMBERS.get(table, range(0))
        hint = f"; a manual's {address} is usually {table}:{address - old[0]}" if address in old else ""
        logger.warning(
            "the Modbus device %s refuses %s, which is missing: %s%s", device, place, refusal, hint
        )


def _line_to(endpoint: Endpoint) -> tuple[Line, str]:
    """The line, and its short name for keys."""
    options, address = endpoint.options, endpoint.address
    if _SERIAL_PORT.fullmatch(address):
        port_name = os.path.basename(address)
        return SerialLine(address, options.baud, options.framing, options.answer_timeout), port_name
    host, port = endpoint.host_and_port
    if not host or port == 0:
        raise UserError("a Modbus address is modbus://HOST:502?device=1 or modbus:///dev/ttyUSB0?baud=9600")
    for key in filter(endpoint.has_own, ("baud", "framing")):
        raise UserError(f"{key} is for a serial port, as in modbus:///dev/ttyUSB0, not for {endpoint.name}")
    line = TcpLine(host, port or _USUAL_PORT, options.answer_timeout)
    return line, line.name.removesuffix(f":{_USUAL_PORT}")


def _by_device(registers: Sequence[Register], numbers: Sequence[int]) -> dict[int, list[Register]]:
    if not registers:
        raise UserError(
            "a Modbus source needs a register to read, such as --register power=holding:40:float32"
        )
    by_device: dict[int, list[Register]] = {number: [] for number in numbers}
    for each in registers:
        for number in each.devices or numbers:
            if number not in by_device:
                raise UserError(
                    f"the register {each.name} is for device {number}, which device= does not list"
                )
            by_device[number].append(each)
    for number, own in by_device.items():
        if not own:
            raise UserError(f"device {number} has no register to read")
        name, count = Counter(each.name for each in own).most_common(1)[0]
        if count > 1:
            raise UserError(f"device {number} has two registers named {name}")
    return by_device


def _wanted_names(payload: PayloadOptions, registers: Iterable[Sequence[Register]]) -> Sequence[str]:
    """Of the options for messages, only `field` means anything here."""
    for key, option in options_of(PayloadOptions).items():
        if option.field != "fields" and getattr(payload, option.field) != option.default:
            raise UserError(
                f"{key} has no effect here: Modbus has no messages, and register names the fields"
            )
    names = list(dict.fromkeys(each.name for own in registers for each in own))
    wanted = [name for asked in payload.fields for name in best_matches(asked, names)]
    if payload.fields and not wanted:
        raise UserError(f"no register is named {listed(payload.fields, 12)}; there are {listed(names, 12)}")
    return wanted or names
