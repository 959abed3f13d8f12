"""Flags, keys, and what a person is told about a mistake in them."""

import re
from pathlib import Path

import pytest

from streamsmooth.connectors.mqtt.options import MqttOptions
from streamsmooth.formats.lines.decoder import LineOptions
from streamsmooth.formats.messages.options import PayloadOptions
from streamsmooth.formats.table.options import TableOptions
from streamsmooth.gateway.config import from_flags, read_config
from streamsmooth.gateway.metrics import parse_address
from streamsmooth.gateway.options import OPTIONS
from streamsmooth.gateway.service import Gateway
from streamsmooth.pipeline.options import PipelineOptions
from streamsmooth.records import Record
from streamsmooth.values.options import build, options_of

DOCS = Path(__file__).parents[2] / "docs"
GOOD = """\
# Température
[pipeline.climate]
source = "mqtt://127.0.0.1/sensors/#"
filter = 'savgol(31, delay="center")'
"""
EXAMPLES = [
    pytest.param(example, id=f"{page.stem}-{number}")
    for page in sorted(DOCS.glob("*.md"))
    for number, example in enumerate(re.findall(r"```toml\n(.*?)```", page.read_text(), re.DOTALL))
    if not example.startswith("[project")
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "gateway.toml"


@pytest.fixture
def check(cli, path):
    def invoke(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return cli("check", path)

    return invoke


def routes(path, text):
    path.write_text(text)
    return Gateway(read_config(path)).routes


def test_every_option_is_a_flag_with_help(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    flags = set(re.findall(r"--[a-z-]+", re.sub(r"\x1b\[[\d;]*m", "", cli("run", "--help")[1])))
    for group in (PipelineOptions, PayloadOptions, TableOptions, LineOptions, MqttOptions):
        assert {option.flag for option in options_of(group).values()} <= flags
    assert all(option.description for option in OPTIONS.values())


def test_a_flag_and_a_key_mean_the_same(path):
    path.write_text('lateness = 2\nmax-gap = "1h"\ninvalid = [85, "t=0"]\ncounter = 7\npeaks = 31\ndt = 1')
    flags = {
        "lateness": "2",
        "max_gap": "1h",
        "invalid": ["85", "t=0"],
        "counter": ["7"],
        "peaks": "31",
        "dt": "1",
    }
    expected = PipelineOptions(
        lateness=2.0, max_gap="1h", invalid=(85.0, "t=0"), counter=("7",), peaks=31, dt=1.0
    )
    for config in (read_config(path), from_flags(flags)):
        assert build(PipelineOptions, config.pipelines["default"].values) == expected


def test_flags_override_a_pipeline_which_overrides_the_top(path):
    path.write_text("dt = 1\nqos = 0\nkeepalive = 5\n[pipeline.a]\ndt = 2\nkeepalive = 6")
    values = read_config(path, {"keepalive": "7"}).pipelines["a"].values
    assert values == {"dt": 2.0, "qos": 0, "keepalive": 7}


@pytest.mark.parametrize(
    ("encoding", "line_end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\r")]
)
def test_a_file_as_editors_save_it(check, encoding, line_end):
    assert check(GOOD.replace("\n", line_end), encoding) == check(GOOD)
    assert check(GOOD)[0] == 0


def test_a_code_page_is_not_guessed(check):
    assert "line 1: the text is not UTF-8" in check(GOOD, "cp1252")[2]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("feild = 'x'", "[pipeline.climate]: unknown key 'feild'; did you mean field?"),
        ("sink = '-'", "did you mean to?"),
        ("silence = 'lots'", "one of lost, unchanged, not 'lots'; did you mean lost?"),
        ("qos = 2", "qos must be a whole number, at least 0, at most 1, not 2"),
        ("retain = 'maybe'", "true or false"),
        ("dt = [1]", "dt must be a number"),
        ("state = 'here'", "move it above"),
        ("lateness = 'soon'", "soon"),
        ("to = 'mqqt://127.0.0.1/x'", "did you mean mqtt?"),
        ("to = 'mqtt://127.0.0.1/{topic}'", "could not be told from its input"),
        ("to = 'mqtt://127.0.0.1/x/{name}'", "may only have"),
        ("to = 'mqtt://127.0.0.1/x?retian=true'", "did you mean retain?"),
        ("to = 'tcp://127.0.0.1:99999'", "HOST:PORT"),
        ("to = 'nowhere/out.csv'", "nowhere"),
        ("format = 'value'", "is for MQTT"),
        ("discovery = 'homeassistant'", "needs an MQTT sink"),
        ("pace = 2", "needs a file or pipe"),
        ("ca_file = 'ca.pem'", "needs mqtts://"),
        ("dead_letter = 'dead/#'", "without + and #"),
        ("password = '${STREAMSMOOTH_UNSET}'", "STREAMSMOOTH_UNSET is not set"),
        ("[mqtt]", "unknown table [mqtt]"),
        ("[pipeline.second]", "[pipeline.second]: there is no source"),
        ("field = \u201cx\u201d", "plain quotes"),
        ("field = x", "line 5"),
        ('to = "C:\\Users\\out.csv"', "single quotes"),
    ],
)
def test_a_mistake_is_named(check, line, message):
    status, out, err = check(GOOD + line + "\n")
    assert (status, out) == (2, "")
    assert message in err
    assert "gateway.toml" in err


