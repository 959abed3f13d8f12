import pytest

from streamsmooth.pipeline.pipeline import Pipeline
from streamsmooth.records import Record
from tests.support.pipelines import column, feed, run, times

MINUTE = 'savgol("60s", degree=1, deriv=(0, 1))'


def live(pipeline, pairs, until, skew=0.0):
    """Deliver each pair at its own time plus `skew`, and tick exactly when the pipeline asks."""
    outputs = []
    for t, x in [*pairs, (until, "end")]:
        while (due := pipeline.next_due()) is not None and due < t + skew:
            outputs += pipeline.tick(due)
        if x != "end":
            outputs += feed(pipeline, [(t, x)], now=t + skew)
    return outputs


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
