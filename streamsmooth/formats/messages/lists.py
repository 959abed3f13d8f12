"""Taking apart a message that holds lists of objects.

An entry with a name gives that name to its values. One with a time or a key is a reading of its own.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from streamsmooth.formats.messages.entry_names import Entry, EntryNames, is_tag, paths_of
from streamsmooth.formats.messages.keys import key_text
from streamsmooth.formats.messages.members import Members, is_bad, is_container, members_of, naming_members
from streamsmooth.formats.messages.memory import Memory
from streamsmooth.formats.messages.notices import Notices
from streamsmooth.formats.messages.options import BY_POSITION, PayloadOptions
from streamsmooth.formats.messages.paths import (
    MAX_VALUES,
    Entries,
    UnusableError,
    by_position,
    flatten,
    is_array,
    is_flat,
    joined,
    last_name,
    too_many,
)
from streamsmooth.formats.messages.selection import Selector
from streamsmooth.formats.messages.time_fields import TimeFields, is_another_time
from streamsmooth.values.names import folded
from streamsmooth.values.text import listed, quoted


@dataclass(slots=True)
class Part:
    """The values of one sensor at one time."""

    stamp: Mapping[str, Any]  # the object that has the time
    time: TimeFields | None
    keys: list[str | None]
    sensor: str = ""  # the name that it has within the message
    values: dict[str, Any] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    spacing: Any = None
    entry: object = None  # as it came
    fault: UnusableError | None = None


class Lists:
    def __init__(self, options: PayloadOptions, selector: Selector, memory: Memory, notices: Notices) -> None:
        self._options, self._selector, self._memory, self._notices = options, selector, memory, notices
        asked = [f".{folded(name)}" for name in (*options.fields, *options.keys, options.time or "")]
        self._asked_by_place = {  # the lists that an option reaches into, as gateways[0].rssi does
            before
            for levels in (name.split(".") for name in asked)
            for before, level in pairwise(levels)
            if _may_be_position(level)
        }
        self._asked_for = {
            level for name in options.fields for level in folded(name).split(".")[:-1] or [name]
        }
        self._name_by = None if options.name_by in (None, BY_POSITION) else folded(options.name_by or "")
        self._followed = [*filter(None, [self._name_by]), *map(folded, options.keys)]
        self._names = EntryNames(self._name_by, memory, notices)
        self._topic: str | None = None
        self._parts: list[Part] = []

    def gather(self, flat: Mapping[str, Any], topic: str | None) -> Mapping[str, Any]:
        """Objects that an option tells apart by a member, such as P-1.Id and P-2.Id, become a list."""
        if self._name_by and any(path.casefold() == self._name_by for path in flat):
            return {"": Entries([flat], self._options.max_depth)}
        for name in self._followed:
            ending = f".{name}"
            owners = [path[: -len(ending)] for path in flat if path.casefold().endswith(ending)]
            if not owners:
                continue
            if name != self._name_by:
                fact = f"objects {name} {topic}"
                if any(path.casefold() == name for path in flat) or not (
                    owners[1:] or self._memory.get(fact)
                ):
                    continue
                if not self._memory.get(fact):
                    self._memory.note(fact, True)
            objects: dict[str, dict[str, Any]] = {owner: {} for owner in owners}
            rest: dict[str, Any] = {}
            for path, value in flat.items():
                owner = path
                while owner and owner not in objects:
                    owner = owner.rpartition(".")[0]
                objects.get(owner, rest)[path.removeprefix(f"{owner}.")] = value
            for owner, members in objects.items():
                place = f"{owner.rpartition('.')[0]}."  # which no member's own path is likely to be
                if type(rest.get(place)) is not Entries:
                    rest[place] = Entries([], self._options.max_depth)
                rest[place].items.append(members)
            return rest
        return flat

    def are_plain_rows(self, rows: Sequence[Any]) -> bool:
        """Whether they are flat, timed, nameless and alike. Most batches are, and need no taking apart."""
        shape = tuple(rows[0]) if type(rows[0]) is dict else ()
        if self._options.name_by or not shape or not all(isinstance(path, str) for path in shape):
            return False
        members = members_of(shape)
        if (
            members.owners
            or members.names
            or members.ids
            or members.kinds
            or members.qualities
            or members.unit
        ):
            return False
        alike = all(type(row) is dict and tuple(row) == shape and is_flat(row) for row in rows)
        return alike and self._selector.time_and_keys(rows[0]).time is not None

    def parts(self, flat: Mapping[str, Any], topic: str | None) -> list[Part]:
        """The message's own values come first. A message that is itself a list has the empty path."""
        plain, lists = self._open(flat)
        selection = self._selector.time_and_keys(plain)
        keys = [None if path is None else key_text(plain[path]) for path in selection.keys]
        whole = Part(plain, selection.time, keys, spacing=plain.get("dt"), entry=plain)
        taken = {*selection.keys, *paths_of(selection.time)}
        whole.values = {
            path: value for path, value in plain.items() if path not in taken and not self._is_time(path)
        }
        self._topic, self._parts = topic, [whole]
        for path, entries in lists.items():
            self._read_list(whole, "", path, entries)
        parts, self._parts = self._parts, []
        return parts

    def _open(self, flat: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Entries]]:
        """The plain values, with those that are asked for by position, and the other lists."""
        plain: dict[str, Any] = {}
        lists: dict[str, Entries] = {}
        for path, value in flat.items():
            if type(value) is not Entries:
                plain[path] = value
            elif (
                self._options.name_by == BY_POSITION
                or folded(last_name(path) or "value") in self._asked_by_place
            ):
                inner, inner_lists = self._open(by_position(path or "value", value))
                plain |= inner
                lists |= inner_lists
            else:
                lists[path] = value
        return plain, lists

    def _read_list(self, outer: Part, prefix: str, path: str, entries: Entries) -> None:
        is_message = not (prefix or path) and outer is self._parts[0]
        read: dict[int, Entry] = {}
        for place, item in enumerate(entries.items):
            try:
                if item is not None:
                    read[place] = self._entry(item, entries.depth, path, outer)
            except UnusableError as error:
                self._parts.append(Part({}, None, [], entry=item, fault=error))
        self._names.settle(list(read.values()), joined(prefix, path), self._topic, is_message)
        levels = [level for level in path.split(".") if level]
        sensor = joined(prefix, *(level for level in levels if not is_container(level)))
        stem = joined(prefix, *(n for n in levels if not is_container(n) or folded(n) in self._asked_for))
        is_run = any(entry.time for entry in read.values())
        is_plain = not (is_message or is_run or any(entry.naming or entry.keys for entry in read.values()))
        if is_plain and (self._options.blocks or outer.spacing is not None or last_name(path) == "samples"):
            _add_columns(outer, joined(prefix, path), [entry.flat for entry in read.values()])
            return
        for place, entry in read.items():
            name = entry.name
            if stem and _may_be_position(name.partition(".")[0]):
                name = last_name(entry.naming[0]) + name  # in an option, inputs.1 means inputs[1]
            if entry.time or entry.keys or "dt" in entry.flat or (is_message and not is_tag(entry)):
                part = self._new_part(outer, entry, joined(sensor, name))
                self._add(part, "" if is_message and not is_tag(entry) else joined(stem, name), entry)
            elif name and not is_run and joined(stem, name) in outer.values:
                self._add(outer, joined(prefix, path or "value", name), entry)
            elif entry.naming:
                self._add(outer, joined(stem, name), entry)
            elif is_run:
                fault = UnusableError("no_time", f"an entry of {quoted(path)} has no time, unlike the others")
                self._parts.append(Part({}, None, [], entry=entry.item, fault=fault))
            else:
                self._add(outer, f"{joined(prefix, path.rstrip('.'))}[{place}]", entry)
                if len(read) > 1 or not entry.lists:
                    self._say_unnamed(f"the objects in {quoted(path)}", "are read by position", entry)
        if is_message and len(read) > 1 and not any(e.time or e.naming or e.keys for e in read.values()):
            self._say_unnamed(
                "the objects in a list", "are read as one series, in order", next(iter(read.values()))
            )

    def _entry(self, item: Any, depth: int, within: str, outer: Part) -> Entry:
        if is_array(item):
            item = {self._options.time or "time": item[0], "value": item[1]}
        flat = {str(path): value for path, value in flatten(item, depth).items()}
        flat, lists = self._open(flat) if Entries in map(type, flat.values()) else (flat, {})
        selection = self._selector.time_and_keys(flat, within)
        time = selection.time
        keys = {n: path for n, path in enumerate(selection.keys) if path and outer.keys[n] is None}
        members = members_of(tuple(flat))
        if time and time.path == "t" and within and not lists and _lacks_readings(flat, members):
            time = None  # it is the reading: a temperature
        naming = [path for path in flat if folded(path) == self._name_by] if self._name_by else []
        if not naming:
            naming = naming_members(flat, members, time is not None)
            if keys and not members.value:
                naming = []
        entry = Entry(item, flat, lists, time, keys, members)
        entry.name_by([path for path in naming if path not in keys.values()])
        return entry

    def _new_part(self, outer: Part, entry: Entry, sensor: str) -> Part:
        keys = [
            key_text(entry.flat[entry.keys[n]]) if n in entry.keys else k for n, k in enumerate(outer.keys)
        ]
        stamp, time = (entry.flat, entry.time) if entry.time or not outer.time else (outer.stamp, outer.time)
        if entry.keys and not entry.naming:
            sensor = outer.sensor
        part = Part(stamp, time, keys, sensor, spacing=entry.flat.get("dt", outer.spacing))
        part.entry = entry.item
        self._parts.append(part)
        return part

    def _add(self, part: Part, prefix: str, entry: Entry) -> None:
        """The member that is just called `value` takes the entry's own name."""
        flat, members = entry.flat, entry.members
        value = members.value if entry.naming or entry.time else None
        if value is not None and (not prefix or value.casefold() in self._asked_for):
            value = None
        is_bad_reading = members.value is not None and any(is_bad(flat[path]) for path in members.qualities)
        skipped = {*entry.naming, *entry.keys.values(), *paths_of(entry.time)}
        if members.value and entry.naming and not self._options.fields:
            skipped.update(members.qualities, members.kinds)
        for path, item in flat.items():
            if path in skipped or self._is_time(path):
                continue
            top, _, rest = path.partition(".")
            name = joined(prefix, rest if top == value else path)
            is_value = top == members.value
            part.values[name] = None if is_value and is_bad_reading else item
            if is_value and members.unit and isinstance(unit := flat[members.unit], str) and unit:
                part.units[name] = unit
        if len(part.values) > MAX_VALUES:
            raise too_many()
        for path, entries in entry.lists.items():
            self._read_list(part, prefix, path, entries)

    def _is_time(self, path: str) -> bool:
        """Judged before an entry's name is put in front, since a tag may well be called Cycle.Time."""
        return not self._options.fields and is_another_time(path)

    def _say_unnamed(self, subject: str, outcome: str, entry: Entry) -> None:
        notice = (
            f"{subject} have no evident names or times, so they {outcome}. If one of "
            f"{listed(list(entry.flat), 8)} names each, pass it to --name-by; if it is their time, to --time"
        )
        self._notices.say("list", notice, logging.WARNING, subject=subject)


def _may_be_position(level: str) -> bool:
    return level.isdecimal() and len(level) < len(str(MAX_VALUES))


def _lacks_readings(flat: Mapping[str, Any], members: Members) -> bool:
    others = (value for path, value in flat.items() if path != "t" and path not in members.ids)
    return members.value is None and all(isinstance(value, str) for value in others)


def _add_columns(part: Part, prefix: str, rows: list[dict[str, Any]]) -> None:
    paths = dict.fromkeys(path for row in rows for path in row)
    if len(paths) * len(rows) > MAX_VALUES + 2 * sum(map(len, rows)):  # the rows have little in common
        raise too_many()
    part.values.update((joined(prefix, path), [row.get(path) for row in rows]) for path in paths)
