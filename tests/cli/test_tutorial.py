"""The tutorial's commands for the recording, as they stand on its page."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from demos import tank_picture
from streamsmooth.cli.main import main

PAGE = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text(encoding="utf-8")


def commands(port=18830):
    found = re.findall(r"```sh\nstreamsmooth (.*?)```", PAGE.replace("18830", str(port)), re.DOTALL)
    return [shlex.split(command.replace("\\\n", "")) for command in found]


def test_the_recording_is_tuned_and_filtered(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    save, _, tune, run = commands()[:4]
    for command in (save, tune, run):
        with pytest.raises(SystemExit, match="0"):
            main(command)
    assert Path("tank.csv").read_text().startswith(re.search(r"```text\n(.*?)```", PAGE, re.DOTALL)[1])
    window = re.search(r"""--filter 'loess\("(\d+)s", robust=True""", capsys.readouterr().out)[1]
    assert int(window) == pytest.approx(26 * 60, rel=0.15)
    assert tank_picture.FILTER in run

    result = pd.read_csv("smooth.csv", parse_dates=["time"])
    assert list(result) == ["time", "level", "level_d1"]
    hours = (result.time - pd.Timestamp("2026-05-04 06:00Z")) / pd.Timedelta("1h")
    true_rate = -7 + 8 * np.cos(3.2 * hours) + 72 / np.cosh(4 * (hours - 2.4)) ** 2
    assert (result.level_d1 - true_rate).abs().median() < 2
