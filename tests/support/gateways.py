"""A gateway as a real process, an ordinary MQTT client to feed and watch it, and a link that can fail."""

import asyncio
import contextlib
import json
import os
import secrets
import socket
import subprocess
import sys
import threading
from pathlib import Path

import paho.mqtt.client as paho

from tests.support.brokers import wait_until

COMMAND = [sys.executable, "-m", "streamsmooth"]


def streamsmooth(*arguments, **options):
    """Run a command to its end."""
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, **options)


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.005)


class GatewayProcess:
    """`streamsmooth run ARGUMENTS`, with its standard error in a file."""

    def __init__(self, folder, *arguments, env=None, **options):
        self._log = Path(folder) / f"gateway-{secrets.token_hex(4)}.log"
        options.setdefault("stdout", subprocess.DEVNULL)
        with open(self._log, "wb") as log:
            self.process = subprocess.Popen(
                [*COMMAND, "run", *map(str, arguments)], stderr=log, env=os.environ | (env or {}), **options
            )

    def log(self):
        return self._log.read_text()

    def wait_for(self, text, times=1):
        def said():
            ended = self.process.poll() is not None
            found = self.log().count(text) >= times
            assert found or not ended, f"the gateway ended without saying {text!r}:\n{self.log()}"
            return found

        wait_until(said, lambda: f"{text!r} in:\n{self.log()}")
        return self

    def subscribed(self):
        return self.wait_for("subscribed to")

    def terminate(self):
        self.process.terminate()
        return self.process.wait(60)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        with self.process:
            self.process.kill()


class Probe:
    """Publishes at QoS 1 and collects what arrives on `topics`, in a session that outlives the broker."""

    def __init__(self, port, *topics, login=None):
        self.messages = []
        self._client = client = paho.Client(
            paho.CallbackAPIVersion.VERSION2, f"probe{secrets.token_hex(6)}", clean_session=False
        )
        granted = []
        client.on_message = lambda _, __, message: self.messages.append(message)
        client.on_subscribe = lambda *_: granted.append(True)
        client.reconnect_delay_set(0.05, 0.2)
        if login:
            client.username_pw_set(*login)
        client.connect("127.0.0.1", port)
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.loop_start()
        wait_until(client.is_connected, "the probe to connect")
        for topic in topics:
            client.subscribe(topic, 1)
        wait_until(lambda: len(granted) == len(topics), "the probe to subscribe")

    def send(self, messages, retain=False, qos=1):
        """Publish (topic, payload) pairs, and return once the broker has them all."""
        wait_until(self._client.is_connected, "the probe to connect")
        sent = [
            self._client.publish(
                topic, json.dumps(body) if isinstance(body, dict | list) else body, qos, retain
            )
            for topic, body in messages
        ]
        for info in sent:
            info.wait_for_publish(120)

    def publish(self, topic, *payloads, retain=False, qos=1):
        self.send([(topic, payload) for payload in payloads], retain, qos)

    def payloads(self, topic):
        return [m.payload for m in list(self.messages) if paho.topic_matches_sub(topic, m.topic)]

    def records(self, topic, count):
        """The JSON messages on `topic`, once there are at least `count`."""
        wait_until(
            lambda: len(self.payloads(topic)) >= count, lambda: f"{count} in {self.payloads(topic)[-9:]}"
        )
        return [json.loads(payload) for payload in self.payloads(topic)]

    def values(self, topic, count):
        return [record["value"] for record in self.records(topic, count)]

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._client.disconnect()
        self._client.loop_stop()
        self._client.on_message = None  # a cycle, which would keep its sockets open


class Relay:
    """Forwards a loopback port to `target`. While `deaf`, what clients send is swallowed."""

    def __init__(self, target):
        self._target, self._sockets = target, []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.deaf = False
        self.swallowed = self.accepted = 0
        threading.Thread(target=self._accept, daemon=True).start()

    def url(self, topic):
        return f"mqtt://127.0.0.1:{self.port}/{topic}"

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                broker = socket.socket()
                broker.connect_ex(("127.0.0.1", self._target))  # if it is away, the pumps hang up
                self._sockets += [client, broker]
                self.accepted += 1
                threading.Thread(target=self._forward, args=(client, broker), daemon=True).start()

    def _forward(self, client, broker):
        with client, broker, contextlib.suppress(OSError):
            for end in (client, broker):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            back = threading.Thread(target=self._pump, args=(broker, client, False), daemon=True)
            back.start()
            self._pump(client, broker, True)
            back.join()

    def _pump(self, origin, destination, from_client):
        with contextlib.suppress(OSError):
            while data := origin.recv(65536):
                if from_client and self.deaf:
                    self.swallowed += len(data)
                else:
                    destination.sendall(data)
        with contextlib.suppress(OSError):
            destination.shutdown(socket.SHUT_RDWR)

    def cut(self):
        for end in list(self._sockets):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._sockets.append(self._listener)
        self.cut()
        for end in self._sockets:
            end.close()
