import pytest

import streamsmooth as ss


@pytest.mark.parametrize(
    "text",
    [
        'loess(31, robust=True, delay="center", deriv=(0, 1))',
        " loess( window=31, deriv=[0,1], delay='center', robust=True, dt=1 ) ",
        "loess(31, robust=true, delay=center, deriv=(0, 1))",
    ],
)
def test_a_spec_reads_like_the_call(text):
    assert repr(ss.from_spec(text)) == 'Loess(31, robust=True, deriv=(0, 1), delay="center")'


def test_dt_is_a_default_for_specs_without_one():
    assert ss.from_spec("savgol(5)", dt=0.1).dt == 0.1
    assert ss.from_spec("savgol(5, dt=1)", dt=0.1).dt == 1
    assert ss.from_spec("chain(moving(3), savgol(5))", dt=0.1).dt == 0.1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("savgo(31)", "did you mean savgol"),
        ("savgol(31, degre=2)", "did you mean degree"),
        ("savgol", "missing a required argument: 'window'"),
        ("savgol(31", "cannot read"),
        ("moving(30s)", "durations in quotes"),
        ("moving(3, delay=1, delay=2)", "twice"),
        ("moving(3, 1)", "too many"),
        ("moving(2**3)", "plain numbers"),
        ("os.getcwd()", "a name with its settings"),
        ("", "cannot read"),
        pytest.param("chain(" * 5000, "cannot read", id="deep"),
        pytest.param("moving(" + "-" * 90_000 + "1)", "cannot read|plain numbers", id="long"),
        pytest.param("x" * 2_000_000, "at most", id="huge"),
    ],
)
def test_a_bad_spec_names_the_mistake(text, message):
    with pytest.raises(ValueError, match=message):
        ss.from_spec(text)


def test_a_spec_is_never_evaluated(tmp_path):
    with pytest.raises(ValueError, match="plain numbers"):
        ss.from_spec(f"moving(open({str(tmp_path / 'made')!r}, 'w').write('abc'))")
    assert not list(tmp_path.iterdir())


def test_a_snapshot_from_a_newer_release_is_named_as_such():
    data = ss.MovingAverage(3).snapshot()
    with pytest.raises(ValueError, match=r"format 2.*upgrade"):
        ss.restore(data[:4] + b"\x02" + data[5:])
