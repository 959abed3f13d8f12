"""Messages whose series would be mixed, or whose time would be lost, with no word."""

import json

import pytest

from streamsmooth import PayloadDecoder, PayloadOptions

NOW = 1772608502


def decode(messages, **options):
    decoder = PayloadDecoder(PayloadOptions(**options))
    return [item for message in messages for item in decoder.decode(json.dumps(message).encode(), "plant")]


def rooms(shape):
    return [shape(["hall", "cellar"][i % 2], [20, 8][i % 2] + i / 10, NOW + i) for i in range(6)]


@pytest.mark.parametrize(
    "messages",
    [
        rooms(lambda room, x, ts: {"room": room, "x": x}),
        rooms(lambda room, x, ts: {"name": "air", "tags": {"room": room}, "x": x, "ts": ts}),
        [rooms(lambda room, x, ts: {"room": room, "x": x, "ts": ts})],
        rooms(lambda room, x, ts: {"room": room, "data": [{"x": x, "ts": ts}]}),
        [{"readings": rooms(lambda room, x, ts: {"room": room, "x": x, "ts": ts})}],
        [{"metrics": rooms(lambda room, x, ts: {"name": "air", "tags": {"room": room}, "x": x, "ts": ts})}],
    ],
)
def test_sensors_that_take_turns_are_pointed_out_and_the_advice_parts_them(messages, caplog):
    decode(messages)
    assert caplog.text.count("pass --key 'room'") == 1
    keys = [record.key for record in decode(messages, keys=("room",))]
    assert keys == keys[:2] * 3
    assert keys[0] != keys[1]


@pytest.mark.parametrize(
    "shape",
    [
        lambda i: {"state": ["ON", "OFF"][i % 2], "power": [900, 0][i % 2]},
        lambda i: {"wind": "NSE"[i % 3], "x": i / 2},
        lambda i: {"id": f"m{i}", "x": i % 2},
    ],
)
def test_states_remarks_and_message_ids_are_no_sensors(shape, caplog):
    decode(map(shape, range(50)))
    assert "--key" not in caplog.text


@pytest.mark.parametrize(
    ("message", "time"),
    [
        ({"Value": {"Value": 20, "SourceTimestamp": "2026-03-04T07:15:02Z"}}, NOW),
        ({"x": 20, "timestamp": {"timeInSeconds": NOW, "offsetInNanos": 500_000_000}}, NOW + 0.5),
        ({"x": 20, "time_mS": 1500}, 1.5),
    ],
)
def test_further_names_for_the_time(message, time):
    [record] = decode([message])
    assert (record.time, list(record.values.values())) == (time, [20])


def test_a_name_for_a_sensor_is_pointed_out_however_alike_the_values_are(caplog):
    decode(rooms(lambda room, x, ts: {"deviceId": room, "x": 20}))
    assert "pass --key 'deviceId'" in caplog.text


def test_a_senml_series_may_state_its_unit_late():
    packs = [[{"n": "t", "v": 20}], [{"n": "t", "u": "Cel", "v": 21}], [{"n": "t", "u": "K", "v": 295}]]
    assert [record.values for record in decode(packs)] == [{"t": 20}, {"t": 21}, {"t (K)": 295}]


def test_base_fields_around_a_list_of_senml_records_apply_to_them():
    pack = {"bn": "tank", "bt": NOW, "e": [{"n": "t", "v": 20, "t": 0}, {"n": "t", "v": 21, "t": -5}]}
    assert [(each.time, each.values) for each in decode([pack])] == [(NOW - 5, {"t": 21}), (NOW, {"t": 20})]
