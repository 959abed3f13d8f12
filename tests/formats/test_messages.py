import ast
import json
import re

import numpy as np
import pytest

from streamsmooth.errors import UserError
from streamsmooth.formats.output.encoders import encode_influx, encode_json
from streamsmooth.formats.output.messages import MessageEncoder
from streamsmooth.formats.topics import TopicTemplate
from streamsmooth.records import ISO_UTC, Output, OutputBlock

READING = Output(1772608502.25, {"temp": 20.5, "temp_d1": None}, "home/attic", "home/attic", ISO_UTC)
EVENT = Output(3.0, {"event": "maximum", "field": "x", "value": 2.0, "slope": 0.0}, "a", "a")


def sent(template, result, format="json"):
    return [message[:2] for message in MessageEncoder(template, format).encode(result)]


def test_json():
    expected = b'{"time":"2026-03-04T07:15:02.250Z","key":"home/attic","temp":20.5,"temp_d1":null}'
    assert sent("smooth/{topic}", READING) == [("smooth/home/attic", expected)]


def test_a_block_gives_a_message_for_each_row_and_no_nan():
    block = OutputBlock(np.array([0, 0.5]), {"x": np.array([np.nan, 2])})
    assert sent("out", block) == [("out", b'{"time":0,"x":null}'), ("out", b'{"time":0.5,"x":2.0}')]


def test_a_field_cannot_take_the_place_of_time_or_key():
    record = json.loads(encode_json(Output(1.0, {"time": 5.0, "key": 6.0}, "k")))
    assert record == {"time": 1, "key": "k", "time_": 5, "key_": 6}


def test_bare_values():
    expected = [("s/home/attic/temp", b"20.5"), ("s/home/attic/temp_d1", b"null")]
    assert sent("s/{topic}/{field}", READING, "value") == sent("s/{topic}", READING, "value") == expected
    assert sent("s/{topic}", Output(0.0, {"value": 1.5}, "a", "a"), "value") == [("s/a", b"1.5")]


def test_an_event_is_never_split():
    ((topic, payload),) = sent("s/{topic}/{field}", EVENT, "value")
    assert (topic, json.loads(payload)["event"]) == ("s/a/event", "maximum")


def test_line_protocol():
    assert encode_influx(READING) == b"streamsmooth,key=home/attic temp=20.5 1772608502250000000"
    assert encode_influx(EVENT, "m") == b"m,event=maximum,field=x,key=a value=2.0,slope=0.0 3000000000"
    assert encode_influx(Output(-0.5, {"x": 1.0, "ready": False}), "m") == b"m x=1.0,ready=false -500000000"
    assert sent("out", Output(0.0, {"x": None}), "influx") == []


def test_names_stay_text_in_line_protocol():
    line = encode_influx(Output(0.0, {"a b,c=d\\": 1.0, "time": 2.0}, "k=1,j\nevil x"), "# m,n=o")
    assert line == rb"%23\ m\,n=o,key=k\=1\,j%0Aevil\ x a\ b\,c\=d%5C=1.0,time_=2.0 0"


def test_names_stay_text_in_topics():
    template = TopicTemplate("{key}/{field}")
    assert template.fill(None, "$SYS/+/#\0{topic}", "a/b%") == "%24SYS/%2B/%23%00{topic}/a%2Fb%25"


def test_the_topic_is_not_repeated_by_a_key_that_begins_with_it():
    assert TopicTemplate("s/{topic}/{key}").fill("radio", "radio/7/1") == "s/radio/7/1"


def test_an_encoder_recognises_its_own_topics():
    topics = MessageEncoder("{topic}/smooth", "value").topics
    assert topics.fullmatch("a/b/smooth")
    assert topics.fullmatch("a/b/smooth/temp")
    assert not topics.fullmatch("a/b")


@pytest.mark.parametrize("template", ["", "s/#", "s/{name}", "s/{topic.__class__}", "s/{"])
def test_bad_templates(template):
    with pytest.raises(UserError):
        MessageEncoder(template)


def test_discovery_announces_each_value_once_before_its_state():
    encoder = MessageEncoder("s/{topic}", discovery_prefix="homeassistant", status_topic="gw/status")
    *announcements, state = encoder.encode(READING)
    assert encoder.encode(READING) == [state]
    configs = [json.loads(message.payload) for message in announcements]
    for message, config in zip(announcements, configs, strict=True):
        assert message.retain
        assert re.fullmatch("homeassistant/sensor/[a-zA-Z0-9_-]+/config", message.topic)
        assert (config["state_topic"], config["availability_topic"]) == (state.topic, "gw/status")
    assert [config["name"] for config in configs] == ["temp", "temp_d1"]
    assert configs[0]["value_template"] == "{{ value_json.get('temp', '') }}"
    assert configs[0]["device"] == configs[1]["device"]


def test_names_stay_text_in_discovery():
    names = ["a'] }}{{ states }}\\", "a/b", "a b", "°C"]
    encoder = MessageEncoder("s", discovery_prefix="ha")
    configs = [json.loads(m.payload) for m in encoder.encode(Output(0.0, dict.fromkeys(names, 1.0)))[:-1]]
    assert len({config["unique_id"] for config in configs}) == len(names)
    for name, config in zip(names, configs, strict=True):
        literal = re.fullmatch(r"\{\{ value_json\.get\(('[^'{}]*'), ''\) \}\}", config["value_template"])[1]
        assert ast.literal_eval(literal) == name


def test_discovery_needs_a_format_that_home_assistant_reads():
    with pytest.raises(UserError, match="json or value"):
        MessageEncoder("s", "influx", discovery_prefix="ha")
