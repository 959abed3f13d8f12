"""The entry point: help, usage errors, and signals that come during start-up."""

import signal

import pytest

from streamsmooth.cli import main as entry


def outcome(capsys, *arguments):
    with pytest.raises(SystemExit) as ending:
        entry.main(list(arguments))
    return ending.value.code, "".join(capsys.readouterr())


@pytest.mark.parametrize("command", [(), ("run",), ("smooth",), ("check",)])
def test_help_shows_no_type_beside_a_switch(capsys, command):
    status, text = outcome(capsys, *command, "-h")
    assert (status, "--help" in text, "<bool>" in text) == (0, True, False)


@pytest.mark.parametrize("before", [(), ("run", "log.csv")])
@pytest.mark.parametrize("url", ["mqtt://me:hush@127.0.0.1/a", "mqtt://127.0.0.1/a?password=hush"])
def test_a_misplaced_url_is_repeated_without_its_password(capsys, before, url):
    status, text = outcome(capsys, *before, url)
    assert (status, "127.0.0.1/a" in text, "hush" in text) == (2, True, False)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 0), (signal.SIGINT, 130)])
def test_a_signal_during_the_imports_ends_quietly(capsys, monkeypatch, number, status):
    monkeypatch.setattr(entry, "_load", lambda name: signal.raise_signal(number))
    assert outcome(capsys, "run") == (status, "")
