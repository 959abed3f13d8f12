"""A command on a real pseudo-terminal."""

import contextlib
import os
import subprocess
import termios
import threading

from tests.support.gateways import COMMAND


class Terminal:
    """`streamsmooth ARGUMENTS` on 80 by 24 characters. `text` is all that it has written there."""

    def __init__(self, *arguments, stdout=None):
        self._screen, device = os.openpty()
        termios.tcsetwinsize(device, (24, 80))
        self.process = subprocess.Popen(
            [*COMMAND, *map(str, arguments)],
            stdin=device,
            stdout=stdout or device,
            stderr=device,
            env=os.environ | {"TERM": "xterm", "PYTHONIOENCODING": "utf-8"},
        )
        os.close(device)
        self._written = b""
        self._reader = threading.Thread(target=self._read)
        self._reader.start()

    def _read(self):
        with contextlib.suppress(OSError):
            while data := os.read(self._screen, 65536):
                self._written += data

    @property
    def text(self):
        return self._written.decode(errors="replace")

    def finish(self):
        status = self.process.wait(200)
        self._reader.join()
        return status

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.process.kill()
        self.finish()
        os.close(self._screen)
