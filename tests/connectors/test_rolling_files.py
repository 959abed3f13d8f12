import asyncio
import json
import os
import signal
import subprocess
import sys

import pytest

from streamsmooth.connectors.files.rolling import RollingFileSink
from streamsmooth.errors import UserError
from streamsmooth.records import Output
from tests.gateway.test_nothing_lost import kill_repeatedly
from tests.support.brokers import Mosquitto
from tests.support.gateways import Probe, streamsmooth, until


def sink(folder, every=3600, max_bytes=10**9):
    return RollingFileSink(folder, every=every, max_bytes=max_bytes)


def outputs(*times):
    return [Output(time, {"x": 1.5}, "a") for time in times]


def published(folder):
    return sorted(folder.glob("[!.]*"))


def times(folder):
    return [
        [json.loads(line)["time"] for line in path.read_bytes().splitlines()] for path in published(folder)
    ]


def run_python(code, *arguments):
    start = (
        "import asyncio, os, resource, sys\n"
        "from streamsmooth.connectors.files.rolling import RollingFileSink\n"
        "from streamsmooth.records import Output\n"
        "async def main():\n"
        "  async with RollingFileSink(sys.argv[1], every=3600, max_bytes=10**9) as sink:\n"
    )
    program = start + "".join(f"    {line}\n" for line in code) + "asyncio.run(main())"
    return subprocess.run([sys.executable, "-c", program, *arguments], capture_output=True, text=True)


async def test_confirming_makes_no_file_and_closing_makes_one(tmp_path):
    async with sink(tmp_path / "new" / "spool") as files:
        for time in range(20):
            await files.write(outputs(time))
            await files.confirm()
        assert published(files.folder) == []
    assert times(files.folder) == [list(range(20))]
    assert published(files.folder)[0].read_text().startswith('{"time":0,"key":"a","x":1.5}\n')


async def test_confirming_syncs_what_was_written(tmp_path, monkeypatch):
    synced, fsync = [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda number: (fsync(number), synced.append(os.fstat(number))))
    async with sink(tmp_path) as files:
        await files.write(outputs(0))
        await files.confirm()
        (hidden,) = tmp_path.glob(".*.jsonl")
        assert (hidden.stat().st_ino, 29) in [(status.st_ino, status.st_size) for status in synced]


async def test_a_file_is_published_on_time_though_nothing_more_is_written(tmp_path):
    async with sink(tmp_path, every=0.02) as files:
        for count in (1, 2):
            await files.write(outputs(count))
            await until(lambda count=count: len(published(tmp_path)) == count)
        await files.write([])
    assert times(tmp_path) == [[1], [2]]


async def test_full_files_follow_in_order_of_name_and_of_modification_time(tmp_path):
    async with sink(tmp_path, max_bytes=50) as files:
        for time in range(40):
            await asyncio.gather(files.write(outputs(time)), files.confirm())
    assert times(tmp_path) == [[time, time + 1] for time in range(0, 40, 2)]
    milliseconds = [path.stat().st_mtime_ns // 10**6 for path in published(tmp_path)]
    assert milliseconds == sorted(set(milliseconds))


@pytest.mark.parametrize("tail", [b"", b'{"time":2,"ke', b'\0\0\0\0:1.5}\n{"time":3}\n'])
async def test_confirmed_rows_outlive_a_kill_and_what_follows_them_is_cut(tmp_path, tail):
    code = ["await sink.write([Output(1, {'x': 1})])", "await sink.confirm()", "os.kill(os.getpid(), 9)"]
    assert run_python(code, tmp_path).returncode == -signal.SIGKILL
    assert published(tmp_path) == []
    (hidden,) = tmp_path.glob(".*.jsonl")
    hidden.write_bytes(hidden.read_bytes() + tail)
    hidden.with_name(".rolling-1.empty.jsonl").write_bytes(tail)
    async with sink(tmp_path):
        assert times(tmp_path) == [[1]]
    assert list(tmp_path.glob(".*.jsonl")) == []


async def test_a_write_that_fails_half_way_publishes_no_cut_line(tmp_path):
    code = [
        "resource.setrlimit(resource.RLIMIT_FSIZE, (40, 40))",
        "await sink.write([Output(time, {'x': 1}) for time in range(5)])",
    ]
    assert f"File too large: '{tmp_path}'" in run_python(code, tmp_path).stderr
    assert published(tmp_path) == []
    async with sink(tmp_path):
        assert times(tmp_path) == [[0, 1]]


async def test_a_failure_to_publish_is_not_confirmed(tmp_path):
    files = await sink(tmp_path / "spool", max_bytes=50).__aenter__()
    await files.write(outputs(0))
    files.folder.rename(tmp_path / "moved")
    for call in (lambda: files.write(outputs(1)), files.confirm, files.__aexit__):
        with pytest.raises(FileNotFoundError, match="spool"):
            await call()


async def test_a_folder_has_one_writer(tmp_path):
    async with sink(tmp_path) as first:
        await first.write(outputs(0))
        with pytest.raises(UserError, match="another pipeline writes"):
            await sink(tmp_path).__aenter__()
        await first.write(outputs(1))
    assert times(tmp_path) == [[0, 1]]


def test_a_killed_gateway_loses_nothing_and_published_files_never_change(tmp_path):
    seen = {}

    def read():
        for path in published(tmp_path / "spool"):
            text = path.read_bytes()
            assert seen.setdefault(path, text) == text
            assert text.endswith(b"\n")
        return [line for text in seen.values() for line in text.splitlines()]

    url = f"rolling://{tmp_path}/spool?every=200ms&max_bytes=3000"
    with Mosquitto(tmp_path) as broker, Probe(broker.port) as probe:
        kill_repeatedly(tmp_path, broker, probe, url, read, 6, ["5", "3.1.1"])


def test_moving_1_passes_readings_on_unchanged(tmp_path):
    rows = [{"time": 1772608502000 + n, "x": x} for n, x in enumerate([0.1, 1e17, None, -1 / 3])]
    (tmp_path / "in.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    run = streamsmooth("run", "in.jsonl", "--to", "rolling://spool", "--filter", "moving(1)", cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    (path,) = published(tmp_path / "spool")
    assert list(map(json.loads, path.read_text().splitlines())) == rows


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--to", "rolling://"], "should be rolling://FOLDER"),
        (["--to", "rolling://spool?every"], "should be rolling://FOLDER"),
        (["--to", "rolling://spool?evry=1s"], "did you mean every"),
        (["--to", "rolling://spool?every=soon"], "every must be a number with a unit"),
        (["--to", "rolling://spool?every=0"], "every must be a positive duration"),
        (["--to", "rolling://spool?max_bytes=0"], "max_bytes must be at least 1"),
        (["--to", "rolling://in.csv"], "is a file"),
        (["--to", "rolling://spool", "--format", "csv"], "are JSON Lines"),
    ],
)
def test_mistakes_are_named_and_make_no_folder(tmp_path, monkeypatch, capsys, arguments, message):
    from streamsmooth.cli.main import main

    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.csv").write_text("x\n1\n")
    with pytest.raises(SystemExit, match="2"):
        main(["run", "in.csv", "--filter", "moving(1)", *arguments])
    assert message in capsys.readouterr().err
    assert os.listdir() == ["in.csv"]
