import pytest

from streamsmooth.pipeline.pipeline import Pipeline
from streamsmooth.records import Lost, Record
from tests.support.pipelines import column, feed, live, run, times

MINUTE = 'savgol("60s", degree=1, deriv=(0, 1))'


@pytest.mark.parametrize("skew", [0, 1.7e9 + 0.123])
def test_l1_unchanged_settles_on_the_last_value(skew):
    outputs = live(Pipeline(MINUTE, silence="unchanged"), [(0, 0), (10, 1), (20, 2)], 81, skew)
    assert times(outputs) == list(range(0, 81, 10))
    assert outputs[2].values == pytest.approx({"x": 2, "x_d1": 0.1})
    assert outputs[-1].values == pytest.approx({"x": 2, "x_d1": 0}, abs=1e-12)


def test_l2_lost_gives_one_null_and_no_fit_across():
    pairs = [(0, 0), (10, 1), (20, 2), (55, 50)]
    outputs = live(Pipeline(MINUTE, silence="lost", timeout="30s"), pairs, 1000)
    assert times(outputs) == [0, 10, 20, 50, 55, 85]
    assert [output.values for output in outputs[3:5]] == [{"x": None, "x_d1": None}, {"x": 50, "x_d1": None}]


def test_l3_the_rate_after_a_long_hold_reflects_the_last_minutes():
    pipeline = Pipeline("savgol(2, degree=1, deriv=1)", heartbeat="5min")
    outputs = run(pipeline, [(0, 99.9), (300, 100), (300 + 8 * 3600, 100.5)])
    assert column(outputs, "x_d1")[-2:] == pytest.approx([0, 0.5 / 300], abs=1e-12)


def test_unchanged_can_end_in_lost():
    outputs = live(Pipeline("moving(2)", heartbeat=10, timeout=35), [(0, 4)], 1000)
    assert (times(outputs), column(outputs)) == ([0, 10, 20, 30, 35], [4, 4, 4, 4, None])


def test_a_missing_value_stays_missing():
    assert column(live(Pipeline("moving(2)", heartbeat=10), [(0, 4), (5, None)], 26)) == [4, 4, None, None]


def test_a_reading_overtaken_by_a_heartbeat_is_not_lost():
    pipeline = Pipeline("moving(1)", heartbeat=10)
    outputs = feed(pipeline, [(0, 1)]) + pipeline.tick(10) + feed(pipeline, [(9.9, 2)], now=10.2)
    assert (times(outputs), column(outputs)) == ([0, 10, 10], [1, 1, 2])


def test_readings_that_were_stuck_for_long_keep_their_own_times():
    pipeline = Pipeline("moving(1)", heartbeat=10)
    feed(pipeline, [(0, 1)])
    pipeline.tick(300)
    assert times(feed(pipeline, [(5, 2), (6, 3)], now=301)) == [5, 6]


def test_a_quiet_field_of_a_chatty_sensor_stands_too():
    pipeline = Pipeline("moving(1)", heartbeat=10)
    pipeline.push(Record({"power": 7, "temp": 0}, 0), 0)
    outputs = [pipeline.push(Record({"temp": t}, t), t)[0] for t in range(4, 25, 4)]
    assert [(o.time, o.values["power"]) for o in outputs if "power" in o.values] == [(12, 7), (24, 7)]


def test_a_gap_of_years_is_not_filled():
    assert times(run(Pipeline("moving(1)", heartbeat=1), [(0, 1), (1.7e9, 2)])) == [0, 1.7e9]
    pipeline = Pipeline("moving(1)", heartbeat=1, max_idle="36500d")
    feed(pipeline, [(None, 1)])
    assert times(pipeline.tick(1.7e9)) == [1.7e9]


