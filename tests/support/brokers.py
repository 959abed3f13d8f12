"""Real MQTT brokers on free loopback ports.

with Mosquitto(tmp_path, "max_inflight_messages 2") as broker:
    broker.url("sensors/#"), broker.port, broker.restart()
"""

import getpass
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

MOSQUITTO = shutil.which("mosquitto", path=os.environ.get("PATH", "") + ":/usr/sbin:/usr/local/sbin")

_AMQTT = """
import asyncio, sys
from amqtt.broker import Broker

async def serve():
    await Broker({
        "listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{sys.argv[1]}"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }).start()
    await asyncio.Event().wait()

asyncio.run(serve())
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, what="the condition", timeout=120):
    """Poll until `condition()` is true, and return its value. `what` may be a function."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what() if callable(what) else what}")
        time.sleep(0.005)
    return value


class Broker:
    """A broker process with its files in a new folder under `folder`."""

    host = "127.0.0.1"

    def __init__(self, folder):
        self.port = free_port()
        self.folder = Path(folder) / f"broker-{self.port}"
        self.folder.mkdir(parents=True)
        self.process = None

    def command(self):
        raise NotImplementedError

    def url(self, topic):
        return f"mqtt://{self.host}:{self.port}/{topic}"

    def log(self):
        return (self.folder / "log").read_text(errors="replace")

    def start(self):
        with open(self.folder / "log", "ab") as log:
            self.process = subprocess.Popen(self.command(), stdout=log, stderr=log)
        wait_until(self._listening, "the broker to listen")

    def _listening(self):
        if self.process.poll() is not None:
            raise RuntimeError(f"the broker did not start:\n{self.log()}")
        with socket.socket() as probe:
            return probe.connect_ex((self.host, self.port)) == 0

    def stop(self):
        self.process.terminate()
        self.process.wait()

    def restart(self):
        self.stop()
        self.start()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *exception):
        self.process.kill()
        self.process.wait()


class Mosquitto(Broker):
    """Keeps its sessions over a restart and never drops a queued message.

    `settings` are further lines of mosquitto.conf. The test is skipped if Mosquitto is not installed.
    """

    def __init__(self, folder, *settings, anonymous=True):
        if MOSQUITTO is None:
            import pytest  # not at the top: the benchmarks use these brokers too

            pytest.skip("Mosquitto is not installed")
        super().__init__(folder)
        lines = [
            f"user {getpass.getuser()}",
            f"allow_anonymous {str(anonymous).lower()}",
            "persistence true",
            f"persistence_location {self.folder}/",
            "max_queued_messages 10000000",
            "set_tcp_nodelay true",
            f"listener {self.port} {self.host}",
            *settings,
        ]
        (self.folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")

    def command(self):
        return [MOSQUITTO, "-c", str(self.folder / "mosquitto.conf")]


class Amqtt(Broker):
    """MQTT 3.1.1 only, and no redelivery."""

    def command(self):
        return [sys.executable, "-c", _AMQTT, str(self.port)]


def any_broker(folder):
    """Mosquitto where it is installed, else amqtt."""
    return Mosquitto(folder) if MOSQUITTO else Amqtt(folder)
