"""Names, clashes, and loading plug-ins."""

import subprocess
import sys

import pytest

import streamsmooth as ss
from streamsmooth.registry import DECODERS, FILTERS, load_plugins

PLUGIN = """
import streamsmooth as ss
@ss.register({name!r})
class Constant(ss.PythonFilter):
    def update(self, x, t):
        return {value}
"""


def test_the_words_of_smooth_are_filters_too():
    assert ss.from_spec("sgolay(5)").spec == "savgol(5)"
    assert ss.from_spec("rloess(9, delay=1)").spec == "loess(9, robust=True, delay=1)"
    assert [FILTERS.main_name(word) for word in ("sgolay", "rloess", "what")] == ["savgol", "rloess", "what"]


@pytest.mark.parametrize("name", ["moving", "sgolay"])
def test_a_name_that_is_taken_says_by_whom(name):
    with pytest.raises(
        ValueError, match=rf"'{name}' is taken by streamsmooth\.filters\..*Mine needs another"
    ):

        @ss.register("test_unused", name)
        class Mine(ss.Median):
            pass

    assert FILTERS.get("test_unused") is None


@pytest.mark.parametrize("name", ["", "two words", "a-b", "class", ss.Median])
def test_a_name_that_no_spec_could_hold_is_refused(name):
    with pytest.raises(ValueError, match="name"):
        ss.register(name)(type("Mine", (ss.Median,), {}))


def test_a_class_without_a_known_base_is_refused():
    with pytest.raises(TypeError, match="subclass of Filter"):
        ss.register("test_plain")(type("Plain", (), {}))
    assert DECODERS.get("test_plain") is None


def test_a_definition_may_run_again():
    for value in (1, 2):
        exec(PLUGIN.format(name="test_again", value=value), {"__name__": "notebook"})
        assert ss.restore(ss.from_spec("test_again").snapshot()).step(0) == value


def test_a_file_is_loaded_once_and_hides_no_module(tmp_path):
    for value in (1, 2):
        (tmp_path / "json.py").write_text(PLUGIN.format(name="test_file", value=value))
        load_plugins(["json.py"], tmp_path)
    assert ss.from_spec("test_file").step(0) == 1
    assert hasattr(sys.modules["json"], "dumps")


@pytest.mark.parametrize(
    ("plugin", "message"),
    [
        ("absent.py", "no Python file"),
        ("absent_module.part", "no such module"),
        ("broken.py", r"SyntaxError.*broken\.py, line 1"),
        ("needy.py", "No module named 'absent_module'"),
    ],
)
def test_a_plugin_that_does_not_load_says_why(tmp_path, plugin, message):
    (tmp_path / "broken.py").write_text("def")
    (tmp_path / "needy.py").write_text("import absent_module")
    with pytest.raises(ValueError, match=f"cannot load the plug-in {plugin}: .*{message}"):
        load_plugins([plugin], tmp_path)


INSTALLED = """
import sys, numpy, streamsmooth as ss
from streamsmooth.filters.base import snapshots
try:
    ss.restore(snapshots.pack("chain(seven())", numpy.zeros(9)))
except ValueError:
    print("mine" in sys.modules, ss.from_spec("seven").step(0), "streamsmooth.filters.median" in sys.modules)
"""


def test_a_spec_loads_an_installed_plugin_but_a_snapshot_does_not(tmp_path):
    (tmp_path / "mine.py").write_text(PLUGIN.format(name="seven", value=7))
    about = tmp_path / "mine-1.dist-info"
    about.mkdir()
    (about / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (about / "entry_points.txt").write_text("[streamsmooth.plugins]\nmine = mine\n")
    done = subprocess.run([sys.executable, "-c", INSTALLED], cwd=tmp_path, capture_output=True, text=True)
    assert (done.stderr, done.stdout) == ("", "False 7.0 False\n")
