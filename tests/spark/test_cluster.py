"""Two executor processes give what one process gives, whatever is killed on the way."""

import contextlib
import json
import subprocess
import sys
from ipaddress import ip_address
from pathlib import Path

import numpy as np
import psutil
import pytest

from streamsmooth import Pipeline
from streamsmooth.formats.output.encoders import output_dict
from streamsmooth.records import Record
from tests.support.brokers import wait_until
from tests.support.spark_driver import FILTERS

SENSORS, ROWS, FILES, HELD_BACK = 20, 60, 5, 4
PATIENCE = 300


class Driver:
    """The job's process. Leaving it kills that, its JVM, the executors and their workers, with no warning."""

    def __init__(self, folder, *arguments):
        self._folder = folder
        command = [sys.executable, "-m", "tests.support.spark_driver", folder, *arguments]
        with open(folder / "driver.log", "ab") as log:
            self._process = psutil.Popen(command, cwd=Path(__file__).parents[2], stderr=log, stdout=log)
        self._family = {self._process}

    def family(self):
        with contextlib.suppress(psutil.NoSuchProcess):
            self._family.update(self._process.children(recursive=True))
        return [process for process in self._family if alive(process)]

    def executors(self):
        found = []
        for process in self.family():
            with contextlib.suppress(psutil.NoSuchProcess):
                if process.name() == "java" and "--executor-id" in process.cmdline():
                    found.append(process)
        return found

    def wait_for(self, condition):
        def met():
            with contextlib.suppress(subprocess.TimeoutExpired, psutil.TimeoutExpired):
                self._process.wait(0.1)
                pytest.fail(f"the driver ended:\n{self._logs()}")
            return condition()

        wait_until(met, self._logs, PATIENCE)

    def _logs(self):
        return "\n".join(path.read_text(errors="replace")[-4000:] for path in self._folder.glob("*.log"))

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        # Stopped first, so that none can start another or tidy up.
        stopped = set()
        while running := set(self.family()) - stopped:
            for process in running:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.suspend()
            stopped |= running
        for process in stopped:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        self._process.wait()
        wait_until(lambda: not any(map(alive, stopped)), "Spark's processes to end")


def alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def listening_addresses(processes):
    addresses = set()
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            addresses |= {link.laddr.ip for link in process.net_connections() if link.status == "LISTEN"}
    return [ip_address(address.removeprefix("::ffff:")) for address in addresses]


def files_of_readings():
    """Unevenly timed, with gaps and spikes. Each later file repeats a run and has one late reading."""
    random = np.random.default_rng(8)
    files = [[] for _ in range(FILES)]
    for sensor in range(SENSORS):
        times = 1.8e9 + np.cumsum(random.uniform(0.5, 1.5, ROWS * FILES))
        xs = np.sin(times / 10) + random.normal(0, 0.1, len(times)) + 50 * (random.random(len(times)) < 0.02)
        rows = [
            {"key": f"s{sensor}", "time": t, "x": x, "y": None if random.random() < 0.1 else x * x}
            for t, x in zip(times.tolist(), xs.tolist(), strict=True)
        ]
        for number, file in enumerate(files):
            start = number * ROWS
            if number % 2:
                file += rows[start - 7 : start]
            elif number:
                file.append(rows[start - 5] | {"time": rows[start - 5]["time"] + 0.1})
            file += rows[start : start + ROWS]
    return files


def in_one_process(files):
    pipeline, outputs = Pipeline(FILTERS, live=False), []
    for row in (row for file in files for row in file):
        outputs += pipeline.push(Record({"x": row["x"], "y": row["y"]}, row["time"], row["key"]), 0.0)
    outputs += pipeline.finish()
    assert pipeline.counts.dropped == {"repeat": 2 * 7 * SENSORS, "late": 2 * SENSORS}
    return [output_dict(output) for output in outputs]


def committed(folder):
    """The rows of the files that the sink's log lists: a killed task leaves others behind."""
    logs = (folder / "out" / "_spark_metadata").glob("[0-9]*")
    entries = [json.loads(line) for log in logs for line in log.read_text().splitlines()[1:]]
    paths = {folder / "out" / entry["path"].rpartition("/")[2] for entry in entries}
    return [json.loads(line) for path in paths for line in path.read_text().splitlines()]


def as_table(rows):
    rows = sorted(rows, key=lambda row: (row["key"], row["time"]))
    values = np.array([[row.get(name) for name in ("x", "x_d1", "y", "y_d1")] for row in rows], float)
    return [(row["key"], row["time"]) for row in rows], values


@pytest.mark.timeout(900)
@pytest.mark.parametrize("groups", [[], ["7"]], ids=["by sensor", "in groups"])
def test_the_output_survives_micro_batches_a_killed_executor_and_a_killed_driver(tmp_path, groups):
    files, random = files_of_readings(), np.random.default_rng(0)
    (tmp_path / "in").mkdir()

    def add(number):
        hidden = tmp_path / "in" / ".next"
        hidden.write_text("".join(json.dumps(row) + "\n" for row in random.permutation(files[number])))
        hidden.rename(hidden.with_name(f"{number}.jsonl"))

    def taken(number):
        """Once a batch's offset is logged, a restart runs that batch again and adds no later file to it."""
        offsets, entry = tmp_path / "checkpoint" / "offsets", f'{{"logOffset":{number}}}'
        return lambda: any(entry in path.read_text() for path in offsets.glob("[0-9]*"))

    def filtered(number):
        return lambda: len(committed(tmp_path)) >= SENSORS * (ROWS * (number + 1) - HELD_BACK)

    add(0)
    with Driver(tmp_path, "1d", *groups) as driver:
        driver.wait_for(filtered(0))
        add(1)
        driver.wait_for(filtered(1))
        executors = driver.executors()
        assert [bool(executor.children()) for executor in executors] == [True, True]  # both ran Python
        assert {address.is_loopback for address in listening_addresses(driver.family())} == {True}

        add(2)
        driver.wait_for(taken(2))
        executors[0].kill()
        driver.wait_for(filtered(2))
        assert not alive(executors[0])

        add(3)
        driver.wait_for(taken(3))

    add(4)
    with Driver(
        tmp_path, "1s", *groups
    ) as driver:  # the sensors now expire, and give out what they held back
        driver.wait_for(lambda: len(committed(tmp_path)) >= SENSORS * ROWS * FILES)

    (instants, values), (expected_instants, expected) = map(
        as_table, (committed(tmp_path), in_one_process(files))
    )
    assert instants == expected_instants
    np.testing.assert_allclose(values, expected, rtol=1e-9, atol=1e-9)
