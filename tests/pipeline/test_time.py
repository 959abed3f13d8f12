import csv
import logging
from datetime import UTC, datetime

import numpy as np
import pytest

from streamsmooth.pipeline.pipeline import Pipeline
from streamsmooth.records import Block, Record
from tests.support.pipelines import LINE, column, feed, run, times

YEAR_2026 = 1_772_608_500.0


def ramp(stamps):
    return [(t, 2.0 * t) for t in stamps]


def noisy(stamps, seed=0):
    return list(zip(stamps, np.random.default_rng(seed).normal(size=len(stamps)).tolist(), strict=True))


@pytest.mark.parametrize("live", [True, False])
def test_l8_a_radio_repeating_itself_counts_once(live):
    pipeline = Pipeline("moving(4)", live=live)
    assert column(run(pipeline, [(0, 10), (0, 10), (0, 10), (60, 20)])) == [10, 15]
    assert pipeline.counts.dropped == {"repeat": 2}


def test_repeats_can_be_kept():
    outputs = run(Pipeline("moving(4)", repeats="keep"), [(0, 10), (0, 10), (0, 10), (60, 20)])
    assert column(outputs) == [10, 10, 10, 12.5]


def test_different_values_at_one_time_both_count():
    outputs = run(Pipeline("savgol(4, degree=1, deriv=1)"), [(0, 0), (1, 1), (1, 3), (1, 1), (2, 4)])
    assert times(outputs) == [0, 1, 1, 2]
    assert column(outputs, "x_d1")[-1] == pytest.approx(2)


def test_l10_a_stamp_from_the_future_blocks_nothing():
    pipeline = Pipeline(LINE)
    feed(pipeline, ramp([0, 1]), key="other")
    outputs = feed(pipeline, [(0, 0), (1, 2), (86400, 999), (2, 4), (3, 6), (4, 8)], key="faulty")
    assert times(outputs) == [0, 1, 86400, 2, 3, 4]
    assert column(outputs, "x_d1") == [None, pytest.approx(2), None, None, pytest.approx(2), pytest.approx(2)]
    assert column(feed(pipeline, ramp([2]), key="other"), "x_d1") == [pytest.approx(2)]


def test_a_stamp_a_little_ahead_blocks_nothing_either():
    assert times(feed(Pipeline(LINE), ramp([0, 1, 500, 2, 3, 4, 5]))) == [0, 1, 500, 2, 3, 4, 5]


def test_l11_data_time_rules_and_lateness_restores_order():
    last_year = YEAR_2026 - 365 * 86400
    pairs = [(last_year + t, t) for t in (0, 1, 3, 2, 4)]
    patient, strict = Pipeline("moving(1)", lateness="2s"), Pipeline("moving(1)")
    assert column(feed(patient, pairs, now=YEAR_2026) + patient.finish()) == [0, 1, 2, 3, 4]
    assert patient.counts.reordered == 1
    assert column(feed(strict, pairs, now=YEAR_2026)) == [0, 1, 3, 4]
    assert strict.counts.dropped == {"late": 1}


def test_a_waiting_reading_comes_out_when_the_lateness_has_passed():
    pipeline = Pipeline("moving(1)", lateness=2)
    assert feed(pipeline, [(10, 1)], now=100) == []
    assert (pipeline.next_due(), pipeline.counts.held) == (102, 1)
    assert pipeline.tick(101.9) == []
    assert times(pipeline.tick(102)) == [10]
    assert pipeline.counts.held == 0


def test_l12_a_stamp_from_1970_is_not_fitted():
    pipeline = Pipeline(LINE)
    outputs = run(pipeline, [(YEAR_2026, 1), (5, 500), (YEAR_2026 + 1, 2)])
    assert times(outputs) == [YEAR_2026, YEAR_2026 + 1]
    assert column(outputs, "x_d1")[-1] == pytest.approx(1)


def test_l12_a_clock_that_is_set_after_booting_starts_afresh():
    assert column(run(Pipeline("moving(3)"), [(5, 500), (YEAR_2026, 1), (YEAR_2026 + 1, 2)])) == [500, 1, 1.5]


