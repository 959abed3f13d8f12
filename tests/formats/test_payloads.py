import json
import logging
from collections import namedtuple
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamsmooth.errors import UserError
from streamsmooth.formats.messages.payloads import PayloadDecoder, PayloadOptions
from streamsmooth.formats.output.encoders import each_output, encode_influx, encode_json
from streamsmooth.pipeline.pipeline import Pipeline
from streamsmooth.records import Record, Unusable

SEVEN_FIFTEEN = datetime(2026, 3, 4, 7, 15, 2, tzinfo=UTC).timestamp()
TASMOTA = '{"Time":"2026-03-04T08:15:02","ENERGY":{"Power":[310.5,12.0]}}'


def decode_all(text, topic="t", **options):
    payload = text.encode() if isinstance(text, str) else text
    return PayloadDecoder(PayloadOptions(**options)).decode(payload, topic)


def decode(text, topic="t", **options):
    (item,) = decode_all(text, topic, **options)
    return item


@pytest.mark.parametrize("text", ["63.5", " 63.5\r\n", '"63.5"', "+063.50", "6.35E1", "\ufeff63.5", "63.5\0"])
def test_a_bare_number(text):
    assert decode(text) == Record({"value": 63.5}, None, "t", "t")


@pytest.mark.parametrize("text", ["unavailable", "nan", "None", "", "null", "-inf", "1e999", "9" * 400])
def test_a_bare_word_for_no_reading(text):
    assert decode(text).values == {"value": None}


def test_zigbee2mqtt():
    record = decode('{"temperature":12.4,"linkquality":88,"last_seen":"2026-03-04T08:15:02+01:00"}')
    assert (record.values, record.time) == ({"temperature": 12.4, "linkquality": 88}, SEVEN_FIFTEEN)
    assert decode('{"state":"online"}', "zigbee2mqtt/porch/availability").reason == "ignored_topic"
    assert (
        decode('{"port":1}', "zigbee2mqtt/bridge/info", ignore_topics=("+/bridge/#",)).reason
        == "ignored_topic"
    )


def test_tasmota():
    record = decode(TASMOTA, timezone="Europe/Berlin")
    assert (record.values, record.time) == ({"ENERGY.Power[0]": 310.5, "ENERGY.Power[1]": 12}, SEVEN_FIFTEEN)


@pytest.mark.parametrize(
    ("field", "values"),
    [
        ("ENERGY.Power[1]", {"ENERGY.Power[1]": 12}),
        ("ENERGY.Power.1", {"ENERGY.Power.1": 12}),
        ("power[0]", {"ENERGY.Power[0]": 310.5}),
        ("ENERGY", {"ENERGY.Power[0]": 310.5, "ENERGY.Power[1]": 12}),
    ],
)
def test_paths(field, values):
    assert decode(TASMOTA, fields=(field,)).values == values


def test_a_beginning_must_be_unique_and_a_whole_name_wins():
    assert decode('{"temperature":1,"rh":2}', fields=("temp",)).values == {"temperature": 1}
    assert decode('{"temp":1,"temp_max":2}', fields=("temp",)).values == {"temp": 1}
    assert decode('{"temp_min":1,"temp_max":2}', fields=("temp",)).reason == "ambiguous_field"
    assert decode('{"ch10":1}', fields=("ch1",)).reason == "no_fields"


def test_shelly_partial_updates():
    fields = ("params.switch:0.apower", "params.switch:0.voltage")
    record = decode('{"params":{"ts":1772608502.31,"switch:0":{"apower":84.2}}}', fields=fields)
    assert (record.values, record.time) == ({"params.switch:0.apower": 84.2}, 1772608502.31)


def test_rtl_433():
    message = {"time": "2026-03-04 08:15:02", "model": "WH2", "id": 91, "channel": 2, "temperature_C": 6.8}
    options = {"keys": ("model", "id", "channel"), "timezone": "+01:00"}
    record = decode(json.dumps(message), **options)
    assert (record.key, record.values, record.time) == ("t/WH2/91/2", {"temperature_C": 6.8}, SEVEN_FIFTEEN)
    del message["channel"]
    assert decode(json.dumps(message), **options).key == "t/WH2/91"


