"""Load for the gateway's benchmarks: MQTT packets on a bare socket, cheap enough not to be the bottleneck."""

import contextlib
import math
import select
import socket
import struct
import tempfile
import time
from pathlib import Path

import psutil

from tests.support.brokers import Mosquitto
from tests.support.gateways import GatewayProcess

FILTER = "savgol(31, degree=2)"
_PUBLISH_QOS_0, _SUBACK = 0x30, 0x90
_BURST = 100


def _packet(kind, body):
    assert len(body) < 128
    return bytes([kind, len(body)]) + body


def _text(text):
    return struct.pack(">H", len(text)) + text


def reading(number, sensors):
    """The topic and payload of message `number`: the sensors take turns, and each reports every second."""
    row, sensor = divmod(number, sensors)
    value = 20 + math.sin(row / 9 + sensor) + (number * 7919 % 1000) / 5000
    return b"sensors/%d" % sensor, b'{"time":%d,"value":%.4f}' % (1_700_000_000 + row, value)


class Traffic:
    """Publishes readings at QoS 1, and listens to `topics`."""

    def __init__(self, port, sensors, *topics):
        self.sensors, self.sent = sensors, 0
        self._socket = socket.create_connection(("127.0.0.1", port))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._unread, self._subscribed = b"", False
        self._socket.sendall(_packet(0x10, _text(b"MQTT") + b"\x04\x02\0\0" + _text(b"traffic")))
        self._socket.sendall(_packet(0x82, b"\0\1" + b"".join(_text(topic) + b"\0" for topic in topics)))
        while not self._subscribed:
            self.receive(60)

    def send(self, count):
        packets = []
        for number in range(self.sent, self.sent + count):
            topic, payload = reading(number, self.sensors)
            packets.append(_packet(0x32, _text(topic) + struct.pack(">H", number % 65535 + 1) + payload))
        self._socket.sendall(b"".join(packets))
        self.sent += count

    def receive(self, timeout):
        """The (topic, payload) pairs that have arrived."""
        if not select.select([self._socket], [], [], timeout)[0]:
            assert timeout < 1, "nothing is coming back"
            return []
        data, start, messages = self._unread + self._socket.recv(1 << 16), 0, []
        while start + 2 <= len(data) and (end := start + 2 + data[start + 1]) <= len(data):
            assert data[start + 1] < 128
            self._subscribed |= data[start] == _SUBACK
            if data[start] == _PUBLISH_QOS_0:
                split = start + 4 + data[start + 3]
                messages.append((data[start + 4 : split], data[split:end]))
            start = end
        self._unread = data[start:]
        return messages

    def flood(self, count, ahead=2000):
        """Send `count` readings as fast as their outputs come back, and yield the outputs."""
        goal, answered = self.sent + count, self.sent
        while answered < goal:
            if self.sent < goal and self.sent - answered <= ahead - _BURST:
                self.send(min(goal, answered + ahead) - self.sent)
            outputs = self.receive(60)
            answered += len(outputs)
            yield from outputs

    def close(self):
        self._socket.close()


@contextlib.contextmanager
def gateway(sensors, *topics, protocol="5", filter=FILTER, flags=(), shared=False):
    """Mosquitto and a gateway with state on. Yields the traffic that feeds it, and its process.

    With `shared`, a second pipeline does the same work on the same source.
    """
    with tempfile.TemporaryDirectory() as folder, Mosquitto(folder) as broker:
        route = [broker.url("sensors/#"), "--to", broker.url("smooth/{topic}"), "--filter", filter, *flags]
        if shared:
            (config := Path(folder, "gateway.toml")).write_text(
                f'source = "{route[0]}"\npipeline.first.to = "{route[2]}"\n'
                f'pipeline.second.to = "{broker.url("second/{topic}")}"\n'
            )
            route[:3] = "--config", config
        with (
            GatewayProcess(folder, *route, "--protocol", protocol, "--state", f"{folder}/state") as running,
            contextlib.closing(Traffic(broker.port, sensors, b"smooth/#", *topics)) as traffic,
        ):
            yield traffic, psutil.Process(running.subscribed().process.pid)


def cpu_seconds(process):
    time.sleep(0.2)  # the last checkpoint belongs to the work
    return sum(process.cpu_times()[:2])


def megabytes(process):
    return process.memory_info().rss / 1e6
