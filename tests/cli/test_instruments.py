"""`streamsmooth run` as a real process, between instruments and sockets."""

import json
import socket
import subprocess

import pytest

from tests.support.gateways import GatewayProcess, streamsmooth
from tests.support.instruments import Cable, free_udp_port

HOST = "127.0.0.1"


def test_a_balance_is_unplugged_and_its_filter_carries_on(tmp_path):
    with Cable(tmp_path / "ttyUSB0") as cable:
        url = f"serial://{cable.path}?baud=2400&send=SIR"
        arguments = (url, "--filter", "moving(2)", "--format", "jsonl")
        with GatewayProcess(tmp_path, *arguments, stdout=subprocess.PIPE) as gateway:
            assert cable.read_line() == b"SIR\r\n"
            cable.write(b"4.208 g\r\n-   14.000 g\r\nOL,+999999.9  g\r\nErr 123\r\n-   16.000 g\r\n")
            before = [json.loads(gateway.process.stdout.readline())["value"] for _ in range(2)]
            cable.unplug()
            gateway.wait_for("unplugged")
            cable.plug()
            assert cable.read_line() == b"SIR\r\n"
            cable.write(b"S S     20.000 g\r\n")
            after = json.loads(gateway.process.stdout.readline())["value"]
            assert gateway.terminate() == 0
    assert [*before, after] == [-14, -15, 2]
    assert "2 dropped (no_reading)" in gateway.log()


def test_udp_in_and_tcp_out_with_named_columns(tmp_path):
    port = free_udp_port()
    with socket.create_server((HOST, 0)) as server, socket.socket(type=socket.SOCK_DGRAM) as sender:
        sink = f"tcp://{HOST}:{server.getsockname()[1]}"
        arguments = ("--columns", "millis,x", "--filter", "savgol(3, degree=1, deriv=1)", "--to", sink)
        with GatewayProcess(tmp_path, f"udp://{HOST}:{port}", *arguments) as gateway:
            gateway.wait_for("listening on")
            for line in (b"1000 5", b"1500 6", b"2500 8"):
                sender.sendto(line, (HOST, port))
            with server.accept()[0] as connection, connection.makefile() as lines:
                rows = [json.loads(lines.readline()) for _ in range(3)]
    assert rows[1:] == [{"time": 1500, "x_d1": pytest.approx(2)}, {"time": 2500, "x_d1": pytest.approx(2)}]


def test_tcp_in_with_a_pattern_and_serial_out(tmp_path):
    with socket.create_server((HOST, 0)) as server, Cable(tmp_path / "ttyUSB0") as cable:
        source = f"tcp://{HOST}:{server.getsockname()[1]}?reconnect=false"
        arguments = (
            "--pattern",
            r"MTW,(?P<water>[^,]*)",
            "--dt",
            2,
            "--filter",
            "moving(2)",
            "--format",
            "csv",
        )
        with GatewayProcess(tmp_path, source, *arguments, "--to", f"serial://{cable.path}") as gateway:
            with server.accept()[0] as connection:
                connection.sendall(b"$WIMTW,17,C\r\n$GPGLL,49\r\n$WIMTW,18,C\r\n")
            assert [cable.read_line() for _ in range(3)] == [b"time,water\n", b"0,17.0\n", b"2,17.5\n"]
            assert gateway.process.wait(60) == 0


def test_an_absent_port_is_one_message(tmp_path):
    ended = streamsmooth("run", f"serial://{tmp_path}/ttyUSB0", "--filter", "moving(2)")
    assert (ended.returncode, ended.stdout) == (2, "")
    assert ended.stderr.startswith(f"error: cannot open {tmp_path}/ttyUSB0")