def test_the_things_stack():
    uplink = {"decoded_payload": {"moisture": 23.4}, "received_at": "2026-03-04T07:15:01Z"}
    record = decode(json.dumps({"received_at": "2026-03-04T07:15:02.123456789Z", "uplink_message": uplink}))
    assert record.values == {"uplink_message.decoded_payload.moisture": 23.4}
    assert record.time == pytest.approx(SEVEN_FIFTEEN + 0.123456789, abs=2e-6, rel=0)


def test_senml_base_fields_carry_on():
    pack = '[{"bn":"tank7:","bt":1772608500,"n":"temp","t":-10,"v":18.1},{"n":"temp","t":0,"v":18.3}]'
    assert [(r.key, r.time, r.values) for r in decode_all(pack)] == [
        ("t/tank7:", 1772608490, {"temp": 18.1}),
        ("t/tank7:", 1772608500, {"temp": 18.3}),
    ]


def test_senml_relative_times_base_values_and_other_types():
    pack = '[{"bv":10,"n":"a","v":1},{"n":"b","v":2},{"n":"label","vs":"x"},{"n":"a","t":-5,"v":0}]'
    pipeline = Pipeline("moving(1)")
    outputs = [output for record in decode_all(pack) for output in pipeline.push(record, 1000)]
    assert [(o.time, o.values) for o in outputs] == [(995, {"a": 10}), (1000, {"a": 11, "b": 12})]
    assert decode(pack, fields=("b",)).values == {"b": 12}
    assert decode('[{"n":"a","v":1,"must_":1}]').reason == "malformed"


@pytest.mark.parametrize("per_second", [1, 10**3, 10**6, 10**9])
def test_a_block_per_message(per_second):
    block = decode(json.dumps({"time": 1772608502 * per_second, "dt": 0.001, "samples": [0.1, None, "0.15"]}))
    outputs = list(each_output(Pipeline("moving(1)").push(block, 0)))
    assert [output.values for output in outputs] == [{"samples": 0.1}, {"samples": None}, {"samples": 0.15}]
    written = [json.loads(encode_json(output))["time"] for output in outputs]
    assert written == [
        ms / 1000 if per_second == 1 else ms * per_second // 1000
        for ms in range(1772608502000, 1772608502003)
    ]


def test_other_blocks():
    assert decode('{"time":[5,7],"x":[1,2]}').time.tolist() == [5, 7]
    assert decode("[1,2]", blocks=True).values["value"].tolist() == [1, 2]
    assert decode("[1,2]").values == {"value[0]": 1, "value[1]": 2}
    assert decode('{"dt":1,"x":[1,2],"y":[1]}').reason == "malformed"
    assert decode('{"dt":0,"x":[1,2]}').reason == "bad_time"


def test_one_bad_object_in_a_list_spoils_only_itself():
    first, bad, last = decode_all('[{"time":1,"x":1},{"time":"noon","x":2},{"time":3,"x":3}]')
    assert (first.time, bad.reason, last.time) == (1, "bad_time", 3)


def test_which_values_are_fields():
    text = '{"a":"1.5","b":null,"c":"ON","d":true,"e":NaN,"f":"NaN \\" nan","g":-Infinity}'
    assert decode(text).values == {"a": 1.5, "b": None, "e": None, "g": None}
    assert decode(text, fields=("c", "d")).values == {"c": None, "d": 1}


def test_keys_from_the_topic_and_keys_that_contain_slashes():
    assert decode('{"id":7,"x":1}', "site/a/up", keys=("topic[1]", "id")).key == "a/7"
    assert decode("1", "site/a/up", keys=("topic[-1]",)).key == "up"
    messages = ['{"p":"a/b","q":"c","x":1}', '{"p":"a","q":"b/c","x":1}']
    assert len({decode(message, keys=("p", "q")).key for message in messages}) == 2


def test_the_evident_time_is_said_once(caplog):
    caplog.set_level(logging.INFO, "streamsmooth")
    decoder = PayloadDecoder()
    assert [decoder.decode(b'{"time_ms":%d,"x":1}' % ms)[0].time for ms in (500, 750)] == [0.5, 0.75]
    assert caplog.messages == ["time: field 'time_ms'"]


def test_what_is_not_a_time():
    assert decode('{"t":21.5,"h":40}').values == {"t": 21.5, "h": 40}
    assert decode('{"t":21.5}', fields=("t",)).values == {"t": 21.5}
    assert decode('{"t":3,"x":40}').time == 3
    assert decode('{"time":"noon","x":1}', time="none") == Record({"x": 1}, None, "t", "t")


