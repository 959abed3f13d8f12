import asyncio
import contextlib
import json
import socket

import numpy as np
import pytest

from streamsmooth.connectors.streams.tcp import TcpOptions, TcpSink, TcpSource
from streamsmooth.connectors.streams.udp import UdpOptions, UdpSink, UdpSource
from streamsmooth.errors import UserError
from streamsmooth.records import Output, OutputBlock
from tests.support.brokers import free_port
from tests.support.instruments import free_udp_port, plain, reading

HOST = "127.0.0.1"


@contextlib.asynccontextmanager
async def serving(port):
    """Gives a queue of the (reader, writer) of each connection."""
    connections = asyncio.Queue()
    server = await asyncio.start_server(lambda *streams: connections.put_nowait(streams), HOST, port)
    try:
        yield connections
    finally:
        server.close()


async def test_a_lost_connection_never_joins_two_half_lines():
    port = free_port()
    async with serving(port) as connections, reading(TcpSource(HOST, port)) as take:
        _, writer = await connections.get()
        writer.write(b"1\n2")
        writer.close()
        _, writer = await connections.get()
        writer.write(b"3\n")
        assert plain(await take(3)) == [{"value": 1}, "cut", {"value": 3}]
        writer.close()


async def test_an_absent_server_is_an_error_unless_waited_for():
    port = free_port()
    with pytest.raises(UserError, match=r"connection refused.*listen=true.*wait=true"):
        await TcpSource(HOST, port).__aenter__()
    source = TcpSource(HOST, port, TcpOptions(wait=True, send="SIR"))
    async with reading(source) as take, serving(port) as connections:
        reader, writer = await connections.get()
        assert await reader.readline() == b"SIR\r\n"
        writer.write(b"S S  1.5 g\r\n")
        assert plain(await take(1)) == [{"value": 1.5}]
        writer.close()


async def test_without_reconnect_the_source_ends_with_every_line_read():
    port = free_port()
    async with serving(port) as connections, TcpSource(HOST, port, TcpOptions(reconnect=False)) as source:
        _, writer = await connections.get()
        writer.write(b"".join(b"%d\n" % n for n in range(10_000)))
        writer.close()
        values = [item.values["value"] async for batch in source for item in batch.items]
    assert values == list(range(10_000))


async def test_a_listener_keeps_the_lines_of_its_senders_apart():
    port = free_port()
    async with reading(TcpSource(HOST, port, TcpOptions(listen=True, by_sender=True))) as take:
        with socket.create_connection((HOST, port)) as slow:
            slow.sendall(b"0\n12")
            await take(1)
            with socket.create_connection((HOST, port), source_address=("127.0.0.2", 0)) as quick:
                quick.sendall(b"7\n")
            (first,) = await take(1)
            slow.sendall(b"3\n")
            (second,) = await take(1)
    assert (first.topic, first.values) == ("127.0.0.2", {"value": 7})
    assert (second.topic, second.values) == (HOST, {"value": 123})


@pytest.mark.parametrize(("format", "header"), [("jsonl", []), ("csv", [b"time,value\n"])])
async def test_the_tcp_sink_starts_afresh_on_a_new_connection(format, header):
    port = free_port()
    line = {"jsonl": b'{"time":1.5,"value":2.5}\n', "csv": b"1.5,2.5\n"}[format]
    async with serving(port) as connections, TcpSink(HOST, port, format=format) as sink:
        for _ in range(2):
            while connections.empty():
                await sink.write([Output(1.5, {"value": 2.5})])
                await asyncio.sleep(0.01)
            reader, writer = connections.get_nowait()
            await sink.write([Output(1.5, {"value": 2.5})])
            assert [await reader.readline() for _ in [*header, line]] == [*header, line]
            writer.close()


async def test_the_tcp_sink_stays_with_a_server_that_only_listens():
    port = free_port()
    async with serving(port) as connections, TcpSink(HOST, port, TcpOptions(reconnect=False)) as sink:
        reader, writer = await connections.get()
        writer.write_eof()
        for time in range(5):
            await sink.write([Output(time, {"value": 2.5})])
            assert json.loads(await reader.readline())["time"] == time
        writer.close()


async def test_a_datagram_holds_whole_lines(caplog):
    port = free_udp_port()
    async with reading(UdpSource(HOST, port)) as take:
        with socket.socket(type=socket.SOCK_DGRAM) as one, socket.socket(type=socket.SOCK_DGRAM) as two:
            for datagram in (b"1", b"", b"2\n3\n", b'{\n  "a": 4\n}\n'):
                one.sendto(datagram, (HOST, port))
            assert plain(await take(4)) == [{"value": 1}, {"value": 2}, {"value": 3}, {"a": 4}]
            two.bind(("127.0.0.2", 0))
            two.sendto(b"5", (HOST, port))
            await take(1)
    assert "by_sender=true" in caplog.text


async def test_udp_sink_to_udp_source():
    port = free_udp_port()
    async with (
        reading(UdpSource(HOST, port, UdpOptions(by_sender=True))) as take,
        UdpSink(HOST, port) as sink,
    ):
        await sink.write([OutputBlock(np.array([1.0, 2.0]), {"a": np.array([5.0, 6.0])})])
        records = await take(2)
    assert [(r.topic, r.time, r.values) for r in records] == [(HOST, 1, {"a": 5}), (HOST, 2, {"a": 6})]


async def test_the_udp_sink_sends_one_datagram_for_each_output():
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind((HOST, 0))
        async with UdpSink(*receiver.getsockname()) as sink:
            await sink.write([Output(1, {"a": 5.0}), Output(2, {"a": None})])
        assert [json.loads(receiver.recv(99)) for _ in range(2)] == [
            {"time": 1, "a": 5},
            {"time": 2, "a": None},
        ]


async def test_a_port_in_use_is_named():
    tcp, udp, listen = free_port(), free_udp_port(), TcpOptions(listen=True)
    async with TcpSource(HOST, tcp, listen), UdpSource(HOST, udp):
        for second in (TcpSource(HOST, tcp, listen), UdpSource(HOST, udp)):
            with pytest.raises(UserError, match="already in use"):
                await second.__aenter__()


@pytest.mark.parametrize("connector", [TcpSource, TcpSink, UdpSource, UdpSink])
@pytest.mark.parametrize("address", [("", 5000), (HOST, None), (HOST, 70000)])
def test_an_incomplete_address_is_refused(connector, address):
    with pytest.raises(UserError, match="needs a host and a port"):
        connector(*address)
