"""streamsmooth tune."""

import json
import shlex

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image

import streamsmooth as ss
from streamsmooth.cli.main import main
from tests.support.terminal import Terminal

ROWS = np.arange(600)
Y = np.sin(ROWS / 40) + np.random.default_rng(0).normal(0, 0.05, 600)
TIMES = {
    "even": ROWS / 50,
    "epoch": 1.8e9 + ROWS / 50,
    "jittered": np.cumsum(np.random.default_rng(1).uniform(0.01, 0.03, 600)),
    "tied": ROWS // 2 / 25,
}


@pytest.fixture
def cli(capfd):
    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main(list(map(str, arguments)))
        return stopped.value.code, *capfd.readouterr()

    return run


@pytest.fixture
def save(tmp_path):
    def write(**columns):
        path = tmp_path / "log.csv"
        rows = [columns, *zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)]
        path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
        return path

    return write


def pasted(cli, path, report, *options):
    """The last column of `run`, given the options at the end of a report."""
    status, out, _ = cli("run", path, *options, *shlex.split(report.rpartition("streamsmooth run:")[2]))
    assert status == 0
    return np.array([float(line.rpartition(",")[2] or "nan") for line in out.splitlines()[1:]])


def assert_same_after_warm_up(ran, found, y, t=None, atol=1e-9):
    """`run` is the stream throughout, and `apply` differs from it only in the first window."""
    assert_allclose(ran, found.apply(y, t, as_stream=True), atol=atol)
    assert_allclose(ran[300:], found.apply(y, t)[300:], atol=atol)


@pytest.mark.parametrize("kind", TIMES)
def test_the_spec_pasted_into_run_gives_what_apply_gives(cli, save, kind):
    t, y = TIMES[kind], np.where(ROWS % 97 == 50, np.nan, Y.round(1))
    path = save(time=t, level=y)
    status, report, _ = cli("tune", path, "--deriv", 1, "--max-delay", "0.3s")
    found = ss.tune(y, t, deriv=1, max_delay="0.3s")
    assert status == 0
    assert report.startswith(f"level: the rate, per s\n{found}\n")
    assert_same_after_warm_up(pasted(cli, path, report), found, y, t)


def test_the_spec_carries_the_spacing(cli, save):
    path = save(level=Y)
    report = cli("tune", path, "--deriv", 2, "--dt", 0.02, "--max-delay", 30)[1]
    found = ss.tune(Y, ROWS / 50, deriv=2, max_delay=30)
    assert_same_after_warm_up(pasted(cli, path, report), found, Y, atol=1e-8)


def test_rows_without_times_are_counted(cli, save):
    path = save(level=Y)
    report = cli("tune", path, "--deriv", 1)[1]
    assert "per row" in report
    assert_same_after_warm_up(pasted(cli, path, report), ss.tune(Y, deriv=1), Y, atol=1e-12)


def test_run_is_told_not_to_start_afresh_after_an_outage(cli, save):
    t = ROWS + 7200.0 * (ROWS > 300)
    path = save(time=t, level=Y)
    report = cli("tune", path, "--max-delay", 5)[1]
    assert "--max-gap" in report
    assert_same_after_warm_up(pasted(cli, path, report), ss.tune(Y, t, max_delay=5), Y, t)


def test_each_sensor_and_field_gets_a_json_line_and_a_constant_one_a_notice(cli, save, tmp_path):
    path = save(time=ROWS // 2, tank=["a", "b"] * 300, level=Y, battery=[3] * 600)
    status, out, err = cli("tune", path, "--key", "tank", "--format", "json", "--plot", tmp_path / "t.png")
    reports = [json.loads(line) for line in out.splitlines()]
    assert status == 0
    assert [(report["key"], report["field"]) for report in reports] == [("a", "level"), ("b", "level")]
    assert reports[0]["noise"] == pytest.approx(0.05, rel=0.15)
    assert reports[0]["run_options"] == ["--filter", reports[0]["spec"]]
    assert reports[0]["choices"][-1]["spec"] == reports[0]["spec"]
    assert "'battery of a': the record is constant" in err
    with Image.open(tmp_path / "t.png") as picture:
        assert len(picture.getcolors(1 << 24)) > 50


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (Y[:10], [], "too short"),
        ([7] * 50, [], "constant"),
        (Y, ["--max-delay", "0.2"], "with its unit"),
        (Y, ["--max-delay", "-3"], "whole number of samples"),
        (Y, ["--max-delay", "2s"], "--dt"),
        (Y, ["--plot", "out.txt"], ".png"),
    ],
)
def test_mistakes_get_one_message(cli, save, values, options, message):
    status, out, err = cli("tune", save(level=values), *options)
    assert (status, out) == (2, "")
    assert message in err.splitlines()[-1]


def test_a_terminal_shows_progress(save):
    with Terminal("tune", save(level=Y)) as terminal:
        assert terminal.finish() == 0
        assert "trying filters" in terminal.text
        assert "expected error" in terminal.text


@pytest.mark.parametrize(
    ("name", "field", "delay", "rest"),
    [
        ("xio_fusion_imu.csv", "Magnetometer X", "0.2s", slice(0, 1000)),
        ("hobo_u23_hoboware.csv", "Temp", "3h", None),
        ("homeassistant_battery_voltage.csv", "state", "4", None),
    ],
)
def test_recordings(cli, reference_data, name, field, delay, rest):
    from streamsmooth.formats.table import read_table
    from streamsmooth.formats.table.options import TableOptions

    path = reference_data / "recordings" / name
    block = read_table(path, TableOptions(fields=(field,))).single()
    (y,) = block.values.values()
    found = ss.tune(y, block.time, deriv=1, max_delay=int(delay) if delay.isdigit() else delay)
    report = cli("tune", path, "--field", field, "--deriv", 1, "--max-delay", delay)[1]
    assert_same_after_warm_up(pasted(cli, path, report, "--field", field), found, y, block.time)
    if rest:  # the sensor lies still, so all that it shows is noise
        assert 0.7 < found.noise / y[rest].std() < 3
