"""The conditioning and presentation rules on whole columns, for callers that run the filters themselves."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsmooth.errors import UserError
from streamsmooth.pipeline.conditioning import angles, counters
from streamsmooth.pipeline.conditioning.cleaning import clean_columns
from streamsmooth.pipeline.counts import Reporter
from streamsmooth.pipeline.field import Fields
from streamsmooth.pipeline.publishing.presentation import Column
from streamsmooth.pipeline.rules import Rules
from streamsmooth.values.arrays import Floats

Rows = NDArray[np.intp]


class Conditioned(NamedTuple):
    """One field, ready for its filter."""

    samples: Floats
    weights: Floats | None
    starts: Rows  # where the filter starts afresh: each series, and each reset of a counter
    signed: NDArray[np.bool_] | bool  # for `present`


class ColumnRules:
    """All the fields are known at the start, so a name that means none of them is an error.

    If `chosen` is given, a field that `require` names and that is not among them only judges the others.
    """

    def __init__(
        self, rules: Rules, fields: Iterable[str], suffixes: tuple[str, ...], chosen: Iterable[str] = ()
    ) -> None:
        names = list(fields)
        self._fields = Fields(rules, suffixes, Reporter())
        self._fields.names.choose(chosen)
        self._fields.meet(names)
        for sentence in self._fields.names.unmatched():
            raise UserError(sentence)
        self.filtered = [name for name in names if self._fields[name].filtered]
        if names and not self.filtered:
            raise UserError(
                "the only numeric fields are there to judge others, so there is nothing to filter"
            )
        outputs = [column.name for column in self.describe()]
        if len(set(outputs)) < len(outputs):
            twice = next(name for name in outputs if outputs.count(name) > 1)
            raise UserError(f"the result would have two columns called {twice!r}: rename or leave out one")

    def describe(self, units: Mapping[str, str] | None = None) -> list[Column]:
        """`units` are those that the input states, by field."""
        shown = ((self._fields[name].presentation, (units or {}).get(name)) for name in self.filtered)
        return [column for presentation, unit in shown for column in presentation.columns(unit)]

    def condition(self, columns: Mapping[str, Floats], starts: Rows | None = None) -> dict[str, Conditioned]:
        """`columns` hold one series after another, each in order of time, and with NaN for what is missing.

        `starts` are the first rows of the series, from 0. The columns themselves are left as they are.
        """
        starts = np.zeros(1, np.intp) if starts is None else starts
        samples, weights = clean_columns(columns, self._fields.__getitem__)
        conditioned = {}
        for name, xs in samples.items():
            rules = self._fields[name].rules
            if rules.angle:
                conditioned[name] = _unwrapped(xs, weights, starts, rules.angle)
            elif rules.counter:
                conditioned[name] = _counted(xs, weights, starts)
            else:
                conditioned[name] = Conditioned(xs, weights, starts, signed=False)
        return conditioned

    def present(
        self, field: str, estimates: Floats, signed: NDArray[np.bool_] | bool = False
    ) -> dict[str, Floats]:
        """A field's estimates (rows, outputs) as the columns that are published."""
        return self._fields[field].presentation.present_all(estimates, signed)


def _unwrapped(xs: Floats, weights: Floats | None, starts: Rows, period: float) -> Conditioned:
    present = np.flatnonzero(~np.isnan(xs))
    series = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(xs)))
    unwrapped = xs.copy()
    unwrapped[present] = angles.unwrap_all(xs[present], series[present], period)
    negatives = np.cumsum(xs < 0)
    signed = negatives > np.concatenate(([0], negatives))[starts][series]
    return Conditioned(unwrapped, weights, starts, signed)


def _counted(xs: Floats, weights: Floats | None, starts: Rows) -> Conditioned:
    present = np.flatnonzero(~np.isnan(xs))
    values, ends = xs[present], np.append(present.searchsorted(starts), len(present)).tolist()
    judged, restarts = xs.copy(), [starts]
    for start, end in pairwise(ends):
        glitches, resets = counters.judge_all(values[start:end])
        if glitches or resets:
            judged[present[start:end][glitches]] = np.nan
            restarts.append(present[start:end][resets])
    return Conditioned(judged, weights, np.unique(np.concatenate(restarts)), signed=False)
