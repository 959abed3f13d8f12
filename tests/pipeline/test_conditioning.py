import numpy as np
import pytest

from streamsmooth.errors import UserError
from streamsmooth.formats.messages.payloads import PayloadDecoder
from streamsmooth.pipeline.pipeline import Pipeline
from streamsmooth.records import Record
from tests.support.pipelines import LINE, column, feed, run, times


def test_l4_words_for_no_reading_are_missing(caplog):
    pipeline, decoder = Pipeline("moving(6)"), PayloadDecoder()
    payloads = [b"21", b"unavailable", b"nan", b"None", b"", b"22"]
    outputs = [pipeline.push(*decoder.decode(each, "t"), now)[0] for now, each in enumerate(payloads)]
    assert column(outputs, "value") == [21, 21, 21, 21, 21, 21.5]
    assert pipeline.counts.missing == 4
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parametrize(
    "settings",
    [
        {"invalid": 85},
        {"invalid": ("-127", "x=85")},
        {"invalid": {"x": [85, -127]}},
        {"valid_range": (-40, 80)},
        {"valid_range": (":80",)},
        {"valid_range": ("0:100", "X=-40:80")},
    ],
)
def test_l5_invalid_values_are_missing_before_the_fit(settings):
    pipeline = Pipeline("moving(3)", **settings)
    assert column(run(pipeline, enumerate([4, 4] + [85] * 20))) == [4] * 4 + [None] * 18
    assert pipeline.counts.missing == 20


def test_an_option_for_one_field_leaves_the_others():
    pipeline = Pipeline("moving(1)", invalid="temp=85")
    names = ["temp", "Temp (°C)", "probe.temp", "temp2", "temp_max", "rh"]
    values = pipeline.push(Record(dict.fromkeys(names, 85), 0), 0)[0].values
    assert list(values.values()) == [None, None, None, 85, 85, 85]


def test_an_option_that_names_no_field_is_reported(caplog):
    run(Pipeline("moving(1)", invalid="tmep=85"), [(0, 1)])
    assert "invalid names 'tmep'" in caplog.text


@pytest.mark.parametrize("spec", [LINE, "savgol(5, deriv=(0, 1))", 'savgol(5, delay="center", deriv=(0, 1))'])
def test_l6_a_counter_reset_gives_no_negative_rate(spec):
    outputs = run(Pipeline(spec, counter="x"), zip(range(0, 60, 10), [100, 110, 120, 0, 10, 20], strict=True))
    assert column(outputs) == pytest.approx([100, 110, 120, 0, 10, 20], abs=1e-9)
    assert all(rate is None or rate == pytest.approx(1) for rate in column(outputs, "x_d1"))
    assert column(outputs, "x_d1")[-1] == pytest.approx(1)


def test_a_counter_that_stops_has_no_negative_rate_from_overshoot():
    pairs = list(enumerate([0, 10, 20, 20, 20, 20]))
    assert min(column(run(Pipeline("savgol(5, deriv=1)"), pairs), "x_d1")[1:]) < -1
    assert min(column(run(Pipeline("savgol(5, deriv=1)", counter=True), pairs), "x_d1")[1:]) == 0


def test_l7_angles_are_averaged_across_north():
    pairs = [(0, 350), (1, 0), (2, 10)]
    assert column(run(Pipeline("moving(3)", angle=360), pairs)) == pytest.approx([350, 355, 0], abs=1e-9)
    assert run(Pipeline(LINE, angle=360), pairs)[-1].values == pytest.approx({"x": 10, "x_d1": 10})


def test_signed_angles_stay_signed_and_survive_a_gap():
    outputs = run(Pipeline("moving(3)", angle=360), enumerate([170, None, -160, -150]))
    assert column(outputs) == pytest.approx([170, 170, -175, -155])


def test_bounds_clip_the_value_and_not_its_rate():
    pairs = list(enumerate([80, 100, 100]))
    assert run(Pipeline(LINE), pairs)[-1].values["x"] == pytest.approx(310 / 3)
    assert run(Pipeline(LINE, bounds="0:100"), pairs)[-1].values == pytest.approx({"x": 100, "x_d1": 10})


