"""Pipelines that share a source on a real broker, and what that broker says of their sessions."""

import json
import os
import re
import signal

from tests.support.brokers import wait_until
from tests.support.forked import ForkedGateway

LOGGING = "log_type notice", "log_type subscribe"


class Sharing:
    """Each pipeline gives the means of moving(4) at a `dt` of 1, on out/NAME.

    Those in `relayed` publish through `relay`, which holds them up while it is deaf.
    """

    def __init__(self, folder, broker, probe, relay):
        self.folder, self.broker, self.probe, self.relay = folder, broker, probe, relay
        self.config = folder / "gateway.toml"
        self.source, self.relayed = broker.url("in/#"), ()

    def write(self, top='state = "state"', **pipelines):
        tables = ""
        for name, more in pipelines.items():
            sink = (self.relay if name in self.relayed else self.broker).url(f"out/{name}")
            tables += f'[pipeline.{name}]\nto = "{sink}"\n{more}\n'
        self.config.write_text(f'source = "{self.source}"\nfilter = "moving(4)"\ndt = 1\n{top}\n{tables}')
        return self.config

    def start(self, *top, **pipelines):
        gateway = ForkedGateway(self.folder, "--config", self.write(*top, **pipelines))
        try:
            return gateway.wait_for("subscribed to", len(pipelines))
        except BaseException:
            gateway.__exit__()
            raise

    def reload(self, gateway, *top, starts=0, **pipelines):
        """`starts` is the number of pipelines that then subscribe."""
        log = gateway.log()
        self.write(*top, **pipelines)
        os.kill(gateway.process.pid, signal.SIGHUP)
        gateway.wait_for("reloaded", log.count("reloaded") + 1)
        gateway.wait_for("subscribed to", log.count("subscribed to") + starts)

    def outputs(self, name, count):
        """The payloads, once `count` of them differ."""
        wait_until(
            lambda: len(set(self.probe.payloads(f"out/{name}"))) >= count,
            lambda: f"{count} outputs of {name}; {len(set(self.probe.payloads(f'out/{name}')))} came",
            timeout=60,
        )
        return self.probe.payloads(f"out/{name}")

    def values(self, name, count):
        return [json.loads(payload)["value"] for payload in dict.fromkeys(self.outputs(name, count))]

    def subscribers(self, topic="in/#"):
        """The client ids that have subscribed, from the log of a broker with `LOGGING`."""
        return set(re.findall(rf"^\d+: (\S+) \d {re.escape(topic)}$", self.broker.log(), re.MULTILINE))

    def connections(self, client_id):
        return self.broker.log().count(f" as {client_id} (")
