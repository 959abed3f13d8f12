"""What the page works out, without a browser."""

import asyncio
import shlex
import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy.signal import savgol_coeffs

import streamsmooth as ss
from streamsmooth.cli.main import main
from streamsmooth.gateway.options import OPTIONS
from streamsmooth.records import Block, Record, Unusable
from streamsmooth.registry import FILTERS, is_built_in
from streamsmooth.web import facts, history
from streamsmooth.web.design import Design, methods
from streamsmooth.web.history import History
from streamsmooth.web.listening import Listening
from streamsmooth.web.scene import COLUMNS, Scene, Wish
from streamsmooth.web.takeaway import takeaway, without_secrets


def listening_to(source, **flags):
    return Listening({key: OPTIONS[key].convert(value) for key, value in {"source": source, **flags}.items()})


def finished(scene, wish, now=0.0):
    frame = None
    while frame is None or frame.busy:
        scene.prepare(wish, now)
        frame = scene.frame()
    return frame


def run(*arguments):
    with pytest.raises(SystemExit, match="0"):
        main(list(map(str, arguments)))


@pytest.mark.parametrize(
    ("spec", "flags"),
    [
        ('savgol(21, delay="center")', {}),
        ('loess("15s", delay="3s")', {"invalid": "temp=85", "valid_range": "-40:125"}),
        ("chain(median(5), lowess(9))", {"lateness": "3s", "max_gap": "20s"}),
    ],
)
def test_all_three_takeaways_give_the_numbers_that_are_drawn(tmp_path, monkeypatch, spec, flags):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    table = pd.DataFrame({"time": np.arange(700.0), "temp": random.normal(20, 1, 700), "rh": 50.0})
    table.loc[100, "temp"], table.loc[300:, "time"] = 85, table.time[300:] + 60
    table.to_csv("it's a ${log}.csv", index=False)
    listening = listening_to("it's a ${log}.csv", **flags)
    asyncio.run(listening.run())
    wish = Wish(Design.of(spec), series=("", "temp"), rate_per="min" if flags else None)
    points = finished(Scene(listening.history, listening.pipeline_options), wish).points
    texts = takeaway(listening, wish)

    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "elsewhere/gateway.toml").write_text(texts.configuration)
    run(*shlex.split(texts.command)[1:], "--to", "command.csv")
    run("run", "--config", "elsewhere/gateway.toml", "--to", "file.csv")
    space = {}
    exec(texts.python, space)
    pipeline = space.get("pipeline", ss.Pipeline(space["smoother"]))
    outputs = [
        output
        for t, x in zip(table.time, table.temp, strict=True)
        for output in pipeline.push(Record({"temp": x}, t), t)
    ]
    in_python = pd.DataFrame([{"time": each.time, **each.values} for each in outputs + pipeline.finish()])
    for result in (pd.read_csv("command.csv"), pd.read_csv("file.csv"), in_python):
        assert list(result) == ["time", "temp", "temp_d1"]
        for curve, column in (("value", "temp"), ("rate", "temp_d1")):
            drawn = np.array(points[curve]).T
            assert drawn[np.isfinite(drawn[:, 0])] == pytest.approx(
                result[["time", column]].dropna().to_numpy(float)
            )


def test_a_million_rows_are_thinned_and_zooming_shows_each_one():
    times = np.arange(1e6)
    values = np.sin(times / 5e4)
    values[654_321] = 9
    recording = History(live=False)
    recording.add([Block({"x": values}, times)], 0.0)
    recording.ended = True
    scene, design = Scene(recording, {}), Design.of("moving(5)")
    points = finished(scene, Wish(design, series=("", "x"))).points
    assert all(len(t) < 5 * COLUMNS for t, _ in points.values())
    assert points["raw"][1].max() == 9
    assert points["value"][1].max() == pytest.approx(values[654_321:654_326].mean(), abs=1e-4)
    near = finished(scene, Wish(design, series=("", "x"), span=(654_300, 654_340))).points
    assert near["raw"][1] == pytest.approx(values[654_300:654_341])


def test_a_live_history_is_bounded_and_the_curve_keeps_up(monkeypatch):
    monkeypatch.setattr(history, "LIVE_BYTES", 100_000)
    live, wish = History(live=True), Wish(Design.of("savgol(5, 1)"), series=("a", "x"))
    scene = Scene(live, {})
    for start in range(0, 2000, 50):
        times = range(start, start + 50)
        live.add([Record({"x": 3.0 * t}, float(t), key) for t in times for key in "ab"], 0.0)
        points = finished(scene, wish).points
    assert sum(sensor.size for sensor in live.sensors.values()) <= 100_000
    assert live.sensors["a"].fields["x"].count == 2000
    assert 50 < len(points["raw"][0]) == len(live.sensors["a"].arrivals) < 200
    assert points["value"][0].tolist() == points["raw"][0].tolist()
    assert points["value"][1] == pytest.approx(3 * points["value"][0])
    assert points["raw"][0][-1] == 1999


def test_live_readings_without_times_are_drawn_where_they_arrived_and_heartbeats_are_no_raw_points():
    live = History(live=True)
    for now in (1.8e9, 1.8e9 + 1):
        live.add([Record({"x": 5.0}, topic="t"), Unusable("not_a_number")], now)
    scene = Scene(live, {"silence": "unchanged", "heartbeat": "10s"})
    frame = finished(scene, Wish(Design.of("moving(3)"), series=("t", "x")), now=1.8e9 + 25)
    assert (frame.points["raw"][0] - 1.8e9).tolist() == [0, 1]
    assert frame.points["value"][0][-1] > 1.8e9 + 15
    assert frame.style.iso


