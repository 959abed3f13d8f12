"""Whether the names that the entries of a list bear tell its series apart."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from streamsmooth.formats.messages.keys import key_text
from streamsmooth.formats.messages.members import Members
from streamsmooth.formats.messages.memory import Memory
from streamsmooth.formats.messages.notices import Notices
from streamsmooth.formats.messages.paths import MAX_VALUES, Entries, joined
from streamsmooth.formats.messages.time_fields import TimeFields
from streamsmooth.values.names import folded
from streamsmooth.values.text import listed, quoted

_IDS_WATCHED = 64  # ids that have not come again within so many are numbers of rows


@dataclass(slots=True)
class Entry:
    item: object
    flat: dict[str, Any]
    lists: dict[str, Entries]
    time: TimeFields | None
    keys: dict[int, str]  # the paths of those that the objects around it lack, by their place in the option
    members: Members
    naming: list[str] = field(default_factory=list)  # the paths that its name is made of
    name: str = ""

    def name_by(self, naming: list[str]) -> None:
        self.naming, self.name = naming, joined(*[key_text(self.flat[path]) for path in naming])


class EntryNames:
    """`name_by` is the member that the user chose, which is never doubted."""

    def __init__(self, name_by: str | None, memory: Memory, notices: Notices) -> None:
        self._name_by, self._memory, self._notices = name_by, memory, notices
        self._ids_seen: dict[str, list[str]] = {}

    def settle(self, entries: list[Entry], path: str, topic: str | None, is_message: bool) -> None:
        """Take away the names that do not tell series apart, and lengthen those that do so only in part."""
        doubtful = [entry for entry in entries if self._is_doubtful(entry, is_message)]
        if doubtful and not self._names_several(doubtful, f"several {path} {topic}"):
            for entry in doubtful:
                entry.name_by([])
        named = [entry for entry in entries if entry.naming]
        if len({entry.name for entry in named}) < len(named):
            _tell_namesakes_apart(named, is_message)
        if naming := next((entry.naming for entry in named if entry.naming), None):
            where = quoted(path.rstrip(".")) if path.rstrip(".") else "the message"
            notice = f"the objects in {where} are named by {listed(naming)}"
            self._notices.say("list", f"{notice} (--name-by chooses another member)", subject=path)

    def _is_doubtful(self, entry: Entry, is_message: bool) -> bool:
        """A row with several readings may bear its own number, or that of the one device on its topic."""
        if not entry.naming or is_tag(entry) or folded(entry.naming[0]) == self._name_by:
            return False
        return is_message or (entry.time is not None and not isinstance(entry.flat[entry.naming[0]], str))

    def _names_several(self, entries: list[Entry], fact: str) -> bool:
        """Two texts show it, and so do two numbers at one instant, or a number that comes again."""
        if self._memory.get(fact):
            return True
        if len(self._ids_seen) >= MAX_VALUES:
            self._ids_seen.clear()
        seen, instants = self._ids_seen.setdefault(fact, []), dict[str, str]()
        for entry in entries:
            name = entry.name
            is_text = isinstance(entry.flat[entry.naming[0]], str)
            if seen[-1:] not in ([], [name]) and (
                is_text or name in seen or instants.get(_instant(entry), name) != name
            ):
                self._memory.note(fact, True)
                return True
            instants[_instant(entry)] = name
            seen[:] = [*seen[-_IDS_WATCHED:], name]
        return False


def paths_of(time: TimeFields | None) -> tuple[str, ...]:
    return () if time is None else (time.path, *time.others)


def _instant(entry: Entry) -> str:
    return str([entry.flat[path] for path in paths_of(entry.time)])


def is_tag(entry: Entry) -> bool:
    """Whether it is a name with its value, unlike a row of several readings."""
    return bool(entry.naming) and (entry.members.value in entry.flat or bool(entry.lists))


def _tell_namesakes_apart(named: list[Entry], is_message: bool) -> None:
    """By their ids, or else by position."""
    ids: dict[str, set[str]] = {}
    for entry in named:
        if entry.members.ids and (entry.time is None or isinstance(entry.flat[entry.members.ids[0]], str)):
            ids.setdefault(entry.name, set()).add(key_text(entry.flat[entry.members.ids[0]]))
    repeats = Counter((entry.name, _instant(entry)) for entry in named)
    for entry in named:
        if len(ids.get(entry.name, ())) > 1 and repeats[entry.name, _instant(entry)] > 1:
            entry.name_by([*entry.members.ids[:1], *entry.naming])
    merged = [e for e in named if not (e.time or e.keys or e.lists) and (is_tag(e) or not is_message)]
    uses = Counter(entry.name for entry in merged)
    for entry in merged:
        if uses[entry.name] > 1:
            entry.name_by([])