@pytest.mark.parametrize(
    "settings",
    [
        {"heartbeat": 7},
        {"timeout": 20},
        {"heartbeat": 7, "timeout": 30, "lateness": 2},
        {"interval": 10},
        {"heartbeat": 7, "deadband": 0.5, "max_interval": 20},
    ],
)
def test_replaying_gives_what_live_gave(settings):
    pairs = [(t, t % 5) for t in (0, 1, 2, 3.5, 30, 31, 32, 33, 100, 101, 9000, 9001)]
    spec = 'savgol(3, degree=1, delay="center")'
    pipeline = Pipeline(spec, **settings)
    as_live = live(pipeline, pairs, 9001.5, skew=5000.25) + pipeline.finish()
    assert as_live == run(Pipeline(spec, live=False, **settings), pairs)
    assert as_live != run(Pipeline(spec, live=False), pairs)


def test_after_a_restart_the_backlog_comes_before_the_timeout():
    first, second = Pipeline("moving(2)", timeout=30), Pipeline("moving(2)", timeout=30)
    feed(first, [(0, 1)])
    second.load("", first.take_changes()[""])
    assert second.tick(600) == []
    assert column(feed(second, [(10, 3)], now=601)) == [2]
    assert column(second.tick(631)) == [None]


@pytest.mark.parametrize("arrival", [28_800.001, 28_801, 28_950, 29_099, 29_100])
@pytest.mark.parametrize("settings", [{}, {"counter": "x"}, {"angle": 360}], ids=str)
def test_r3_a_change_takes_a_heartbeat_wherever_the_beats_fell(arrival, settings):
    pipeline = Pipeline("savgol(2, degree=1, deriv=1)", heartbeat="5min", **settings)
    outputs = live(pipeline, [(0, 100), (arrival, 100.5)], arrival)
    assert column(outputs, "x_d1")[-1] == pytest.approx(0.5 / 300)


def test_r3_holds_over_a_restart_and_for_a_field_of_a_chatty_sensor():
    first, second = (Pipeline("savgol(2, degree=1, deriv=1)", heartbeat=300) for _ in range(2))
    feed(first, [(0, {"x": 100, "y": 0}), *((t, {"y": 0}) for t in range(60, 601, 60))])
    second.load("", first.take_changes()[""])
    assert column(feed(second, [(601, 100.5)]), "x_d1") == [pytest.approx(0.5 / 300)]


@pytest.mark.parametrize("settings", [{"heartbeat": "2min"}, {}, {"warmup": "hold"}], ids=str)
@pytest.mark.parametrize("timeout", [600, 630])
def test_r5_a_field_that_stops_is_lost_while_its_sensor_goes_on(settings, timeout):
    pairs = [(60 * n, {"a": n, "b": 7} if n < 5 or n == 30 else {"a": n}) for n in range(31)]
    outputs = live(Pipeline("moving(1)", timeout=timeout, **settings), pairs, 1800)
    of_b = [(output.time, output.values["b"]) for output in outputs if "b" in output.values]
    assert of_b[-2:] == [(240 + timeout, None), (1800, 7)]
    assert {value for _, value in of_b[:-2]} == {7}
    assert len(set(times(outputs))) == len(outputs)
    assert outputs == run(Pipeline("moving(1)", live=False, timeout=timeout, **settings), pairs)


@pytest.mark.parametrize("settings", [{}, {"heartbeat": 10}, {"timeout": 100}], ids=str)
def test_a_death_gives_one_null_and_no_fit_across(settings):
    pipeline = Pipeline("moving(3, delay=1)", **settings)
    outputs = feed(pipeline, [(0, 1), (1, 1)], key="plc", now=1000)
    outputs += pipeline.push(Lost("plc"), 1004) + pipeline.push(Lost("plc"), 1005) + pipeline.tick(5000)
    outputs += feed(pipeline, [(50, 9)], key="plc", now=5000) + pipeline.finish()
    assert (times(outputs), column(outputs)) == ([0, 1, 5, 50], [1, 1, None, 9])
    assert pipeline.counts.received == pipeline.counts.used == 3


@pytest.mark.parametrize(("stated", "expected"), [(15, 15), (-500, 12), (float("nan"), 12)])
def test_a_death_has_its_own_time_unless_that_is_stale(stated, expected):
    pipeline = Pipeline("moving(1)")
    feed(pipeline, [(10, 1)], key="plc", now=100)
    assert pipeline.push(Lost("other"), 101) == []
    assert times(pipeline.push(Lost("plc", time=stated), 102)) == [expected]
