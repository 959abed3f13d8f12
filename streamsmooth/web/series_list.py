"""The table of the sensors and fields that were found."""

import itertools
import math
from collections.abc import Callable
from typing import Any

from bokeh import models

from streamsmooth.values.text import printable
from streamsmooth.web.history import History

MAX_ROWS = 500  # the search box finds the others
_ROW_PIXELS, _MOST_PIXELS = 26, 240


class SeriesList:
    """`chosen` gets a sensor and a field. `schedule` calls a function where it may read the history."""

    def __init__(
        self,
        history: History,
        chosen: Callable[[tuple[str, str]], None],
        schedule: Callable[[Callable[[], None]], object],
    ) -> None:
        self._history, self._chosen = history, chosen
        self._rows: list[tuple[str, str]] = []
        self._patches = itertools.count()
        self._selected: tuple[str, str] | None = None
        self._source = models.ColumnDataSource({"series": [], "latest": [], "count": []}, name="series")
        self._search = models.TextInput(
            name="search", placeholder="Find a sensor or field", sizing_mode="stretch_width"
        )
        right = models.StringFormatter(text_align="right")
        self._table = models.DataTable(
            name="table",
            source=self._source,
            columns=[
                models.TableColumn(field="series", title="Sensor and field", width=170),
                models.TableColumn(field="latest", title="Latest", width=80, formatter=right),
                models.TableColumn(field="count", title="Readings", width=66, formatter=right),
            ],
            autosize_mode="none",  # fitting gives each column a third, which cuts most topics short
            index_position=None,
            sortable=False,
            reorderable=False,
            row_height=_ROW_PIXELS,
            height=2 * _ROW_PIXELS,
            sizing_mode="stretch_width",
            scroll_to_selection=False,
        )
        self.widgets = [self._search, self._table]
        self._source.selected.on_change("indices", self._clicked)
        self._search.on_change("value_input", lambda attr, old, new: schedule(self.refresh))

    def refresh(self) -> None:
        """Show what the history holds. The first series that appears is chosen."""
        sensors, words = self._history.sensors, self._search.value_input.casefold().split()
        rows = [
            (name, field)
            for name in sorted(sensors)
            for field in sensors[name].fields
            if all(word in f"{name} {field}".casefold() for word in words)
        ][:MAX_ROWS]
        summaries = [sensors[name].fields[field] for name, field in rows]
        columns = {
            "series": [title_of(row) for row in rows],
            "latest": ["missing" if math.isnan(each.latest) else f"{each.latest:.6g}" for each in summaries],
            "count": [f"{each.count:,}" for each in summaries],
        }
        if rows == self._rows:  # a patch keeps the table's scroll position
            changes = {
                name: changed
                for name, column in columns.items()
                if (
                    changed := [
                        (i, text) for i, text in enumerate(column) if text != self._source.data[name][i]
                    ]
                )
            }
            if changes:
                self._source.patch(changes)
                # Bokeh paints a table again when its view changes, and a patch alone does not change that.
                self._table.view.tags = [next(self._patches)]
            return
        self._rows, self._source.data = rows, columns
        self._table.height = min(_ROW_PIXELS * (len(rows) + 1) + 4, _MOST_PIXELS)
        if self._selected is None and rows:
            self._select(rows[0])
        self._source.selected.indices = [rows.index(self._selected)] if self._selected in rows else []

    def _clicked(self, attr: str, old: Any, new: list[int]) -> None:
        if new and new[-1] < len(self._rows):
            self._select(self._rows[new[-1]])

    def _select(self, series: tuple[str, str]) -> None:
        if series != self._selected:
            self._selected = series
            self._chosen(series)


def title_of(series: tuple[str, str]) -> str:
    return " \N{MIDDLE DOT} ".join(printable(part, 120) for part in series if part)
