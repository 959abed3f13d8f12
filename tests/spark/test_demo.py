import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.timeout(600)
def test_every_reading_goes_through_broker_gateway_and_spark():
    command = [sys.executable, "-m", "demos.fleet", "--seconds", "5"]
    run = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    table = [line.split() for line in run.stdout.splitlines() if line.startswith("sensors/")]
    assert len(table) == 6
    for _, rows_in, rows_out, before, after in table:
        assert rows_in == rows_out == "250"
        assert float(after) < float(before) / 2
