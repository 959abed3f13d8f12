"""Importing this loads the code and the compiled filters that a forked gateway runs."""

import contextlib
import io
import tempfile
from pathlib import Path

import streamsmooth.connectors.mqtt.sink
import streamsmooth.connectors.mqtt.source
from streamsmooth.cli.main import main
from tests.support.delivery import FILTER

streamsmooth.Pipeline("moving(4)", dt=1.0).compile()
with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), contextlib.suppress(SystemExit):
    Path("in.csv").write_text("time,x\n1,2\n")
    with contextlib.redirect_stderr(io.StringIO()):
        main(["run", "in.csv", "--to", "out.csv", "--filter", FILTER, "--state", "state"])
