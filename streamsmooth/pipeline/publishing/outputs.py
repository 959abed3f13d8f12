"""Merging the estimates of several fields into one output for each instant."""

import math
from collections import Counter
from typing import TYPE_CHECKING

from streamsmooth.pipeline.conditioning.channel import Channel, Row

if TYPE_CHECKING:
    from streamsmooth.analysis.peaks import Event

OutputValues = dict[str, float | bool | str | None]


def by_instant(rows: list[Row]) -> list[list[Row]]:
    """Group rows by time. Where a time repeats, each field's first goes with the others' first."""
    if len(rows) == 1:
        return [rows]
    if len({row[0] for row in rows}) == 1 and len({row[1] for row in rows}) == len(rows):
        return [rows]
    seen: Counter[tuple[float, Channel]] = Counter()
    groups: dict[tuple[float, int], list[Row]] = {}
    for row in rows:
        groups.setdefault((row[0], seen[row[:2]]), []).append(row)
        seen[row[:2]] += 1
    return [groups[instant] for instant in sorted(groups)]


def merged(rows: list[Row]) -> OutputValues:
    values: OutputValues = {}
    for _, channel, estimates, _ in rows:
        layout = channel.layout
        if layout.bounded:
            estimates = channel.bound(estimates)
        for index, column in enumerate(layout.columns):
            y = estimates[index]
            values[column] = y if y - y == 0 else None
    return values


def is_news(rows: list[Row]) -> bool:
    """Whether any field calls for publishing this instant; all its fields are then published."""
    throttled = [
        (channel.throttle, channel.layout.rules, time, channel.bound(estimates), ready)
        for time, channel, estimates, ready in rows
        if channel.throttle is not None
    ]
    verdicts = [throttle.wants(time, ys, ready, rules) for throttle, rules, time, ys, ready in throttled]
    if any(verdicts):
        for throttle, _, time, ys, _ in throttled:
            throttle.published(time, ys[0])
    return any(verdicts)


def event_values(event: "Event", channel: Channel) -> OutputValues:
    return {
        "event": event.kind,
        "field": channel.layout.name,
        "value": channel.wrap(event.value) if math.isfinite(event.value) else None,
        "slope": event.slope if math.isfinite(event.slope) else None,
    }
