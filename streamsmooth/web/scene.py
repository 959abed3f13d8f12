"""All that one open page shows, worked out apart from the widgets and away from the event loop."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamsmooth.analysis import thinning
from streamsmooth.records import ISO_UTC, TimeStyle
from streamsmooth.values.arrays import Floats
from streamsmooth.values.time_names import EPOCH_2001
from streamsmooth.web import facts
from streamsmooth.web.curves import Curve
from streamsmooth.web.design import Design
from streamsmooth.web.history import History

COLUMNS = 1200  # about a wide plot's pixels
_SLICE_SECONDS = 0.3  # of work on one curve between two drawings
_SPACINGS_TRIED = 5000

Points = tuple[Floats, Floats]


@dataclass(frozen=True)
class Wish:
    """What the person has asked to see."""

    design: Design
    pinned: Design | None = None
    series: tuple[str, str] | None = None  # a sensor and a field
    span: tuple[float, float] | None = None  # seconds; None shows everything
    rate_per: str | None = None  # if it has been chosen on the page

    def with_options(self, given: Mapping[str, Any]) -> Mapping[str, Any]:
        """The command's options, and over them those that the page has changed."""
        return given if self.rate_per is None else {**given, "rate_per": (self.rate_per,)}


class Frame(NamedTuple):
    """Times are in seconds."""

    points: dict[str, Points]  # raw, value, rate, pinned_value and pinned_rate
    span: tuple[float, float]
    settled: float  # the rates before this time come from windows that are not full
    style: TimeStyle
    units: tuple[str, str]
    spacing: float
    facts: list[facts.Facts]
    busy: bool


class Scene:
    """`prepare` reads the history on the event loop; `frame` then works in a thread."""

    def __init__(self, history: History, options: Mapping[str, Any]) -> None:
        self._history, self._options = history, options
        self._curves: dict[str, Curve] = {}
        self._wish: Wish | None = None
        self._drawn: Wish | None = None
        self._spacing = 1.0
        self._facts: dict[tuple[str, float], facts.Facts] = {}

    def prepare(self, wish: Wish, now: float) -> None:
        assert wish.series is not None
        history, (name, field) = self._history, wish.series
        sensor = history.sensors[name]
        old = {role: c for role, c in self._curves.items() if c.sensor is sensor and c.field == field}
        raw = old.pop("raw", None) or Curve.raw(sensor, field, self._options, live=history.live)
        if self._wish is not None and self._wish.rate_per != wish.rate_per:
            old = {}
        options = wish.with_options(self._options)
        by_spec, curves = {curve.spec: curve for curve in old.values()}, {"raw": raw}
        for role, design in (("", wish.design), ("pinned_", wish.pinned)):
            if design is not None:
                if design.spec not in by_spec:
                    by_spec[design.spec] = Curve(sensor, field, design.spec, options, live=history.live)
                curves[role] = by_spec[design.spec]
        self._curves, self._wish = curves, wish
        for curve in curves.values():
            curve.collect(now, history.ended)

    def forget(self) -> None:
        """After a failure: a curve that carried on would lack the readings that it failed on."""
        self._curves = {role: curve for role, curve in self._curves.items() if role == "raw"}
        self._drawn = None

    @property
    def behind(self) -> bool:
        return any(curve.behind for curve in self._curves.values())

    def frame(self) -> Frame | None:
        """None if there is nothing new to draw."""
        wish, raw, main = self._wish, self._curves["raw"], self._curves[""]
        assert wish is not None
        changed = [curve.advance(_SLICE_SECONDS) for curve in self._curves.values()]
        if wish == self._drawn and not any(changed):
            return None
        self._drawn = wish
        self._follow_spacing(raw.time)
        span = wish.span or _whole_span(raw.time, main.time)
        points = {"raw": thinning.dots(raw.time, raw.value, *span, COLUMNS)}
        for role in self._curves.keys() - {"raw"}:
            curve = self._curves[role]
            points[f"{role}value"] = thinning.line(curve.time, curve.value, *span, COLUMNS)
            points[f"{role}rate"] = thinning.line(curve.time, curve.rate, *span, COLUMNS)
        designs = [design for design in (wish.design, wish.pinned) if design is not None]
        known, keys = self._facts, [(design.spec, self._spacing) for design in designs]
        self._facts = {
            key: known.get(key) or facts.facts(design, self._spacing)
            for key, design in zip(keys, designs, strict=True)
        }
        warm = max(facts.warm_up_rows(design.spec, raw.time) for design in designs)
        settled = float(raw.time[warm]) if warm else -math.inf
        described = [self._facts[key] for key in keys]
        style = ISO_UTC if not raw.style.iso and len(raw.time) and raw.time[0] > EPOCH_2001 else raw.style
        return Frame(points, span, settled, style, main.units, self._spacing, described, self.behind)

    def readings(self) -> Points:
        """Every raw point in view."""
        raw = self._curves["raw"]
        start, end = (self._wish and self._wish.span) or (-math.inf, math.inf)
        shown = (raw.time >= start) & (raw.time <= end)
        return raw.time[shown], raw.value[shown]

    def _follow_spacing(self, times: Floats) -> None:
        """The mean of the steps that are not gaps. It stays put while it merely wavers."""
        steps = np.diff(times[-_SPACINGS_TRIED:])
        steps = steps[(steps >= 0) & (steps <= thinning.longest_pause(times))]
        if steps.any() and not math.isclose(steps.mean(), self._spacing, rel_tol=0.03):
            self._spacing = float(f"{steps.mean():.3g}")


def _whole_span(*times: Floats) -> tuple[float, float]:
    ends = [float(end(each)) for each in times if len(each) for end in (np.min, np.max)] or [0.0]
    return (min(ends), max(ends)) if min(ends) < max(ends) else (ends[0] - 1, ends[0] + 1)