def test_all_wrong_keys_are_listed_at_once(check):
    assert re.findall(r"did you mean (\w+)", check(GOOD + "tme = 1\nkeys = 2")[2]) == ["time", "key"]


@pytest.mark.parametrize("shared", ["to = 'out.csv'", "format = 'csv'"])
def test_pipelines_cannot_share_what_only_one_can_use(check, shared):
    assert "only one pipeline can" in check(f"{shared}\n{GOOD}{GOOD.replace('climate', 'other')}")[2]


def test_secrets_come_from_the_environment_and_are_never_shown(cli, path, monkeypatch):
    secret = "h/u@n:t?e=r#2${X}"
    monkeypatch.setenv("SECRET", secret)
    (route,) = routes(
        path,
        """
        source = "mqtt://reader:${SECRET}@127.0.0.1/in/#"
        to = "mqtt://127.0.0.1/out/{topic}?qos=0"
        username = "writer"
        password = "${SECRET}"
        filter = "moving(3)"
        """,
    ).values()
    ends = [route.source.broker, route.outlets[0].sink.publisher.broker]
    assert [(end.username, end.password, end.options.qos) for end in ends] == [
        ("reader", secret, 1),
        ("writer", secret, 0),
    ]
    shown = cli("check", path)[1]
    assert shown.startswith("default: mqtt://127.0.0.1/in/# -> moving(3) -> mqtt://127.0.0.1/out/{topic}\n")


def test_one_pipeline_may_read_anothers_output_but_only_by_name(path):
    built = routes(
        path,
        """
        filter = "moving(3)"
        pipeline.first = { source = "mqtt://127.0.0.1/#", to = "mqtt://127.0.0.1/smooth/{topic}" }
        pipeline.second = { source = "mqtt://127.0.0.1/smooth/#", to = "mqtt://127.0.0.1/twice/{topic}" }
        """,
    )
    passed_over = {
        name: [topic for topic in ("a", "smooth/a", "twice/a") if route.source.own_topics.fullmatch(topic)]
        for name, route in built.items()
    }
    assert passed_over == {"first": ["smooth/a", "twice/a"], "second": ["twice/a"]}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "give either a source"),
        (["nowhere.csv", "--filter", "moving(3)"], "nowhere.csv: No such file"),
        (["--config", "nowhere.toml"], "nowhere.toml: No such file"),
        ([__file__, "--filter", "savgoll(3)"], "savgol"),
        ([__file__, "--filter", "moving(3)", "--dt", "fast"], "dt must be a number, not 'fast'"),
        ([__file__, "--filter", "moving(3)", "--metrics", "0"], "metrics is a port"),
    ],
)
def test_a_mistake_on_the_command_line_is_one_message(cli, arguments, message):
    status, out, err = cli("run", *arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_metrics_are_on_loopback_unless_a_host_is_given():
    addresses = [parse_address(each) for each in (9464, ":9464", "[::1]:9464")]
    assert addresses == [("127.0.0.1", 9464), ("127.0.0.1", 9464), ("::1", 9464)]


@pytest.mark.parametrize("example", EXAMPLES)
def test_the_manuals_examples_pass_the_check(check, monkeypatch, tmp_path, example):
    (tmp_path / "freezers.csv").write_text("key,limit\nkitchen,-15")
    monkeypatch.setenv("TOKEN", "example")
    monkeypatch.setenv("MQTT_PASSWORD", "example")
    status, _, err = check(example)
    assert status == 0, err


def test_a_table_serves_wherever_python_takes_a_dict(path, monkeypatch):
    monkeypatch.setenv("ZERO", "-168")
    path.write_text(
        'source = "udp://127.0.0.1:5000"\nfilter = "moving(1)"\n'
        'offset = {raw = "${ZERO}"}\nvalid_range = {rh = [0, 100]}\ninvalid = {temp = [85, -127]}\n'
        "counter = {pulses = true}\n[scale]\nENERGY.Total = 0.5\n"
    )
    (route,) = Gateway(read_config(path)).routes.values()
    reading = {"raw": 170, "rh": 101, "temp": -127, "pulses": 3, "ENERGY.Total": 8}
    (output,) = route.pipeline.push(Record(reading, 0.0), 0.0)
    assert output.values == {"raw": 2, "rh": None, "temp": None, "pulses": 3, "ENERGY.Total": 4}
