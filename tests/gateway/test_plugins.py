"""A user's own filter, source, sink and payload format, in a gateway with state."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from streamsmooth.registry import DECODERS, FILTERS, SINKS, SOURCES
from tests.support.gateways import streamsmooth

PLUGIN = Path(__file__).parents[1] / "support" / "tank_plugin.py"
WHEEL_FILES = {
    "METADATA": "Metadata-Version: 2.1\nName: tanks\nVersion: 1\n",
    "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
    "entry_points.txt": "[streamsmooth.plugins]\ntanks = tanks\n",
    "RECORD": "",
}


def install(folder):
    """The wheel is put together here, since a build tool would have to be fetched."""
    wheel = folder / "tanks-1-py3-none-any.whl"
    with zipfile.ZipFile(wheel, "w") as archive:
        archive.write(PLUGIN, "tanks/__init__.py")
        for name, text in WHEEL_FILES.items():
            archive.writestr(f"tanks-1.dist-info/{name}", text)
    pip = [sys.executable, "-m", "pip", "--disable-pip-version-check", "install", "--quiet", "--no-index"]
    subprocess.run([*pip, "--target", folder / "site", wheel], check=True, capture_output=True)
    return os.pathsep.join(filter(None, (str(folder / "site"), os.environ.get("PYTHONPATH"))))


def spool(folder, messages, ending=".tank"):
    folder.mkdir(exist_ok=True)
    for time, payload in messages.items():
        (folder / f"{time}{ending}").write_text(f"{time}|{payload}")
    return f"spool://{folder}"


def test_an_installed_package_runs_from_a_configuration_file_with_state(tmp_path):
    environment = os.environ | {"PYTHONPATH": install(tmp_path)}
    (tmp_path / "gateway.toml").write_text("""
        source = "spool://in"
        ending = ".tank"
        decoder = "tank"
        field = "level"
        filter = "highest()"
        to = "out.csv"
    """)
    for messages in ({1: "64", 2: "1f4", 3: "c8"}, {4: "12c", 5: "junk", 6: "3e8"}):
        spool(tmp_path / "in", messages)
        done = streamsmooth("run", "--config=gateway.toml", "--state=state", cwd=tmp_path, env=environment)
        assert done.returncode == 0, done.stderr
    rows = [[*map(float, line.split(","))] for line in (tmp_path / "out.csv").read_text().split()[1:]]
    assert rows == [[1, 0.1], [2, 0.5], [3, 0.5], [4, 0.5], [6, 1.0]]
    assert "malformed" in done.stderr


@pytest.fixture
def unloaded(monkeypatch):
    """Whatever a test plugs in is gone afterwards."""
    registries = (FILTERS, SOURCES, SINKS, DECODERS)
    for registry in registries:
        registry.names()
        monkeypatch.setattr(registry, "_entries", dict(registry._entries))
    yield
    sys.modules.pop("streamsmooth_plugin_tank_plugin", None)
    for registry in registries:
        registry.changes += 1


@pytest.fixture
def run(cli, tmp_path, unloaded):
    def invoke(source, *more, spec="highest()"):
        common = ("--plugin", PLUGIN, "--decoder=tank", "--field=level", "--to=say://")
        status, out, err = cli("run", source, "--filter", spec, *common, "--state", tmp_path / "state", *more)
        return out.splitlines() if status == 0 else err

    return invoke


def test_a_connectors_option_is_a_flag_and_the_url_overrides_it(run, cli, tmp_path, monkeypatch):
    url = spool(tmp_path / "in", {1: "64"}, ".a")
    spool(tmp_path / "in", {2: "c8"}, ".b")
    assert run(url, "--ending=.a") == ["1 level=0.1"]
    assert run(f"{url}?ending=.b", "--ending=.a") == ["2 level=0.2"]
    assert "did you mean ending?" in run(f"{url}?endng=.b")
    assert "ending has no effect here: it needs spool:// as the source" in run(PLUGIN, "--ending=.a")
    assert "say:// is only a sink" in run("say://")
    monkeypatch.setenv("COLUMNS", "200")
    assert "The ending of the files to read." in cli("run", "--plugin", PLUGIN, "--help-all")[1]


def test_a_resume_point_is_only_for_the_source_that_saved_it(run, tmp_path, caplog):
    first, other = spool(tmp_path / "a", {5: "64"}, ".msg"), spool(tmp_path / "b", {}, ".msg")
    assert [run(first), run(first), run(other)] == [["5 level=0.1"], [], []]
    (tmp_path / "b" / "1.msg").write_text("6|c8")
    assert run(other) == ["6 level=0.2"]
    assert caplog.text.count("the source has changed") == 1


def test_a_recording_is_read_again_for_other_filters(run, tmp_path):
    url = spool(tmp_path / "in", {1: "64"}, ".msg")
    assert run(url) == run(url, spec="chain(highest(), highest())") == ["1 level=0.1"]


def test_a_configuration_file_names_its_plug_ins(cli, tmp_path, unloaded):
    (tmp_path / PLUGIN.name).write_bytes(PLUGIN.read_bytes())
    config = tmp_path / "gateway.toml"
    config.write_text(f"ending = '.x'\nplugin = '{PLUGIN.name}'\nsource = 'spool://in'\nfilter = 'highest()'")
    assert cli("check", config)[1].startswith("default: spool://in -> highest() -> -")
    config.write_text("plugin = 'absent.py'")
    assert f"{config}: cannot load the plug-in absent.py" in cli("check", config)[2]
