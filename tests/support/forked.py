"""A gateway process that starts in a moment, being forked from one that has loaded all that it needs."""

import multiprocessing
import os
import secrets
from pathlib import Path

from streamsmooth.cli.main import main
from tests.support.gateways import GatewayProcess

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload([__name__, "tests.support.warmed_up"])


def _run(log, arguments):
    os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), 2)
    main(["run", *arguments])


class _Process(_FORKS.Process):
    """With the methods of `subprocess.Popen`."""

    def poll(self):
        return self.exitcode

    def wait(self, timeout=None):
        self.join(timeout)
        return self.exitcode


class ForkedGateway(GatewayProcess):
    def __init__(self, folder, *arguments):
        self._log = Path(folder) / f"gateway-{secrets.token_hex(4)}.log"
        self._log.touch()
        self.process = _Process(target=_run, args=(self._log, list(map(str, arguments))))
        self.process.start()

    def __exit__(self, *exception):
        self.process.kill()
        self.process.wait()
