import asyncio
import json
import os
import termios

import pytest

from streamsmooth.connectors.streams.serial_port import SerialOptions, SerialSink, SerialSource
from streamsmooth.errors import UserError
from streamsmooth.records import Output
from tests.support.instruments import Cable, plain, reading


@pytest.fixture
def cable(tmp_path):
    with Cable(tmp_path / "ttyUSB0") as cable:
        yield cable


async def test_a_cut_first_line_and_lines_in_pieces(cable):
    async with reading(SerialSource(str(cable.path))) as take:
        cable.write(b"2 498 730\r\n512 498 730\r\n51")
        assert plain(await take(2)) == ["cut", {"1": 512, "2": 498, "3": 730}]
        cable.write(b"3 499 731\r\n")
        assert plain(await take(1)) == [{"1": 513, "2": 499, "3": 731}]


async def test_unplugging_and_return(cable, caplog):
    async with reading(SerialSource(str(cable.path), SerialOptions(send="SIR"))) as take:
        for weight in (1.5, 2.5, 3.5):
            assert await asyncio.to_thread(cable.read_line) == b"SIR\r\n"
            cable.write(b"S S  %.1f g\r\n" % weight)
            assert plain(await take(1)) == [{"value": weight}]
            cable.unplug()
            cable.plug()
    assert "unplugged" in caplog.text


async def test_the_port_gets_its_settings(cable):
    async with SerialSource(str(cable.path), SerialOptions(baud=115200, framing="8n2")):
        port = os.open(cable.path, os.O_RDONLY | os.O_NOCTTY)
        _, _, control, _, speed, _, _ = termios.tcgetattr(port)
        os.close(port)
    assert speed == termios.B115200
    assert control & termios.CSTOPB


async def test_an_absent_port_is_an_error_unless_waited_for(cable):
    cable.unplug()
    with pytest.raises(UserError, match=r"ttyUSB0: no such file.*wait=true"):
        await SerialSource(str(cable.path)).__aenter__()
    async with reading(SerialSource(str(cable.path), SerialOptions(wait=True, send="go"))) as take:
        cable.plug()
        await asyncio.to_thread(cable.read_line)
        cable.write(b'{"a":1}\n')
        assert plain(await take(1)) == [{"a": 1}]


async def test_a_second_reader_is_refused(cable):
    async with SerialSource(str(cable.path)):
        with pytest.raises(UserError, match="other program"):
            await SerialSource(str(cable.path)).__aenter__()


async def test_a_plain_file_is_no_serial_port(tmp_path):
    (tmp_path / "log.csv").write_text("1\n")
    with pytest.raises(UserError, match="not a serial port"):
        await SerialSource(str(tmp_path / "log.csv")).__aenter__()


@pytest.mark.parametrize("options", [{"baud": 0}, {"framing": "8X1"}])
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        SerialOptions(**options)


async def test_the_sink_writes_lines_and_outlasts_unplugging(cable):
    async with SerialSink(str(cable.path)) as sink:
        for time in (1, 2):
            await sink.write([Output(time, {"value": 2.5})])
            assert json.loads(cable.read_line()) == {"time": time, "value": 2.5}
            cable.unplug()
            cable.plug()