def test_warm_up_is_marked_or_held_back():
    pairs = list(enumerate([1, 2, 3, 4]))
    assert column(run(Pipeline("moving(3)", warmup="mark"), pairs), "ready") == [False, False, True, True]
    assert column(run(Pipeline("moving(3)", warmup="hold"), pairs)) == [2, 3]


def test_a_deadband_is_measured_from_the_last_published_value():
    outputs = run(Pipeline("moving(1)", deadband=0.1), enumerate([0.2, 0.26, 0.3, 0.35, None, None, 0.35]))
    assert column(outputs) == [0.2, 0.3, None, 0.35]


def test_a_deadband_on_an_angle_wraps():
    assert times(run(Pipeline("moving(1)", angle=360, deadband=5), enumerate([359, 1, 6]))) == [0, 2]


def test_max_interval_publishes_inside_the_deadband():
    outputs = run(Pipeline("moving(1)", deadband=1, max_interval=10), [(t, 5) for t in range(25)])
    assert times(outputs) == [0, 10, 20]


def test_a_field_with_no_deadband_publishes_on_any_change():
    pipeline = Pipeline("moving(1)", deadband="a=1")
    rows = [(0, 0), (0.5, 0), (0.5, 0.1), (1.5, 0.1)]
    outputs = [o for t, (a, b) in enumerate(rows) for o in pipeline.push(Record({"a": a, "b": b}, t), t)]
    assert times(outputs) == [0, 2, 3]


def test_an_interval_thins_outputs_but_the_last_word_comes():
    pipeline = Pipeline("moving(2)", interval="10s")
    outputs = [out for t in range(24) for out in feed(pipeline, [(t, t)], now=t)]
    assert (times(outputs), column(outputs)) == ([0, 10, 20], [0, 9.5, 19.5])
    assert pipeline.tick(32) == []
    assert column(pipeline.tick(33)) == [22.5]
    assert pipeline.finish() == []


def bump():
    t = np.arange(200.0)
    noise = np.random.default_rng(1).normal(0, 0.01, len(t))
    return list(zip(t.tolist(), (np.exp(-(((t - 80.3) / 15) ** 2)) + noise).tolist(), strict=True))


def test_peaks_are_published_as_events():
    (event,) = run(Pipeline([], peaks=21), bump())
    assert (event.values["event"], event.values["field"]) == ("maximum", "x")
    assert (event.time, event.values["value"]) == (pytest.approx(80.3, abs=0.5), pytest.approx(1, abs=0.02))


def test_events_come_beside_the_filtered_values():
    pipeline = Pipeline("moving(3)", peaks="21", peak_kinds=("inflection",), peak_threshold=4)
    outputs = run(pipeline, bump())
    assert [o.time for o in outputs if "event" in o.values] == pytest.approx(
        [80.3 - 10.6, 80.3 + 10.6], abs=2
    )
    assert sum("x" in output.values for output in outputs) == 200
    assert pipeline.columns(["x"]) == ["x", "event", "field", "value", "slope"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"dt": 0}, "dt must be a positive"),
        ({"lateness": "soon"}, "lateness must be a positive duration"),
        ({"lateness": float("inf")}, "lateness must be"),
        ({"timeout": -1}, "timeout must be"),
        ({"silence": "gone"}, "'unchanged' or 'lost'"),
        ({"silence": "lost", "heartbeat": 1}, "heartbeat needs"),
        ({"valid_range": "5"}, "LOW:HIGH"),
        ({"bounds": "9:1"}, "lower end first"),
        ({"invalid": "x=hot"}, "invalid needs a number"),
        ({"angle": 0}, "above zero"),
        ({"max_interval": 5}, "with a deadband"),
        ({"max_sensors": 0}, "from 1 up"),
    ],
)
def test_a_bad_option_says_what_is_allowed(settings, message):
    with pytest.raises(UserError, match=message):
        Pipeline("moving(3)", **settings)