def test_a_filter_that_failed_never_draws_the_rest_as_if_it_were_all(monkeypatch):
    kept, push = History(live=False), ss.Pipeline.push
    kept.add([Record({"x": 1.0}, float(t)) for t in range(3)], 0.0)

    def fail_once(pipeline, item, now):
        if item.time == 1 and "median" in pipeline.spec:
            monkeypatch.undo()
            raise ZeroDivisionError
        return push(pipeline, item, now)

    monkeypatch.setattr(ss.Pipeline, "push", fail_once)
    scene, wish = Scene(kept, {}), Wish(Design.of("median(3)"), series=("", "x"))
    with pytest.raises(ZeroDivisionError):
        finished(scene, wish)
    scene.forget()
    assert finished(scene, wish).points["value"][0].tolist() == [0, 1, 2]


def test_the_figures_are_those_of_the_coefficients():
    taps = savgol_coeffs(21, 2)
    shown = facts.facts(Design.of('savgol(21, delay="center")'), 0.5)
    assert shown.lag == "5 s"
    assert shown.noise_gain == f"{np.linalg.norm(taps):.3g}"
    assert shown.overshoot == f"{np.cumsum(taps).max() - 1:.1%}"
    assert "depends on the data" in facts.facts(Design.of("median(5)"), 1.0).remark
    assert facts.facts(Design.of("rloess(21)"), 1.0)[:3] == facts.facts(Design.of("loess(21)"), 1.0)[:3]


@pytest.mark.parametrize(
    "start", ['savgol(31, delay="center")', 'rloess("5min", delay="1min")', "exponential(0.1)"]
)
def test_every_method_can_follow_any_other_and_every_slider_makes_a_filter(start):
    assert {"moving", "savgol", "lowess", "loess", "spline", "median", "kalman", "jump"} <= set(methods())
    for method in (name for name in methods() if is_built_in(FILTERS.find(name).item)):
        design = Design.of(start).with_method(method, 10.0)
        assert design.robust == start.startswith("rloess")
        for samples in (7, 500):
            for share in (0, 0.4, 1):
                changed = design.with_samples(samples, 10.0)
                changed = changed.with_delay_share(share, 10.0) if changed.takes("delay") else changed
                assert ss.from_spec(Design.of(changed.spec).spec).spec == ss.from_spec(changed.spec).spec
                assert changed.samples(10.0) == pytest.approx(samples, rel=0.1)


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ("sgolay(9, 3, deriv=2)", "savgol(9, degree=3, deriv=(0, 1, 2))"),
        ("savgol(9, 0)", "savgol(9, degree=0)"),
        ("median(5)", "median(5)"),
        ("median('0.5h', delay='100.25s')", 'median("30min", delay="100.25s")'),
        ("chain(hampel(7), lowess('2s'))", 'chain(hampel(7), lowess("2s", deriv=(0, 1)))'),
    ],
)
def test_the_rate_is_asked_for_where_a_filter_has_one(given, shown):
    assert Design.of(given).spec == shown


@pytest.mark.parametrize(
    ("source", "public"),
    [
        ("mqtt://ann:s3cr@t@host/a/#", "mqtt://ann@host/a/#"),
        ("mqtt://s3cr@host:1884/a@b/#", "mqtt://host:1884/a@b/#"),
        ("mqtt://host/#?password=s3cr&qos=0&api-key=s3cr", "mqtt://host/#?qos=0"),
        ("what?password=x.csv", "what?password=x.csv"),
    ],
)
def test_a_source_loses_its_secrets(source, public):
    assert without_secrets(source) == public


def test_a_user_s_chain_is_not_taken_apart():
    @ss.register("scenes_despiked")
    class Despiked(ss.Chain):
        def __init__(self, window):
            super().__init__(ss.Median(3), ss.MovingAverage(window))

    assert Design.of("scenes_despiked(7)").spec == "scenes_despiked(7)"


def test_no_takeaway_holds_a_password():
    listening = listening_to("mqtt://127.0.0.1/a/#", username="ann", password="s3cr")
    texts = takeaway(listening, Wish(Design.of("moving(3)")))
    assert "s3cr" not in "".join(texts) + listening.status()
    assert "STREAMSMOOTH_PASSWORD" in texts.command
    assert tomllib.loads(texts.configuration) == {
        "source": "mqtt://127.0.0.1/a/#",
        "username": "ann",
        "filter": "moving(3)",
    }


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv"], "absent.csv"),
        (["empty.csv"], "empty"),
        (["log.csv", "--filter", "savgoll(5)"], "did you mean savgol"),
        (["log.csv", "--lateness", "soon"], "lateness"),
    ],
)
def test_a_mistake_is_an_error_before_any_page(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "log.csv").write_text("time,x\n0,1\n1,2\n")
    (tmp_path / "empty.csv").touch()
    with pytest.raises(SystemExit, match="2"):
        main(["view", "--no-browser", *arguments])
    printed = capsys.readouterr()
    assert message in printed.err
    assert not printed.out
