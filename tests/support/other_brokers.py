"""RabbitMQ and aedes, with every listener on loopback. `make test-interop` installs them."""

import os
import subprocess
import sys
from pathlib import Path

import psutil

from tests.support.brokers import Broker, free_port, wait_until

NODE_MODULES = Path(os.environ.get("NODE_TOOLS", Path(sys.prefix) / "node")) / "node_modules"
_RABBITMQ = "/usr/lib/rabbitmq/bin/rabbitmq-server"  # the one on the PATH would change to the system's user


def listening_addresses(*processes):
    """Of these processes and all that they started."""
    parents = [psutil.Process(process.pid) for process in processes]
    family = [member for parent in parents for member in (parent, *parent.children(recursive=True))]
    return {end.laddr.ip for member in family for end in member.net_connections() if not end.raddr}


class Aedes(Broker):
    """MQTT 3.1.1 only. It hangs up on a topic that ends in /denied, and forgets everything when it stops."""

    def command(self):
        script = Path(__file__).parents[1] / "interop" / "aedes.cjs"
        return ["env", f"NODE_PATH={NODE_MODULES}", "node", script, str(self.port)]

    def addresses(self):
        return listening_addresses(self.process)


class RabbitMq(Broker):
    """With its MQTT plug-in.

    Left to itself it listens on every interface for AMQP, MQTT, Erlang's distribution and its port mapper,
    epmd, which would also outlive it. So does the UDP socket of its syslog client, which now and then stays
    open after the start although nothing is logged there.
    """

    def __init__(self, folder):
        super().__init__(folder)
        self._epmd_port = free_port()
        settings = f"listeners.tcp = none\nmqtt.listeners.tcp.1 = {self.host}:{self.port}\n"
        (self.folder / "rabbitmq.conf").write_text(settings)
        (self.folder / "plugins").write_text("[rabbitmq_mqtt].\n")

    def command(self):
        node = f"test{self.port}@localhost"
        environment = {
            "HOME": self.folder,
            "ERL_CRASH_DUMP": self.folder / "crash.dump",
            "ERL_EPMD_ADDRESS": self.host,
            "ERL_EPMD_PORT": self._epmd_port,
            # These also reach any short-lived node that RabbitMQ starts.
            "ERL_AFLAGS": "-noinput -start_epmd false -kernel inet_dist_use_interface {127,0,0,1} "
            "-syslog protocol {rfc5424,udp,[{ip,{127,0,0,1}}]}",
            # A node that has its name already skips RabbitMQ's trial of a port on every interface.
            "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": f"-sname {node}",
            "RABBITMQ_ALLOW_INPUT": "true",  # the script then becomes the server, so that signals reach it
            "RABBITMQ_NODENAME": node,
            "RABBITMQ_CONF_ENV_FILE": self.folder / "none",
            "RABBITMQ_CONFIG_FILE": self.folder / "rabbitmq.conf",
            "RABBITMQ_ENABLED_PLUGINS_FILE": self.folder / "plugins",
            "RABBITMQ_MNESIA_BASE": self.folder / "data",
            "RABBITMQ_LOG_BASE": self.folder,
            "RABBITMQ_LOGS": "-",
        }
        return ["env", *(f"{name}={value}" for name, value in environment.items()), _RABBITMQ]

    def addresses(self):
        return listening_addresses(self.process, self._epmd)

    def __enter__(self):
        self._epmd = subprocess.Popen(["epmd", "-address", self.host, "-port", str(self._epmd_port)])
        try:
            wait_until(lambda: listening_addresses(self._epmd), "epmd to listen")
            return super().__enter__()
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *exception):
        with self._epmd:
            self._epmd.kill()
        if self.process:
            super().__exit__()