@pytest.mark.parametrize(
    ("payload", "options", "reason", "hint"),
    [
        ("online", {}, "not_numeric", "online"),
        ("1_000", {}, "not_numeric", "1_000"),
        (b"\xff\xfe\x00", {}, "not_numeric", "not a number"),
        (b'{"a\xff":1}', {}, "malformed", ""),
        ('{"x":1', {}, "malformed", "truncated"),
        ('{"x":1}', {"fields": ("y",)}, "no_fields", "['x']"),
        ('{"x":1}', {"time": "when"}, "no_time", "when"),
        ('{"x":1}', {"keys": ("id",)}, "no_key", "id"),
        ('{"time":"noon","x":1}', {}, "bad_time", "--time"),
        ("1" * 11, {"max_payload": 10}, "too_large", "--max-payload"),
        ('{"a":{"b":{"c":1}}}', {"max_depth": 2}, "too_deep", "--max-depth"),
        ("[" * 100_000, {}, "too_deep", "nested"),
        (json.dumps({"x": [1] * 10_001}), {}, "too_many_fields", "--blocks"),
        (json.dumps({"x" * 2000: 1}), {}, "name_too_long", "1024"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_an_unusable_message_says_why(payload, options, reason, hint):
    item = decode(payload, **options)
    assert (item.reason, item.topic) == (reason, "t")
    assert hint in item.detail
    assert item.payload == (payload.encode() if isinstance(payload, str) else payload)


@pytest.mark.parametrize(
    "options", [{"timezone": "Mars/Base"}, {"time_unit": "weeks"}, {"max_depth": 0}, {"fields": "temp"}]
)
def test_bad_options(options):
    with pytest.raises(UserError):
        PayloadDecoder(PayloadOptions(**options))


@pytest.mark.parametrize(
    ("item", "values", "time"),
    [
        (3, {"value": 3}, None),
        (np.float32(0.5), {"value": 0.5}, None),
        (None, {"value": None}, None),
        ("2.5", {"value": 2.5}, None),
        ((np.int64(10), np.float64(2)), {"value": 2}, 10),
        ((datetime(2026, 3, 4, 7, 15, 2, tzinfo=UTC), {"a": 1}), {"a": 1}, SEVEN_FIFTEEN),
        ({"time": 4, "a": {"b": np.int32(1)}}, {"a.b": 1}, 4),
        ({"time": 4, 0: 1.5}, {"0": 1.5}, 4),
        (namedtuple("Reading", "time a b")(4, 1, 2), {"a": 1, "b": 2}, 4),
    ],
)
def test_python_items(item, values, time):
    (record,) = PayloadDecoder().convert(item)
    assert (record.values, record.time) == (values, time)


def test_a_pair_keeps_its_time_whatever_the_message_holds():
    (record,) = PayloadDecoder(PayloadOptions(time="none")).convert((4, {"a": 1}))
    assert (record.values, record.time) == ({"a": 1}, 4)


@pytest.mark.parametrize("item", [object(), (1, 2, 3), 1j, {1, 2}])
def test_python_items_that_are_no_readings(item):
    assert isinstance(*PayloadDecoder().convert(item), Unusable)


NAMES = st.sampled_from(
    [
        "name",
        "value",
        "q",
        "sec",
        "nsec",
        "date",
        "u",
        "s",
        "time",
        "t",
        "dt",
        "samples",
        "x",
        "id",
        "n",
        "v",
        "bn",
        "bt",
        "",
        "key",
        "event",
    ]
)
ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(NAMES, inner, max_size=4),
)


@given(st.lists(ANY_JSON.map(lambda value: json.dumps(value).encode()) | st.binary(max_size=9), max_size=20))
def test_no_message_stops_the_others(payloads):
    decoder, pipeline = PayloadDecoder(), Pipeline("savgol(3, deriv=(0, 1))")
    for payload in [*payloads, b'{"good":1}']:
        topic = "good" if payload == b'{"good":1}' else "any"
        results = [out for item in decoder.decode(payload, topic) for out in pipeline.push(item, 1e9)]
        for output in each_output(results):
            assert b"\n" not in encode_influx(output)
            last = json.loads(encode_json(output), parse_constant=pytest.fail)
    assert last["good"] == 1
