"""The manual's recipes for units and calibration, run on files; and those options in `smooth`."""

import csv
import io
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from streamsmooth.cli.main import main

RECIPES = (Path(__file__).parents[2] / "docs" / "recipes.md").read_text(encoding="utf-8")
START = 1_772_608_500


@pytest.fixture
def rows(capsys, tmp_path):
    def run(command, name, lines, *arguments):
        (tmp_path / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
        with pytest.raises(SystemExit) as exit:
            main([command, str(tmp_path / name), *arguments, "--format", "csv"])
        captured = capsys.readouterr()
        assert exit.value.code == 0, captured.err
        return list(csv.DictReader(io.StringIO(captured.out)))

    return run


def recipe(heading):
    """The flags that follow the source."""
    command = re.search(rf"## {heading}.*?```sh\n(.*?)```", RECIPES, re.DOTALL)[1]
    return shlex.split(command.replace("\\\n", ""))[3:]


def test_a_load_cell_in_grams(rows):
    counts = [84_000 + 125_000 + (3, -3)[n % 2] for n in range(40)]
    counts[20:26] = [8_388_607] * 6
    found = rows("run", "cell.csv", ["raw", *map(str, counts)], *recipe("A load cell"))
    assert {float(row["mass"]) for row in found} == {250}


def test_a_tanks_use_in_litres_a_day(rows):
    lines = ["time,depth (cm),battery", *(f"{START + 3600 * n},{100 - 0.8 * n / 24},3" for n in range(121))]
    last = rows("run", "oil.csv", lines, *recipe("A tank"))[-1]
    assert {name: float(cell) for name, cell in last.items()} == {
        "time": START + 432_000,
        "volume": 1200,
        "volume_d1": -10,
    }


def test_a_meters_power_in_kilowatts_each_minute(rows):
    totals = {t: 0 if t == 607 else 13_000 + 3.6 * t / 3600 for t in range(7, 1300, 25)}
    lines = [json.dumps({"Time": START + t, "ENERGY": {"Total": x, "Power": 1}}) for t, x in totals.items()]
    found = rows("run", "meter.jsonl", lines, *recipe("A meter"))
    assert [(int(row["time"]), float(row["power"])) for row in found] == [
        (START + t, 3.6) for t in range(60, 1300, 60)
    ]


FIXES = ["time,lat,accuracy,q", "0,50,5,1", "1,50,5,1", "2,80,900,0", "3,50,5,1", "4,50,5,1"]


@pytest.mark.parametrize("command", [("run", "--filter", "moving(3)"), ("smooth", "--span", "3")], ids=str)
@pytest.mark.parametrize(
    ("flags", "names"),
    [
        (("--field", "lat", "--require", "acc=0:100"), ["time", "lat"]),
        (("--field", "lat", "--field", "accuracy", "--require", "acc=0:100"), ["time", "lat", "accuracy"]),
        (("--field", "lat", "--weights", "q"), ["time", "lat"]),
        (("--weights", "q"), ["time", "lat", "accuracy"]),
        (("--field", "la", "--invalid", "la=80"), ["time", "lat"]),
    ],
    ids=str,
)
def test_a_bad_fix_does_not_move_the_position(rows, command, flags, names):
    found = rows(command[0], "gps.csv", FIXES, *command[1:], *flags)
    assert ([float(row["lat"]) for row in found], list(found[0])) == ([50] * 5, names)


@pytest.mark.parametrize(
    ("arguments", "status", "said"),
    [
        ("run --filter moving(3) --field q --weights q", 2, "holds the weights"),
        ("smooth --span 3 --rate-per h", 0, "add --deriv 1"),
    ],
)
def test_an_option_that_cannot_work_is_reported(tmp_path, capsys, arguments, status, said):
    (tmp_path / "gps.csv").write_text("\n".join(FIXES) + "\n")
    with pytest.raises(SystemExit) as exit:
        main([*arguments.split(), str(tmp_path / "gps.csv")])
    assert (exit.value.code, said in capsys.readouterr().err) == (status, True)


def test_smooth_calibrates_and_presents(rows, tmp_path):
    lines = ["time,raw", *(f"{60 * n},{100 + n}" for n in range(9))]
    flags = "--method sgolay --deriv 0,1 --scale 0.5 --offset -50 --rate-per h --decimals 2 --rename raw=temp"
    found = rows("smooth", "in.csv", lines, *flags.split(), "--unit", "°C", "--plot", str(tmp_path / "p.svg"))
    assert np.array([[row["temp"], row["temp_d1"]] for row in found], float).tolist() == [
        [n / 2, 30] for n in range(9)
    ]
    assert "rate (°C/h)" in (tmp_path / "p.svg").read_text(encoding="utf-8")
