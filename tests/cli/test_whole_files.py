"""`smooth` and `fit`, as a person runs them."""

import csv
import io
import json
from xml.etree import ElementTree

import csaps
import numpy as np
import pytest
import scipy.signal
import scipy.stats

from demos import cooling
from streamsmooth.cli.main import main

TIME = np.arange(41) / 4
NOISY = np.round(np.sin(TIME) + np.random.default_rng(1).normal(0, 0.1, len(TIME)), 4)
ODD_NAME = r"$\frac{[/bold]$ <b>"


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as exit:
            main(list(arguments))
        captured = capsys.readouterr()
        assert exit.value.code == status, captured.err
        return captured

    return run


def save(**columns):
    with open("in.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])


def parsed(text):
    header, *rows = csv.reader(io.StringIO(text))
    return dict(zip(header, np.array(rows, float).T, strict=True))


def texts_in(svg):
    """Matplotlib notes each piece of text in a comment."""
    parser = ElementTree.XMLParser(target=ElementTree.TreeBuilder(insert_comments=True))
    return " ".join(node.text for node in ElementTree.parse(svg, parser).iter(ElementTree.Comment))


def test_the_default_is_a_mean_of_five_that_shrinks_at_the_ends(cli):
    save(v=[1, 2, 6, 3, 13])
    assert cli("smooth", "in.csv").out == "time,v\n0,1.0\n1,3.0\n2,5.0\n3,7.333333333333333\n4,13.0\n"


def test_sgolay_and_its_rate_per_second_match_scipy(cli):
    save(time_ms=TIME * 1000, v=NOISY)
    result = parsed(cli("smooth", "in.csv", "--method=sgolay", "--span=9", "--degree=3", "--deriv=0,1").out)
    assert result["time"].tolist() == (TIME * 1000).tolist()
    for name, order in (("v", 0), ("v_d1", 1)):
        assert result[name] == pytest.approx(scipy.signal.savgol_filter(NOISY, 9, 3, order, 0.25), abs=1e-11)


@pytest.mark.parametrize("method", ["lowess", "loess", "rlowess", "rloess"])
def test_local_regression_keeps_a_line_and_only_the_robust_forms_ignore_a_spike(cli, method):
    save(time=TIME, v=3 * TIME + 50 * (TIME == 5))
    error = np.abs(parsed(cli("smooth", "in.csv", "--method", method, "--span", "11").out)["v"] - 3 * TIME)
    assert error[:10].max() < 1e-9
    assert (error.max() < 1e-9) == method.startswith("r")


def test_a_weighted_spline_matches_csaps(cli):
    weights = 1 + np.arange(len(TIME)) % 3
    save(time=TIME, v=NOISY, w=weights)
    result = parsed(cli("smooth", "in.csv", "--method=spline", "--p=0.9", "--weights=w", "--deriv=0,2").out)
    peer = csaps.csaps(TIME, NOISY, weights=weights, smooth=0.9)
    assert list(result) == ["time", "v", "v_d2"]
    assert np.array([result["v"], result["v_d2"]]) == pytest.approx(
        np.array([peer(TIME), peer(TIME, 2)]), abs=1e-9
    )


def test_a_spline_says_what_it_chose(cli):
    save(time=TIME, v=NOISY)
    chosen = cli("smooth", "in.csv", "--method=spline")
    given = cli("smooth", "in.csv", "--method=spline", "--p", chosen.err.split("--p ")[1].strip())
    assert parsed(chosen.out)["v"] == pytest.approx(parsed(given.out)["v"])
    assert np.std(parsed(chosen.out)["v"] - np.sin(TIME)) < 0.7 * np.std(NOISY - np.sin(TIME))


def test_sensors_are_smoothed_apart_and_written_in_order(cli, tmp_path):
    save(time=[0, 0, 1, 1, 2, 2], room=list("ababab"), v=[1, 10, 5, 50, 3, 30])
    assert cli("smooth", "in.csv", "--key=room", "--span=3", "--to=out.jsonl").out == ""
    records = [json.loads(line) for line in (tmp_path / "out.jsonl").read_text().splitlines()]
    assert [record["key"] for record in records] == list("ababab")
    assert [record["v"] for record in records] == pytest.approx([1, 10, 3, 30, 3, 30])


@pytest.mark.parametrize("command", ["smooth", "fit"])
def test_pictures_are_labelled_from_the_columns_as_plain_text(cli, command):
    save(**{"Time (min)": TIME, ODD_NAME: NOISY})
    cli(command, "in.csv", "--plot", "out.svg")
    labels = texts_in("out.svg")
    assert all(text in labels for text in ("Time (min)", r"$\frac{[/bold]$", "residual", "data"))


def test_a_line_matches_linregress_in_the_file_s_own_units(cli):
    save(**{"Time (min)": TIME, ODD_NAME: NOISY})
    report, peer = json.loads(cli("fit", "in.csv", "--format=json").out), scipy.stats.linregress(TIME, NOISY)
    assert report["coefficients"] == pytest.approx([peer.slope, peer.intercept])
    assert report["stderr"] == pytest.approx([peer.stderr, peer.intercept_stderr])
    assert (report["rsquare"], report["points"]) == (pytest.approx(peer.rvalue**2), 41)
    assert f"y is {ODD_NAME}; x is Time (min)" in cli("fit", "in.csv").out


def test_two_columns_are_x_and_y(cli):
    save(load=[4, 1, 2], deflection=[9, 3, 5])
    assert json.loads(cli("fit", "in.csv", "--format=json").out)["coefficients"] == pytest.approx([2, 1])


def test_dates_count_from_the_first_and_can_be_excluded(cli):
    save(time=[f"2024-01-31T10:0{n}:00+01:00" for n in range(5)], v=[1, 61, 121, 0, 0])
    report = json.loads(cli("fit", "in.csv", "--format=json", "--exclude=2024-01-31T10:03..").out)
    assert report["coefficients"] == pytest.approx([1, 1])
    assert report["x"] == "seconds since 2024-01-31T10:00:00+01:00"


@pytest.mark.parametrize("robust", ["bisquare", "lar"])
def test_a_robust_fit_ignores_a_spike(cli, robust):
    save(time=TIME, v=20 + 60 * np.exp(-TIME / 3) + 30 * (TIME == 4) + NOISY * 1e-6)
    report = json.loads(cli("fit", "in.csv", "--model=exp1+offset", "--robust", robust, "--format=json").out)
    assert report["coefficients"] == pytest.approx([60, -1 / 3, 20], rel=1e-5)


def test_bounds_fix_a_coefficient(cli):
    save(x=[1, 2], y=[3, 4])
    report = json.loads(cli("fit", "in.csv", "--lower=-inf,0", "--upper=inf,0", "--format=json").out)
    assert report["coefficients"] == pytest.approx([11 / 5, 0])


def test_a_certified_fit_straight_from_its_file(cli, reference_data):
    file = str(reference_data / "nist" / "Norris.dat")
    report = json.loads(cli("fit", file, "--time=x", "--field=y", "--format=json").out)
    assert report["coefficients"] == pytest.approx([1.00211681802045, -0.262323073774029], rel=1e-11)


def test_a_fit_that_cannot_be_trusted_says_so(cli):
    save(x=[1, 1, 1, 1], y=[1, 2, 3, 4])
    captured = cli("fit", "in.csv", "--plot=out.png", status=1)
    assert "NOT CONVERGED" in captured.out
    assert "cannot be trusted" in captured.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("smooth in.csv --to in.csv", "is the input file"),
        ("smooth in.csv --to no/out.csv", "folder does not exist"),
        ("smooth in.csv --plot out.doc", "must end in .png"),
        ("smooth in.csv --to a.svg --plot a.svg", "a file of its own"),
        ("smooth in.csv --deriv one", "--deriv takes orders"),
        ("smooth in.csv --deriv 1", "--method sgolay"),
        ("smooth in.csv --p 0.5", "--method spline"),
        ("smooth in.csv --degree 3", "--method sgolay"),
        ("smooth in.csv --method spline --span 9", "--p"),
        ("smooth in.csv --span -3 --to out.csv", "span"),
        ("smooth in.csv --weights v", "nothing to weigh"),
        ("smooth gone.csv", "gone.csv: No such file"),
        ("fit in.csv --model cubicish", "poly"),
        ("fit in.csv --start a,b", "--start takes numbers"),
        ("fit in.csv --exclude a..b", "--exclude takes a range"),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_no_file(cli, tmp_path, arguments, message):
    save(time=TIME, v=NOISY)
    captured = cli(*arguments.split(), status=2)
    assert message in captured.err.splitlines()[-1]
    assert (captured.out, [path.name for path in tmp_path.iterdir()]) == ("", ["in.csv"])


def test_the_cooling_demo_recovers_its_truth(capsys):
    with pytest.raises(SystemExit, match="0"):
        cooling.run("--format=json")
    truth = [cooling.EXCESS, cooling.RATE_PER_MINUTE, cooling.ROOM]
    assert json.loads(capsys.readouterr().out)["coefficients"] == pytest.approx(truth, rel=0.03)


@pytest.mark.parametrize("dt", ["0.1", "100ms"])
def test_dt_is_a_duration_and_rows_fall_on_its_decimal_multiples(cli, dt):
    save(v=[1, 2, 3, 4])
    rows = cli("smooth", "in.csv", "--dt", dt, "--span", "1").out.split()
    assert [row.split(",")[0] for row in rows[1:]] == ["0", "0.1", "0.2", "0.3"]
