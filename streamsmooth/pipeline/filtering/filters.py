"""Filtering in which no field waits for another: there is one filter for all of them, or no delay."""

from collections import Counter
from collections.abc import Sequence
from itertools import compress, repeat
from math import inf, nan
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from streamsmooth.errors import WindowFullError
from streamsmooth.filters.base.portion import Estimates
from streamsmooth.filters.fleets import advance_each, room_in
from streamsmooth.pipeline.columns import Columns, Rows, entries, gather, members, scatter
from streamsmooth.pipeline.filtering import rising
from streamsmooth.pipeline.filtering.base import Filtered, Filtering, Found, Row
from streamsmooth.pipeline.stage import Instant, Sample, pass_on

if TYPE_CHECKING:
    from streamsmooth.pipeline.layout import Layout


class Filters(Filtering):
    """Estimates leave as they come. Only those of a field whose plan has changed wait in slots."""

    __slots__ = ()

    def _give(self, rows: list[Row], heard: float) -> None:
        if self.slots is not None:
            rows = self._due_rows(max((row[0] for row in rows), default=-inf) if heard < inf else inf) + rows
        if not rows:
            return
        found = {}
        for time, name, each in rows:  # usually they are all of one instant
            if time != rows[0][0] or name in found:
                break
            found[name] = each
        for time, together in [(rows[0][0], found)] if len(rows) == len(found) else _by_instant(rows):
            self._publish(time, together, heard)

    def _due_rows(self, until: float) -> list[Row]:
        """Those in slots up to this time, so that they leave together with the other fields' estimates."""
        slots = self.slots or []
        self.slots = [slot for slot in slots if slot.time > until] or None
        due = (slot for slot in slots if slot.time <= until)
        return [(slot.time, name, each) for slot in due for name, each in slot.found.items() if each]

    def due(self) -> float:
        return -inf if self.slots and self._is_stranded() else self.next.due()

    def advance(self, until: float) -> None:
        if self.slots and self._is_stranded():
            self._give([], inf)
        self.next.advance(until)

    def _is_stranded(self) -> bool:
        """Whether no filter has anything to add to the slots."""
        return not any(track.peek() for track in self.tracks.values())

    def load(self, state: Filtered) -> None:
        super().load(state)
        self._stop_aligning()

    @classmethod
    def plain_rows(cls, stages: Sequence[Self], columns: Columns) -> Rows:
        if stages[0].layout.rules.warmup == "hold" or not columns.values:
            return np.zeros_like(columns.sizes)
        counts = columns.unless(gather(stages, "slots", bool))
        for name, xs in columns.values.items():
            tracks = entries(stages, "tracks", name)
            if tracks[0].filter is not None:
                counts = np.minimum(counts, room_in(members(tracks, "filter")))
            if tracks[0].rising is not None:
                counts = np.minimum(counts, rising.plain_rows(members(tracks, "rising"), columns, xs))
        return counts

    @classmethod
    def take_columns(cls, stages: Sequence[Self], columns: Columns) -> None:
        layout = stages[0].layout
        found = {name: _advance(stages, columns, name) for name in columns.values}
        layout.log.counts.used += len(columns.rows)
        if columns.signed:
            flags = zip(*(each[columns.lasts].tolist() for each in columns.signed.values()), strict=True)
            scatter(stages, "signed", map(tuple, map(compress, repeat(list(columns.signed)), flags)))
        (time, _, ready), *others = found.values()
        apart = np.zeros(len(time), bool)
        for other in others:
            apart |= (other.time != time) & ~(np.isnan(other.time) & np.isnan(time))
            ready = ready & other.ready
        if apart.any():  # some readings lacked a field, so the delays of such a sensor are out of step
            apart = columns.spread(columns.until(apart) < columns.sizes)
            _give_singly(stages, columns, found, np.flatnonzero(apart))
        values: dict[str, Any] = {}
        for name, each in found.items():
            values |= layout.plans[name].presentation.present_all(
                each.values, columns.signed.get(name, False)
            )
        instants = Columns(columns.bounds, columns.rows, time, values, None, ready, columns.signed)
        pass_on(*instants.where(stages, ~(apart | np.isnan(time))))


class Prompt(Filters):
    """With no delay, a reading's estimates are an instant as they stand, which is quicker."""

    __slots__ = ()

    @classmethod
    def wanted(cls, layout: "Layout") -> bool:
        plain = all(plan.suffixes and not (plan.delay or plan.rules.counter) for plan in layout.published)
        return plain and layout.rules.warmup == "show" and layout.rules.heartbeat == inf

    def take(self, item: Sample) -> None:
        if item.lost or item.standing or self.slots or not item.values:
            super().take(item)
            return
        layout, time, weight, signed = self.layout, item.time, item.weight, item.signed
        values: dict[str, Any] = {}
        for name, x in item.values.items():
            track = self.tracks[name]
            try:
                y = x if track.filter is None else track.filter.step(x, time, weight)
            except WindowFullError:
                continue
            track.time, track.latest, track.weight = time, x, weight
            layout.plans[name].presentation.present(y if type(y) is tuple else (y,), name in signed, values)
        if values:
            layout.log.counts.used += 1
            self.next.take(Instant(time, values, True, time, signed))
        else:
            layout.log.drop("window_full")
        self.signed = signed


def _advance(stages: Sequence[Filters], columns: Columns, name: str) -> Estimates:
    tracks, xs, lasts = entries(stages, "tracks", name), columns.values[name], columns.lasts
    if tracks[0].filter is None:
        found = Estimates(columns.time, xs[:, None].copy(), np.ones(len(xs), bool))
    else:
        found = advance_each(members(tracks, "filter"), columns.bounds, xs, columns.time, columns.weights)
    scatter(tracks, "time", columns.time[lasts])
    scatter(tracks, "latest", xs[lasts])
    if columns.weights is not None:
        scatter(tracks, "weight", columns.weights[lasts])
    if tracks[0].rising is not None:
        ys = found.values[:, stages[0].layout.plans[name].suffixes.index("")]
        ys[np.isnan(found.time)] = nan
        ys[:] = rising.bound_all(members(tracks, "rising"), columns, xs, found.time, ys, slice(None))
    return found


def _give_singly(
    stages: Sequence[Filters], columns: Columns, found: dict[str, Estimates], rows: Rows
) -> None:
    for row, run in zip(
        rows.tolist(), (columns.bounds.searchsorted(rows, "right") - 1).tolist(), strict=True
    ):
        given: list[Row] = [
            (time.item(row), name, (tuple(values[row].tolist()), ready.item(row)))
            for name, (time, values, ready) in found.items()
            if not np.isnan(time[row])
        ]
        stages[run].layout.tray.begin(columns.rows.item(row))
        stages[run]._give(given, columns.time.item(row))


def _by_instant(rows: list[Row]) -> list[tuple[float, dict[str, Found]]]:
    """Group rows by time. Where a time repeats, each field's first goes with the others' first."""
    seen: Counter[tuple[float, str]] = Counter()
    groups: dict[tuple[float, int], dict[str, Found]] = {}
    for time, name, found in rows:
        groups.setdefault((time, seen[time, name]), {})[name] = found
        seen[time, name] += 1
    return [(instant[0], groups[instant]) for instant in sorted(groups)]
