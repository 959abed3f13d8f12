"""Filters on pandas, Polars and Arrow tables, row for row."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamsmooth.errors import UserError
from streamsmooth.filters.alignment import aligned
from streamsmooth.filters.base.filter import Filter
from streamsmooth.frames.columns import Columns
from streamsmooth.frames.timelines import Timelines, timelines
from streamsmooth.pipeline.blueprint import Filters, chain_of
from streamsmooth.pipeline.field_options import judging_names
from streamsmooth.pipeline.options import PipelineOptions
from streamsmooth.pipeline.rules import Rules
from streamsmooth.pipeline.whole_columns import ColumnRules, Conditioned
from streamsmooth.values.arrays import Floats
from streamsmooth.values.text import did_you_mean

_OPTIONS = (
    *("dt", "max_gap", "stamps", "warmup", "scale", "offset", "invalid", "valid_range", "require", "weights"),
    *("angle", "counter", "bounds", "rate_per", "decimals", "unit", "rename"),
)


def apply(
    data: Any,
    filters: Filters,
    *,
    time: str | None = None,
    keys: str | Sequence[str] | None = None,
    fields: str | Sequence[str] | None = None,
    time_unit: str | None = None,
    **options: Any,
) -> Any:
    """Filter each sensor of a pandas Series or DataFrame, a Polars DataFrame or an Arrow table.

    The result is of the same kind, with the keys, the time, and NAME, NAME_d1 and so on. It has the input's
    rows in the input's order, and each row describes its own time, whatever the filter's delay.
    `time` is by default a datetime index or column. `keys` name a sensor, and `fields` are by default all
    other numeric columns. `options` are those of `Pipeline`, but for any that would add or drop rows.

    >>> import pandas as pd
    >>> times = pd.to_datetime(["2026-01-01 00:00:00", "2026-01-01 00:00:10", "2026-01-01 00:01:00"])
    >>> apply(pd.Series([1.0, 3.0, 8.0], times), 'moving("30s")').tolist()
    [1.0, 2.0, 8.0]
    """
    rules = Rules(checked := _checked(options))
    design = chain_of(filters, rules.dt)
    if design is None:
        raise UserError("apply needs a filter, such as 'savgol(31)'")
    table = Columns(data, time, keys, fields, judging_names(checked))
    column_rules = ColumnRules(rules, table.fields, design.suffixes, table.chosen)
    times = table.seconds(time_unit)
    if times is None and rules.dt is None and design.dt == 1 and _has_duration_window(design):
        raise UserError(
            f"{design.spec} needs times, and the table shows none: name their column as time=, or give dt="
        )
    lines = timelines(table.rows, table.sensors(), times, rules)
    table.warn_of_unnamed_sensors(lines.has_ties)

    samples = {name: table.numbers(name).take(lines.order) for name in table.fields}
    results: dict[str, Any] = {}
    ready = np.ones(len(lines.order), bool) if rules.warmup == "mark" else None
    for name, field in column_rules.condition(samples, lines.starts).items():
        results |= column_rules.present(name, _estimates(design, field, lines, ready), field.signed)
    outputs = {name: lines.in_given_order(column, np.nan) for name, column in results.items()}
    return table.result(outputs, None if ready is None else lines.in_given_order(ready, False))


def _checked(options: dict[str, Any]) -> PipelineOptions:
    for name, value in options.items():
        if name not in PipelineOptions.__struct_fields__:
            raise TypeError(
                f"apply has no option {name!r}{did_you_mean(name, (*_OPTIONS, 'time', 'keys', 'fields'))}"
            )
        if name == "timezone":
            raise UserError(
                "apply takes times as they are: give the time column its zone, and leave out timezone"
            )
        if name not in _OPTIONS or (name == "warmup" and value == "hold"):
            raise UserError(
                f"apply gives one row for each row, so it cannot follow {name}={value!r}: use a Pipeline"
            )
    return PipelineOptions(**options)


def _has_duration_window(design: Filter) -> bool:
    return any(
        isinstance(getattr(stage, "window", 0), float) for stage in getattr(design, "filters", [design])
    )


def _estimates(design: Filter, field: Conditioned, lines: Timelines, ready: Any) -> Floats:
    """(rows, outputs). Rows that are not ready are cleared in `ready`, unless that is None."""
    estimates, starts = np.empty((len(field.samples), len(design.suffixes))), field.starts.tolist()
    for rows in map(slice, starts, [*starts[1:], len(estimates)]):
        times, weights = (None if each is None else each[rows] for each in (lines.times, field.weights))
        if design.delay or ready is not None or weights is not None:
            result = aligned(design, field.samples[rows], times, weights)
            estimates[rows] = result.values
            if ready is not None:
                ready[rows] &= result.ready
        elif rows.stop > rows.start:  # the timelines are in order already, and need no second check
            design._advance(field.samples[rows, None], times, None, estimates[rows, None], None)
            design._reset_for_similar()
    return estimates
