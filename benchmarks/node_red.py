"""Node-RED as the gateway's peer: mqtt in, smooth by topic, mqtt out. It keeps no state on disk."""

import contextlib
import json
import subprocess
import tempfile
from pathlib import Path

import psutil

from benchmarks.traffic import Traffic
from tests.support.brokers import Mosquitto, wait_until
from tests.support.other_brokers import NODE_MODULES

# With neither root it serves no HTTP at all; the host is set in case a later version does.
_SETTINGS = {
    "httpAdminRoot": False,
    "httpNodeRoot": False,
    "uiHost": "127.0.0.1",
    "telemetry": {"enabled": False, "updateNotification": False},
    "credentialSecret": False,
    "nodesDir": str(NODE_MODULES / "node-red-node-smooth"),
}


def _flow(port, window, protocol):
    """The smooth node keeps the topic, so a change node moves the output from under the subscription."""
    prefix = {"t": "change", "p": "topic", "pt": "msg", "from": "sensors/", "to": "smooth/sensors/"}
    steps = [
        {"type": "mqtt in", "broker": "broker", "topic": "sensors/#", "qos": "1", "datatype": "json"},
        {"type": "smooth", "property": "payload.value", "action": "mean", "count": window, "mult": "multi"},
        {"type": "change", "rules": [prefix | {"fromt": "str", "tot": "str"}]},
        {"type": "mqtt out", "broker": "broker", "qos": "1"},
    ]
    nodes = [step | {"id": f"n{n}", "z": "tab", "wires": [[f"n{n + 1}"]]} for n, step in enumerate(steps)]
    nodes[-1]["wires"] = []
    version = "5" if protocol == "5" else "4"
    broker = {"type": "mqtt-broker", "broker": "127.0.0.1", "port": port, "protocolVersion": version}
    return [{"id": "tab", "type": "tab"}, broker | {"id": "broker", "autoConnect": True}, *nodes]


@contextlib.contextmanager
def node_red(sensors, window, protocol, *topics):
    """Mosquitto and the flow. Yields the traffic that feeds it, and its process."""
    with tempfile.TemporaryDirectory() as name, Mosquitto(name, "log_type subscribe") as broker:
        folder = Path(name)
        (folder / "settings.js").write_text(f"module.exports = {json.dumps(_SETTINGS)}")
        (folder / "flows.json").write_text(json.dumps(_flow(broker.port, window, protocol)))
        command = ["node", NODE_MODULES / "node-red" / "red.js", "--no-telemetry", "--userDir", folder]
        command += ["--settings", folder / "settings.js", folder / "flows.json"]
        with open(folder / "log", "wb") as log, subprocess.Popen(command, stdout=log, stderr=log) as peer:
            try:
                wait_until(lambda: "sensors/#" in broker.log() or peer.poll(), (folder / "log").read_text)
                assert peer.poll() is None, (folder / "log").read_text()
                with contextlib.closing(Traffic(broker.port, sensors, b"smooth/#", *topics)) as traffic:
                    yield traffic, psutil.Process(peer.pid)
            finally:
                peer.kill()
