import csv
import io
import json
from datetime import datetime, timedelta

import numpy as np
import pytest

from demos.titration import exact_ph
from streamsmooth.cli.main import main


@pytest.fixture
def peaks(tmp_path, capsys):
    """Runs the command on columns; gives its status, its rows and its notices."""

    def run(columns, *arguments, command="peaks"):
        path = tmp_path / "recording.csv"
        with path.open("w", newline="") as file:
            csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])
        with pytest.raises(SystemExit) as ended:
            main([command, str(path), *map(str, arguments)])
        out, err = capsys.readouterr()
        return ended.value.code, list(csv.DictReader(io.StringIO(out))), err

    return run


def noise(count):
    return np.random.default_rng(0).normal(size=count)


def bump(t, centre, width):
    return np.exp(-0.5 * ((t - centre) / width) ** 2)


def times(rows, kind):
    return [float(row["time"]) for row in rows if row["event"] == kind]


T = np.arange(300) / 10
TWO_PEAKS = {"time": T, "signal": 3 * bump(T, 8.03, 1) + 2 * bump(T, 21.5, 1.5) + 0.02 * noise(300)}


@pytest.mark.parametrize("width", [2, 20, 150])
def test_peaks_of_any_width_need_no_option(peaks, width):
    t = np.arange(3000)
    status, rows, _ = peaks(
        {"time": t, "y": 15 * (bump(t, 1000, width) + bump(t, 2000, width)) + noise(3000)}
    )
    assert status == 0
    assert [row["event"] for row in rows] == ["maximum", "minimum", "maximum"]
    assert times(rows, "maximum") == pytest.approx([1000, 2000], abs=width / 3)


def test_noise_gives_no_row_and_says_so(peaks):
    status, rows, notices = peaks({"y": noise(2000)}, "--kind", "maximum,minimum,inflection")
    assert (status, rows) == (0, [])
    assert "nothing stands clear of the noise" in notices


@pytest.mark.parametrize("step", [0.25, 0.1])
def test_a_titration_by_hand_is_read_against_its_volume(peaks, step):
    volume = np.arange(0.03, 11, step)
    ph = [round(exact_ph(ml), 2) for ml in volume]
    _, rows, _ = peaks({"volume (mL)": volume, "pH": ph}, "--kind", "inflection")
    steep = [row for row in rows if float(row["slope"]) > 0.8]
    assert times(steep, "inflection") == pytest.approx([4, 8], abs=step / 2)


def test_dates_keys_and_a_picture(peaks, tmp_path):
    start = datetime(2026, 3, 4)
    columns = {
        "time": [(start + timedelta(minutes=minute)).isoformat() for minute in range(120) for _ in "ab"],
        "room": ["=attic", "cellar"] * 120,
        "temp": [bump(minute, top, 10) for minute in range(120) for top in (70.5, 40.5)],
    }
    _, rows, _ = peaks(columns, "--key", "room", "--window", "20min", "--plot", tmp_path / "peaks.svg")
    assert [(row["time"][:18], row["key"]) for row in rows] in (
        [(f"2026-03-04T00:40:{a}", "cellar"), (f"2026-03-04T01:10:{b}", "'=attic")]
        for a in "23"
        for b in "23"
    )
    assert "maximum" in (tmp_path / "peaks.svg").read_text()


def test_the_pipeline_stage_finds_the_same_events(peaks, tmp_path):
    peaks(TWO_PEAKS, "--window", 21, "--to", tmp_path / "whole.jsonl")
    peaks(TWO_PEAKS, "--peaks", 21, "--to", tmp_path / "stream.jsonl", command="run")
    whole, stream = (
        [json.loads(line) for line in (tmp_path / f"{name}.jsonl").read_text().splitlines()]
        for name in ("whole", "stream")
    )
    assert times(whole, "maximum") == pytest.approx([8.03, 21.5], abs=0.05)
    assert stream == [pytest.approx(event) for event in whole]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--window", "20"], "odd number"),
        (["--window", "wide"], "wide"),
        (["--kind", "top"], "maximum, minimum, inflection"),
        (["--threshold", "nan"], "threshold"),
        (["--plot", "picture.doc"], ".png"),
    ],
)
def test_mistakes_get_one_message(peaks, arguments, message):
    status, rows, notices = peaks(TWO_PEAKS, *arguments)
    assert (status, rows) == (2, [])
    assert message in notices
    assert notices.count("\n") == 1


def test_too_few_rows(peaks):
    status, _, notices = peaks({"y": [1, 3, 1]})
    assert status == 2
    assert "at least 7 values" in notices
