"""The widgets that choose the filter."""

import math
from collections.abc import Callable
from typing import Any

from bokeh import models

from streamsmooth.filters.catalogue import from_spec
from streamsmooth.web.design import Design, methods

_FEWEST_SAMPLES, _MOST_SAMPLES = 3, 10_000  # the slider's ends; any other window can be typed
_DEGREES = 6
_WIDTH_TITLES = {"window": "Window (31 or 30s)", "bandwidth": "Bandwidth (2s)", "tau": "Time constant (2s)"}
_WIDE = {"sizing_mode": "stretch_width"}


class Controls:
    """`chosen` gets each design that makes a filter, and `refused` the reason why one does not."""

    def __init__(
        self, design: Design, chosen: Callable[[Design], None], refused: Callable[[str], None]
    ) -> None:
        self._design, self._chosen, self._refused = design, chosen, refused
        self._spacing, self._showing = 1.0, False
        self._method = models.Select(name="method", title="Method", options=methods(), **_WIDE)
        self._degree = models.Select(
            name="degree", title="Degree", options=[str(n) for n in range(_DEGREES)], **_WIDE
        )
        self._width = models.TextInput(name="window", **_WIDE)
        self._delay = models.TextInput(name="delay", title="Delay (5, 2s or center)", **_WIDE)
        slider = {"show_value": False, "title": None, "step": 0.02, "value": 1, **_WIDE}
        self._width_slider = models.Slider(
            name="window_slider", start=math.log10(_FEWEST_SAMPLES), end=math.log10(_MOST_SAMPLES), **slider
        )
        self._delay_slider = models.Slider(name="delay_slider", start=0, end=1, **slider)
        self._robust = models.Checkbox(name="robust", label="Robust: ignore spikes")
        self._spec = models.TextInput(name="spec", title="Filter, as a spec", **_WIDE)
        self.widgets = [
            *(self._method, self._degree, self._width, self._delay),
            *(self._width_slider, self._delay_slider, self._robust, self._spec),
        ]
        edits: dict[Any, Callable[[Design, Any], Design]] = {
            self._method: lambda design, name: design.with_method(name, self._spacing),
            self._degree: lambda design, text: design.changed(degree=int(text)),
            self._width: lambda design, text: design.changed(**{design.width_name or "": _typed(text)}),
            self._delay: lambda design, text: design.changed(delay=_typed(text)),
            self._width_slider: self._resized,
            self._delay_slider: lambda design, share: design.with_delay_share(share, self._spacing),
            self._robust: Design.with_robust,
            self._spec: lambda design, text: Design.of(text),
        }
        for widget, edit in edits.items():
            widget.on_change("active" if widget is self._robust else "value", self._listener(widget, edit))
        self.show(design)

    def _resized(self, design: Design, exponent: float) -> Design:
        """The delay keeps its share of the window, so that it never falls outside."""
        share, resized = design.delay_share(self._spacing), design.with_samples(10**exponent, self._spacing)
        return resized.with_delay_share(share, self._spacing) if share else resized

    def _listener(
        self, widget: Any, edit: Callable[[Design, Any], Design]
    ) -> Callable[[str, Any, Any], None]:
        def changed(attr: str, old: Any, new: Any) -> None:
            if self._showing:
                return
            try:
                design = edit(self._design, new)
                from_spec(design.spec)
            except ValueError as error:
                self._refused(str(error))
                return
            self.show(design, held=widget)
            self._chosen(design)

        return changed

    def follow(self, spacing: float) -> None:
        if spacing != self._spacing:
            self._spacing = spacing
            self.show(self._design, sliders_only=True)

    def show(self, design: Design, held: Any = None, *, sliders_only: bool = False) -> None:
        """`held` is the widget that the person is moving, and is left where it is."""
        self._design, self._showing, spacing = design, True, self._spacing
        try:
            positions = {
                self._width_slider: math.log10(
                    min(max(design.samples(spacing), _FEWEST_SAMPLES), _MOST_SAMPLES)
                ),
                self._delay_slider: design.delay_share(spacing),
            }
            for slider in positions.keys() - {held}:
                slider.value = positions[slider]
            if not sliders_only:
                self._show_settings(design)
        finally:
            self._showing = False

    def _show_settings(self, design: Design) -> None:
        width, degree = design.width_name, _text(design.get("degree"))
        for select, value in ((self._method, design.method), (self._degree, degree)):
            options = [option for option in select.options if option]
            select.update(options=options if value in options else [*options, value], value=value)
        self._width.update(title=_WIDTH_TITLES[width or "window"], value=_text(design.get(width or "")))
        self._delay.value = _text(design.get("delay"))
        self._robust.active, self._spec.value = design.robust, design.spec
        self._degree.disabled = not design.takes("degree")
        self._width.disabled = self._width_slider.disabled = width is None
        self._delay.disabled = self._delay_slider.disabled = not design.takes("delay")


def _text(setting: Any) -> str:
    return "" if setting is None else str(setting)


def _typed(text: str) -> int | float | str | None:
    text = text.strip().strip("\"'")
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            continue
    return text or None
