"""Which pipeline uses which session. It does no I/O."""

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from streamsmooth.connectors.sessions import SessionKey


class Seat(NamedTuple):
    session: str | None  # its identity; None for a pipeline that others have kept the session from
    place: str | None  # None for a session from before seats were recorded


def seated(
    keys: Mapping[str, SessionKey],
    before: Mapping[str, Seat],
    new_identity: Callable[[str, Collection[str | None]], str],
) -> dict[str, Seat]:
    """The seats once the pipelines in `keys` run. `new_identity` is given a name, and those that are taken.

    A pipeline keeps its session, since messages may be queued there. Where those in one session go to
    different places, it stays with the ones that have not moved. A pipeline with no session joins one.
    """
    keys = {
        name: key._replace(place=f"{key.place} {name}") if key.is_solitary else key
        for name, key in keys.items()
    }
    seats: dict[str, Seat] = {}
    places: dict[str, str] = {}  # by session
    for name in sorted(keys, key=lambda name: name not in before or before[name].place != keys[name].place):
        key, session = keys[name], before[name].session if name in before else None
        if session is None or (key.is_named and session not in places and key.place in places.values()):
            continue
        if places.setdefault(session, key.place) == key.place:
            seats[name] = Seat(session, key.place)
    idle = {
        name: Seat(None, None) if seat.session in places else seat
        for name, seat in before.items()
        if name not in keys
    }
    for name, key in keys.items():
        if name not in seats:
            joined = next((seat.session for other, seat in seats.items() if keys[other] == key), None)
            taken = {seat.session for seat in (idle | seats).values()}
            seats[name] = Seat(joined or new_identity(name, taken), key.place)
    return idle | seats
