"""Which pipeline gets which session."""

import pytest

from streamsmooth.connectors.sessions import SessionKey
from streamsmooth.gateway.sharing.seating import Seat, seated


def sessions(before, now):
    """`before` is "pipeline:session:place ...", and `now` "pipeline:place[:options] ...".

    A place in capitals has a client id, and one with $ is a group. A new session is named for its pipeline.
    """
    seats = {
        name: Seat(session, place or None) for name, session, place in (w.split(":") for w in before.split())
    }
    keys = {
        name: SessionKey(place, options, place.isupper(), "$" in place)
        for name, place, *options in (word.split(":") for word in now.split())
    }
    after = seated(keys, seats, lambda name, taken: name + "2" * (name in taken))
    return " ".join(f"{name}:{after[name].session}" for name in sorted(after))


@pytest.mark.parametrize(
    ("before", "now", "expected"),
    [
        pytest.param("", "a:p b:p c:q", "a:a b:a c:c", id="new ones share"),
        pytest.param("", "a:p b:p:other", "a:a b:b", id="other options"),
        pytest.param("", "a:$p b:$p", "a:a b:b", id="a group"),
        pytest.param("a:a: b:b:", "c:p a:p b:p", "a:a b:b c:a", id="an upgrade"),
        pytest.param("a:a:p b:a:p", "b:p", "a:None b:a", id="the founder is removed"),
        pytest.param("a:a:p b:a:p", "a:q b:p", "a:a2 b:a", id="the founder moves"),
        pytest.param("a:a:p b:a:p", "a:q b:q", "a:a b:a", id="both move"),
        pytest.param("a:a:p b:a:p", "a:q b:r", "a:a b:b", id="they move apart"),
        pytest.param("a:a:p b:a:p", "a:p:other b:p", "a:a b:a", id="one has new options"),
        pytest.param("a:a:p b:b:q", "a:q b:q", "a:a b:b", id="one with a session moves to another"),
        pytest.param("a:a:p b:a:p", "c:q", "a:a b:a c:c", id="both are removed"),
        pytest.param("a:a:P b:b:Q", "a:Q b:Q", "a:b b:b", id="one client id is one session"),
    ],
)
def test_seats(before, now, expected):
    assert sessions(before, now) == expected
