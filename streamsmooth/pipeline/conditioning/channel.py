"""One field of one sensor: cleaning its samples, filtering them, and bounding the estimates."""

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from streamsmooth.filters.base.filter import Filter
from streamsmooth.pipeline.counts import Counts
from streamsmooth.pipeline.publishing.deadband import Throttle
from streamsmooth.pipeline.rules import UNBOUNDED, FieldRules

if TYPE_CHECKING:
    from streamsmooth.analysis.peaks import PeakDetector

Array = NDArray[np.float64]
Row = tuple[float, "Channel", tuple[float, ...], bool]  # time, whose, estimates, whether warmed up


class Layout:
    """What all channels of the same field name share."""

    __slots__ = ("bounded", "cleaned", "columns", "name", "rules", "suffixes")

    def __init__(self, name: str, suffixes: tuple[str, ...], rules: FieldRules) -> None:
        self.name = name
        self.suffixes = suffixes
        self.columns = tuple(name + suffix for suffix in suffixes)
        self.rules = rules
        self.cleaned = bool(rules.invalid or rules.valid_range != UNBOUNDED)
        self.bounded = bool(rules.angle or rules.counter or rules.bounds != UNBOUNDED)

    def clean(self, x: float, counts: Counts) -> float:
        low, high = self.rules.valid_range
        if x < low or x > high or x in self.rules.invalid:
            counts.missing += 1
            return math.nan
        return x

    def clean_all(self, xs: Array) -> Array:
        low, high = self.rules.valid_range
        return np.where((xs < low) | (xs > high) | np.isin(xs, self.rules.invalid), np.nan, xs)


class Channel:
    """The filter chain of one field, and what its conditioning has to remember."""

    __slots__ = ("detector", "filter", "latest", "layout", "signed", "throttle", "time", "valid")

    def __init__(self, layout: Layout, chain: Filter | None, detector: "PeakDetector | None") -> None:
        self.layout = layout
        self.filter = chain
        self.detector = detector
        self.throttle: Throttle | None = None
        self.time = -math.inf
        self.latest = math.nan  # the newest sample, which stands while silence means unchanged
        self.valid = math.nan  # the newest counter reading or unwrapped angle that was not missing
        self.signed = False  # an angle has been negative, so its outputs are centred on zero

    def follow(self, x: float, rows: list[Row]) -> float:
        """Unwrap an angle; start afresh when a counter is reset, since the rise across that is unknown."""
        rules = self.layout.rules
        if x != x:
            return x
        if rules.angle:
            self.signed |= x < 0
            turns = (self.valid - x) / rules.angle
            if math.isfinite(turns):
                x += rules.angle * round(turns)
        elif rules.counter and x < self.valid:
            self.flush(rows)
        self.valid = x
        return x

    def flush(self, rows: list[Row]) -> None:
        """Add the estimates that a delay still holds back. The filter is then as new."""
        if self.filter is not None and self.time > -math.inf:
            times, values, ready = (array.tolist() for array in self.filter.final_estimates())
            rows += [(t, self, tuple(y), warm) for t, y, warm in zip(times, values, ready, strict=True)]
        self.valid = math.nan

    def bound(self, estimates: tuple[float, ...]) -> tuple[float, ...]:
        rules = self.layout.rules
        bounded = []
        for suffix, y in zip(self.layout.suffixes, estimates, strict=True):
            if suffix == "" and math.isfinite(y):
                y = min(max(self.wrap(y), rules.bounds[0]), rules.bounds[1])
            elif suffix == "_d1" and rules.counter and y < 0:
                y = 0.0
            bounded.append(y)
        return tuple(bounded)

    def wrap(self, y: float) -> float:
        period = self.layout.rules.angle
        if not period:
            return y
        start = -period / 2 if self.signed else 0.0
        turn = (y - start) % period
        return start + (0.0 if turn > period * (1 - 1e-12) else turn)  # north is 0, not 359.99999999999994