@pytest.mark.parametrize("before", [range(1000, 1100), range(100), np.arange(100) + 0.4])
def test_l12_a_clock_that_restarts_for_good_is_followed(before):
    pipeline = Pipeline("moving(5)")
    feed(pipeline, [(t, 50) for t in before])
    outputs = feed(pipeline, [(t, 7) for t in range(3)])
    assert (times(outputs), column(outputs)) == ([0, 1, 2], [7, 7, 7])
    assert (pipeline.counts.clock_jumps, pipeline.counts.dropped) == (1, {})


def test_a_clock_set_back_is_believed_once_it_keeps_pace():
    pipeline = Pipeline("moving(5)")
    feed(pipeline, noisy(range(8000)))
    outputs = [out for t in range(4200, 4215) for out in feed(pipeline, [(t, 7)], now=t)]
    assert times(outputs) == list(range(4200, 4215))


@pytest.mark.parametrize("length", [1, 2, 3, 4, 20, 333, 1000])
@pytest.mark.parametrize("lateness", [0, 3])
def test_a_resent_run_has_no_effect(length, lateness):
    pairs = noisy([t // 2 for t in range(1100)])
    undisturbed = run(Pipeline('moving(5, delay="center")', lateness=lateness), pairs)
    pipeline = Pipeline('moving(5, delay="center")', lateness=lateness)
    resent = pairs[1000 - length : 1000]
    assert run(pipeline, pairs[:1000] + resent + resent + pairs[1000:]) == undisturbed
    assert (pipeline.counts.clock_jumps, pipeline.counts.dropped) == (0, {"repeat": 2 * length})


def test_a_resent_run_may_hold_a_reading_that_was_late():
    pairs = noisy([*range(50), 7.5, *range(50, 70)])
    assert run(Pipeline(LINE), pairs[:60] + pairs[45:]) == run(Pipeline(LINE), pairs)


def test_a_jump_gives_out_what_the_delay_held():
    outputs = run(Pipeline('moving(3, delay="center")', max_gap="1min"), ramp([0, 1, 2, 100, 101, 102]))
    assert times(outputs) == [0, 1, 2, 100, 101, 102]
    assert max(column(outputs)[:3]) <= 4


def test_l13_a_retained_value_with_no_time_is_skipped():
    pipeline = Pipeline(LINE)
    assert pipeline.push(Record({"x": 5}, retained=True), 100) == []
    assert pipeline.push(Record({"x": 20}), 100.1)[0].values == {"x": 20, "x_d1": None}
    assert pipeline.counts.dropped == {"retained": 1}


def test_a_retained_value_is_used_if_timed_or_asked_for():
    assert column(Pipeline(LINE).push(Record({"x": 5}, 3.0, retained=True), 100)) == [5]
    assert column(Pipeline(LINE, retained="use").push(Record({"x": 5}, retained=True), 100)) == [5]


@pytest.mark.parametrize(
    ("spec", "settings", "expected", "notice"),
    [
        ("moving(2)", {}, [100, 101], "arrival time"),
        ("moving(2)", {"live": False}, [0, 1], "row number"),
        ("moving(2)", {"dt": 0.25}, [0, 0.25], "0.25 s"),
        ("moving(2, dt=0.5)", {}, [0, 0.5], "0.5 s"),
    ],
)
def test_readings_with_no_time(spec, settings, expected, notice, caplog):
    caplog.set_level(logging.INFO, "streamsmooth")
    pipeline = Pipeline(spec, **settings)
    outputs = pipeline.push(Record({"x": 1}), 100) + pipeline.push(Record({"x": 1}), 101)
    pipeline.push(Record({"x": 1}, key="another"), 102)
    assert times(outputs) == expected
    assert outputs[0].time_style.iso == (notice == "arrival time")
    assert [notice in message for message in caplog.messages] == [True]


def test_steps_of_dt_give_round_times():
    results = Pipeline("moving(1)", dt=0.1).push(Block({"x": np.zeros(40)}), 0)
    assert times(results) == [float(f"{tenths}e-1") for tenths in range(40)]


def test_the_callers_clock_going_back():
    pipeline = Pipeline("moving(9)")
    outputs = [pipeline.push(Record({"x": x}), now)[0] for now, x in [(5000, 1), (4999.9, 3), (1400, 9)]]
    assert (times(outputs), column(outputs)) == ([5000, 5000, 1400], [1, 2, 9])


def test_a_reading_with_no_time_among_timed_ones_takes_the_sensors_clock():
    pipeline = Pipeline("moving(1)")
    outputs = feed(pipeline, [(10, 1)], now=500) + feed(pipeline, [(None, 2)], now=503)
    assert times(outputs + feed(pipeline, [(14, 3)], now=504)) == [10, 13, 14]


def test_a_time_that_is_not_finite_or_absurd_is_dropped():
    pipeline = Pipeline("moving(1)", heartbeat=10)
    assert times(run(pipeline, [(0, 1), (np.nan, 2), (np.inf, 3), (1e300, 5), (1, 4)])) == [0, 1]
    assert pipeline.counts.dropped == {"bad_time": 3}


@pytest.mark.parametrize(
    ("name", "time_name", "value_name", "rows", "jumps"),
    [
        ("nab_machine_temperature.csv", "timestamp", "value", 22_695, 1),
        ("homeassistant_battery_voltage.csv", "last_changed", "state", 2319, 0),
    ],
)
def test_recordings_keep_every_row(reference_data, name, time_name, value_name, rows, jumps):
    with (reference_data / "recordings" / name).open() as file:
        table = list(csv.DictReader(file))
    t = np.array([datetime.fromisoformat(row[time_name]).replace(tzinfo=UTC).timestamp() for row in table])
    x = np.array([float(row[value_name].replace("unavailable", "nan")) for row in table])
    pipeline = Pipeline('savgol(11, delay="center")', live=False)
    results = pipeline.push(Block({"x": x}, t), 0) + pipeline.finish()
    assert times(results) == t.tolist()
    assert (pipeline.counts.used, pipeline.counts.clock_jumps) == (rows, jumps)


def minutes(*runs):
    return [(60.0 * minute, float(minute)) for run_ in runs for minute in run_]


@pytest.mark.parametrize(
    "runs",
    [
        (range(5), [10, 11], range(5, 10), [12, 13]),
        (range(5), [10, 11], range(9, 4, -1), [12, 13]),
        (range(5), [20, 21], range(5, 12), [22], range(12, 20), [23]),
        (range(50), [5000, 5001], range(50, 90), [5002]),
        (range(20), [25, 26, 27, 35, 36], range(20, 25), range(28, 35), [37]),
    ],
)
def test_r9_a_backlog_leaves_the_live_timeline_alone(runs):
    pairs = minutes(*runs)
    in_order = [pair for i, pair in enumerate(pairs) if pair == max(pairs[: i + 1])]
    pipeline = Pipeline("moving(3)", max_gap="30d")
    assert run(pipeline, pairs) == run(Pipeline("moving(3)", max_gap="30d"), in_order)
    assert (pipeline.counts.clock_jumps, pipeline.counts.dropped) == (0, {"late": len(pairs) - len(in_order)})


def test_r9_one_live_reading_is_enough_if_the_outage_was_seen_to_take_its_time():
    pipeline = Pipeline("moving(3)")
    for t, x in minutes(range(5), [10]):
        feed(pipeline, [(t, x)], now=t)
    assert feed(pipeline, minutes(range(5, 10)), now=601) == []
    assert column(feed(pipeline, minutes([11]), now=660)) == [pytest.approx((4 + 10 + 11) / 3)]


def test_a_clock_that_was_ahead_for_a_while_is_no_backlog():
    pipeline = Pipeline("moving(1)")
    stamps = [0, 60, 120, 3780, 3840, 300, 360, 420, 480]
    outputs = [out for n, t in enumerate(stamps) for out in feed(pipeline, [(t, n)], now=60 * n)]
    assert times(outputs) == stamps
