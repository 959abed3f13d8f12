import os
import re
import signal

import pytest

from streamsmooth.cli.demo_sensors import simulated_sensors
from streamsmooth.cli.main import main
from tests.support.brokers import wait_until
from tests.support.gateways import streamsmooth
from tests.support.terminal import Terminal

SHOW_CURSOR, HIDE_CURSOR = "\x1b[?25h", "\x1b[?25l"


def test_the_demo_ends_by_itself_with_smaller_errors():
    ended = streamsmooth("demo", "--seconds", 3, env=os.environ | {"PYTHONWARNINGS": "default"})
    assert ended.returncode == 0
    assert not re.search("Warning|Traceback|\x1b", ended.stderr + ended.stdout)
    assert re.search(r"sensors/oven temp +raw [\d.]+ +smoothed [\d.]+ +rate [-+]", ended.stderr)
    sent, back = re.search(r"(\d+) readings went in .* (\d+) results", ended.stdout).groups()
    assert int(sent) == int(back) > 250
    errors = [tuple(map(float, pair)) for pair in re.findall(r"\) +([\d.]+) +([\d.]+)", ended.stdout)]
    assert len(errors) == 4
    assert all(after < before / 2 for before, after in errors)
    noise = [sensor.noise for sensor in simulated_sensors()]
    assert [before for before, _ in errors[::2]] == pytest.approx(noise, rel=0.3)


def test_ctrl_c_on_a_terminal_gives_the_report_and_the_cursor_back():
    with Terminal("demo", "--seconds", 3000) as terminal:
        wait_until(lambda: re.search(r"used, [1-9]\d* out", terminal.text), lambda: terminal.text)
        terminal.process.send_signal(signal.SIGINT)
        assert terminal.finish() == 0
    assert re.search("[⠁-⣿]{3}", terminal.text)
    assert "RMS error" in terminal.text
    assert "Traceback" not in terminal.text
    assert terminal.text.rindex(SHOW_CURSOR) > terminal.text.rindex(HIDE_CURSOR)


@pytest.mark.parametrize("seconds", ["0", "nan", "1e9"])
def test_an_impossible_duration_is_refused(seconds, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["demo", "--seconds", seconds])
    assert "--seconds must be" in capsys.readouterr().err
