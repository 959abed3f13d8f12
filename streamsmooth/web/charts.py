"""The two plots, value above rate, on one time axis."""

from collections.abc import Callable
from typing import Any

import numpy as np
from bokeh import events, models
from bokeh.models.text import PlainText

from streamsmooth.records import SECONDS, TimeStyle
from streamsmooth.values.arrays import Floats
from streamsmooth.values.durations import unit_name
from streamsmooth.values.text import printable
from streamsmooth.web.scene import Frame

RAW, CURRENT, PINNED = "#8b95a1", "#0b5cad", "#c2410c"
_MARGIN = 0.06  # of the height, above and below the data
_ROUNDING = 1e-11  # a curve that varies by less than this share of its size is drawn flat
_FEW_DOTS = 300
_NO_POINTS = (np.empty(0), np.empty(0))


class Charts:
    """`zoomed` is called with the first and last time in view, in seconds."""

    def __init__(self, zoomed: Callable[[tuple[float, float]], None]) -> None:
        self._zoomed = zoomed
        self._style = SECONDS
        self._time = models.Range1d(0, 1)
        self._shown_span: tuple[float, float] | None = None
        self._sources = {
            name: models.ColumnDataSource({"x": np.empty(0), "y": np.empty(0)}, name=name)
            for name in ("raw", "value", "rate", "pinned_value", "pinned_rate")
        }
        self._dots = models.Scatter(x="x", y="y", size=3, line_color=None, fill_color=RAW, fill_alpha=0.7)
        self.value, self.rate = self._plot("value_plot", 340), self._plot("rate_plot", 230)
        self.value.add_glyph(self._sources["raw"], self._dots)
        for plot, name in ((self.value, "value"), (self.rate, "rate")):
            for source, colour in ((f"pinned_{name}", PINNED), (name, CURRENT)):
                plot.add_glyph(
                    self._sources[source], models.Line(x="x", y="y", line_color=colour, line_width=2)
                )
        # In one column, the two frames line up however wide their labels are.
        self.plots = models.Column(
            children=[self.value, self.rate], name="plots", sizing_mode="stretch_width"
        )
        self._no_rate = models.Label(
            x=12, y=12, x_units="screen", y_units="screen", text_font_size="13px", text_color="#57606a"
        )
        self.rate.add_layout(self._no_rate)

    def _plot(self, name: str, height: int) -> Any:
        wheel = models.WheelZoomTool(dimensions="width", maintain_focus=False)
        box = models.BoxZoomTool(dimensions="width")
        plot = models.Plot(
            name=name,
            x_range=self._time,
            y_range=models.Range1d(0, 1),
            height=height,
            sizing_mode="stretch_width",
            min_border_left=72,
            min_border_right=24,
            toolbar_location=None,
        )
        plot.add_tools(box, wheel)
        plot.toolbar.update(active_scroll=wheel, active_drag=box)
        label = {
            "axis_label_text_font_style": "normal",
            "axis_line_color": RAW,
            "minor_tick_line_color": None,
        }
        dates = models.DatetimeAxis(visible=False, **label)
        dates.ticker.desired_num_ticks = 5
        dates.formatter.update(hours="%H:%M", minutes="%H:%M", minsec="%H:%M:%S", seconds="%H:%M:%S")
        dates.formatter.update(days="%b %d", months="%b %Y", milliseconds="%S.%3Ns", microseconds="%S.%fs")
        dates.formatter.update(context="%Y-%m-%d", context_which="start")
        for axis, side in ((models.LinearAxis(**label), "left"), (models.LinearAxis(**label), "below")):
            plot.add_layout(axis, side)
        plot.add_layout(dates, "below")
        plot.add_layout(models.Grid(dimension=1, axis=plot.left[0], grid_line_color="#e8eaed"))
        plot.on_event(events.RangesUpdate, self._moved)
        return plot

    def draw(self, frame: Frame, field: str, per: str, *, follow: bool) -> None:
        """`follow` moves the time axis to the frame's span."""
        self._style = frame.style
        for name, source in self._sources.items():
            times, values = frame.points.get(name, _NO_POINTS)
            source.data = {"x": self._on_axis(times), "y": values}
        self._dots.size = 5 if len(frame.points["raw"][0]) < _FEW_DOTS else 3
        if follow:
            start, end = self._on_axis(np.array(frame.span)).tolist()
            self._time.update(start=start, end=end)
            self._shown_span = start, end
        rates = [frame.points.get(name, _NO_POINTS) for name in ("rate", "pinned_rate")]
        levels = [frame.points.get(name, _NO_POINTS)[1] for name in ("raw", "value", "pinned_value")]
        _fit(self.value.y_range, levels)
        settled = [y[t >= frame.settled] for t, y in rates]
        _fit(self.rate.y_range, settled if any(map(len, settled)) else [y for _, y in rates])
        has_rate = len(rates[0][0]) or not len(frame.points["value"][0])
        self._no_rate.text = "" if has_rate else "This filter gives no rate."
        unit, rate_unit = frame.units
        name = printable(field, 36)
        _label(self.value.left[0], f"{name} ({printable(unit, 16)})" if unit and unit not in name else name)
        _label(self.rate.left[0], f"rate ({printable(rate_unit, 20) or 'per ' + per})")
        for plot in (self.value, self.rate):
            numbers, dates = plot.below
            numbers.visible, dates.visible = not frame.style.iso, frame.style.iso
        for axis in self.rate.below:
            _label(axis, _time_label(frame.style))

    def _on_axis(self, times: Floats) -> Floats:
        style = self._style
        return (times + (style.utc_offset or 0)) * 1000 if style.iso else times * style.per_second

    def _moved(self, event: Any) -> None:
        if (event.x0, event.x1) != self._shown_span:
            zero, one = self._on_axis(np.array([0.0, 1.0])).tolist()
            self._zoomed(((event.x0 - zero) / (one - zero), (event.x1 - zero) / (one - zero)))


def _time_label(style: TimeStyle) -> str:
    if not style.iso:
        return f"time ({unit_name(style.per_second)})"
    if style.utc_offset is None:
        return "time"
    hours, minutes = divmod(abs(style.utc_offset) // 60, 60)
    return (
        f"time (UTC{'-' if style.utc_offset < 0 else '+'}{hours:02}:{minutes:02})"
        if style.utc_offset
        else "time (UTC)"
    )


def _label(axis: Any, text: str) -> None:
    """As plain text, or Bokeh would typeset a name that has dollar signs in it."""
    if getattr(axis.axis_label, "text", None) != text:
        axis.axis_label = PlainText(text=text)


def _fit(axis_range: Any, parts: list[Floats]) -> None:
    values = np.concatenate(parts)
    values = values[np.isfinite(values)]
    if len(values):
        low, high = float(values.min()), float(values.max())
        flat = high - low <= _ROUNDING * abs(high)
        margin = _MARGIN * (abs(high) if flat else high - low) or 1.0
        axis_range.update(start=low - margin, end=high + margin)
