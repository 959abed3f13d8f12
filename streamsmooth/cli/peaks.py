"""`streamsmooth peaks`: the maxima, minima and inflection points in a file."""

import logging
from collections import Counter
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import typer

from streamsmooth.analysis.peaks import KINDS, Event, PeakDetector, best_window, smallest_window
from streamsmooth.cli import plots
from streamsmooth.cli.series import Series, read_series
from streamsmooth.cli.table_options import File, Format, Plot, To, reads_table
from streamsmooth.connectors.files.sink import check_output, write_results
from streamsmooth.errors import UserError
from streamsmooth.filters.savitzky_golay import SavitzkyGolay
from streamsmooth.formats.table import Table
from streamsmooth.formats.table.options import TableOptions
from streamsmooth.records import FieldEvent, Output

log = logging.getLogger("streamsmooth")

_MARKS = {"maximum": ("^", plots.ACCENT), "minimum": ("v", "#15803d"), "inflection": ("D", "#7e22ce")}


class _Search(NamedTuple):
    series: Series
    window: int | str
    events: list[Event]


@reads_table
def command(
    file: File,
    kind: Annotated[
        list[str] | None,
        typer.Option(
            "--kind",
            metavar="KIND",
            help="maximum, minimum or inflection; repeatable. Default: the first two.",
        ),
    ] = None,
    window: Annotated[
        str | None,
        typer.Option(
            metavar="N",
            help="An odd number of samples or a duration such as 30s, about as wide as the narrowest peak. "
            "Default: chosen from the data.",
        ),
    ] = None,
    degree: Annotated[int, typer.Option(metavar="N", help="The degree of the fitted polynomial.")] = 3,
    threshold: Annotated[
        float,
        typer.Option(metavar="X", help="How many standard errors a turn must stand clear of the noise."),
    ] = 5.0,
    prominence: Annotated[
        float, typer.Option(metavar="X", help="The least rise and fall around a peak, in the signal's units.")
    ] = 0.0,
    to: To = "-",
    format: Format = None,
    plot: Plot = None,
    *,
    table: TableOptions,
) -> None:
    """Find the maxima, minima and inflection points in a file.

    Each is placed between samples, where a smoothed derivative crosses zero.
    The noise is measured from the data, and turns it could explain are left out.
    """
    given: int | str | None = int(window) if window is not None and window.isdecimal() else window
    kinds = [each for listed in kind or KINDS[:2] for each in listed.split(",")]
    settings: dict[str, Any] = {"kinds": kinds, "threshold": threshold, "prominence": prominence}
    PeakDetector(smallest_window(degree) if given is None else given, degree, **settings)  # fail early
    check_output(to, format, [file])
    plots.check_plot(plot, [file, to])
    data, all_series = read_series(file, table, None, guess_x=True)
    if all(np.isfinite(series.values).sum() < smallest_window(degree) for series in all_series):
        raise UserError(f"finding peaks at degree {degree} takes at least {smallest_window(degree)} values")
    searches = [_search(series, given, degree, settings) for series in all_series]
    outputs = [
        Output(
            event.time,
            FieldEvent(event.kind, series.field, event.value, event.slope)._asdict(),
            series.block.key,
            time_style=series.block.time_style,
        )
        for series, _, events in searches
        for event in events
    ]
    outputs.sort(key=lambda output: output.time)
    if plot is not None:
        _draw(plot, data, searches, degree, "inflection" in kinds, data.dt)
    keyed = any(block.key is not None for block in data.series)
    write_results(outputs, to, format, inputs=[file], columns=["time", *["key"] * keyed, *FieldEvent._fields])


def _search(series: Series, given: int | str | None, degree: int, settings: dict[str, Any]) -> _Search:
    window = best_window(series.values, series.time, degree, **settings) if given is None else given
    detector = PeakDetector(window, degree, **settings)
    search = _Search(series, window, detector.process(series.values, series.time) + detector.flush())
    tally = ", ".join(f"{kind} {count:,}" for kind, count in Counter(e.kind for e in search.events).items())
    nothing = "nothing stands clear of the noise (see --window and --threshold)"
    log.info("%r, window %s: %s", series.title, search.window, tally or nothing)
    return search


def _draw(
    path: Path, data: Table, searches: list[_Search], degree: int, inflections: bool, dt: float | None
) -> None:
    searches = plots.first_few(searches)
    orders = (0, 1, 2) if inflections else (0, 1)
    with plots.figure(path, [2.6, *[1.3] * (len(orders) - 1)] * len(searches)) as axes:
        for index, search in enumerate(searches):
            _draw_search(axes[index * len(orders) :][: len(orders)], data, search, degree, orders)
        axes[-1].set_xlabel(plots.time_label(data, dt))


def _draw_search(axes: list[Any], data: Table, search: _Search, degree: int, orders: tuple[int, ...]) -> None:
    block, values = search.series.block, search.series.values
    fit = SavitzkyGolay(search.window, degree, deriv=orders, delay="center")
    head, tail = fit.estimates(values, block.time), fit.final_estimates()
    x = plots.time_values(block, np.concatenate([head.time, tail.time]))
    curves = np.concatenate([head.values, tail.values])
    plots.draw_samples(axes[0], plots.time_values(block), values)
    for order in orders:
        axes[order].plot(x, curves[:, order], color=plots.RESULT, linewidth=1.1)
    axes[0].set_ylabel(plots.label(plots.field_label(data, search.series.field), 32))
    axes[0].set_title(plots.label(f"{block.key or ''} window {search.window}".strip()))
    for panel, name in zip(axes[1:], ("1st derivative", "2nd derivative"), strict=False):
        panel.axhline(0, color=plots.DATA, linewidth=0.8, zorder=1)
        panel.set_ylabel(name)
    for kind, (marker, colour) in _MARKS.items():
        if events := [event for event in search.events if event.kind == kind]:
            at = plots.time_values(block, np.array([event.time for event in events]))
            style = {
                "marker": marker,
                "color": colour,
                "linestyle": "",
                "markersize": 6 if len(events) < 60 else 3,
            }
            axes[0].plot(at, [event.value for event in events], label=kind, **style)
            axes[2 if kind == "inflection" else 1].plot(at, np.zeros(len(events)), **style)
    plots.legend(axes[0])
