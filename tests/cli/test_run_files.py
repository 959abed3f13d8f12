"""`run` on files and pipes, as a real process."""

import contextlib
import json
import os
import pty
import signal
import subprocess

import pytest

from tests.support.brokers import wait_until
from tests.support.gateways import COMMAND, GatewayProcess, streamsmooth

MEAN = ("--filter", "moving(2)")
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}


def long_file(folder, last_line=""):
    path = folder / "[in].csv"
    path.write_text("time;v\n" + "".join(f"{n};0.5\n" for n in range(200_000)) + last_line)
    return path


@pytest.mark.parametrize("rows", [6, 60])
def test_sensors_come_out_interleaved_as_they_came_in(tmp_path, rows):
    path = tmp_path / "in.csv"
    path.write_text("time,key,v\n" + "".join(f"{n},{'ab'[n % 2]},1.5\n" for n in range(rows)))
    assert streamsmooth("run", path, "--key", "key", *MEAN).stdout == path.read_text()


def test_a_live_pipe_gets_each_output_before_the_next_input(tmp_path):
    with GatewayProcess(tmp_path, "-", *MEAN, "--format=jsonl", **PIPES) as run:
        run.process.stdin.write(b"Oven 7\r\ntime;v\r\n")
        for time, value, mean in [(0, b"1,5", 1.5), (1, b"2,5", 2), (2, b"4,5", 3.5)]:
            run.process.stdin.write(b"%d;%s\r\n" % (time, value))
            assert json.loads(run.process.stdout.readline()) == {"time": time, "v": mean}
        run.process.stdin.close()
        assert run.process.wait(60) == 0


def test_a_live_pipe_s_file_grows_and_outlasts_a_signal(tmp_path):
    out = tmp_path / "out.csv"
    with GatewayProcess(tmp_path, "-", *MEAN, "--live", "--to", out, **PIPES) as run:
        run.process.stdin.write(b"time,v\n0,1\n")
        wait_until(lambda: out.exists() and out.read_text() == "time,v\n0,1.0\n")
        run.process.send_signal(signal.SIGINT)
        assert (run.process.wait(60), out.read_text()) == (0, "time,v\n0,1.0\n")


@pytest.mark.parametrize("command", [("run", *MEAN), ("smooth",)])
def test_a_closed_pipe_ends_quietly(tmp_path, command):
    arguments = [*COMMAND, *command, long_file(tmp_path), "--time=time", "--field=v"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"time,v\n"
        process.stdout.close()
        assert (process.wait(60), b"rror" in process.stderr.read()) == (0, False)


def test_a_late_contradiction_leaves_no_file(tmp_path):
    path = long_file(tmp_path, "200000;0,5\n")
    done = streamsmooth("run", path, *MEAN, "--to", tmp_path / "out.csv")
    assert (done.returncode, list(tmp_path.iterdir())) == (2, [path])
    assert "line 200002" in done.stderr
    assert "--decimal" in done.stderr


def test_a_terminal_shows_a_progress_bar(tmp_path):
    path = tmp_path / "[in].csv"
    # The bar appears at the second chunk, which a slow replay of the first one delays.
    path.write_text("time,v,note\n" + "".join(f"{n / 1000},1,{'x' * 500}\n" for n in range(1500)))
    screen, terminal = pty.openpty()
    arguments = [*COMMAND, "run", path, *MEAN, "--pace=2", "--to", tmp_path / "out.csv"]
    shown = b""
    with subprocess.Popen(arguments, stderr=terminal, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(terminal)
        with open(screen, "rb", buffering=0) as file, contextlib.suppress(OSError):
            while chunk := file.read(4096):
                shown += chunk
    assert (process.returncode, b"[in].csv" in shown, b"100%" in shown) == (0, True, True)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_pipe_keeps_its_rows_under_another_name(tmp_path, number):
    out, taken = tmp_path / "out.csv", tmp_path / "out.csv.partial"
    out.write_text("earlier")
    taken.write_text("taken")
    with GatewayProcess(tmp_path, "-", "--filter", "moving(3, delay=1)", "--to", out, **PIPES) as run:
        run.process.stdin.write(b"time,v\n0,1\n1,3\n2,5\n2,5\n")
        run.wait_for("same time and values").process.send_signal(number)
        assert run.process.wait(60) == 128 + number
    kept = tmp_path / "out.csv.2.partial"
    assert f"the rows so far are in {kept}" in run.log()
    assert [line.split(",")[0] for line in kept.read_text().splitlines()] == ["time", "0", "1", "2"]
    assert (out.read_text(), taken.read_text(), list(tmp_path.glob(".*"))) == ("earlier", "taken", [])


def test_bare_numbers_in_a_pipe_are_called_value():
    assert streamsmooth("run", "-", *MEAN, input="1\n3\n").stdout == "time,value\n0,1.0\n1,2.0\n"
