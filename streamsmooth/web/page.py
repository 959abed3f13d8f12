"""One open page: it turns what the person does into a wish, and draws the scene that answers it."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import resources
from typing import Any

from bokeh import models
from bokeh.core.templates import get_env
from bokeh.document import Document

from streamsmooth.values.text import printable
from streamsmooth.web import facts
from streamsmooth.web.charts import CURRENT, PINNED, Charts
from streamsmooth.web.controls import Controls
from streamsmooth.web.design import Design
from streamsmooth.web.listening import Listening
from streamsmooth.web.scene import Frame, Scene, Wish
from streamsmooth.web.series_list import SeriesList, title_of
from streamsmooth.web.takeaway import Takeaway, takeaway

_FRAME_SECONDS, _LIST_SECONDS = 0.25, 1.0
_FIGURES = ("lag", "noise_gain", "overshoot")
_FAINT = {"color": "#57606a", "font-size": "12px"}
_CODE = {
    "font-family": "ui-monospace, monospace",
    "font-size": "12px",
    "user-select": "all",
    "background": "#f6f8fa",
    "padding": "6px 8px",
    "border-radius": "4px",
}
_STYLES = {
    "status": _FAINT,
    "notices": {**_FAINT, "color": "#9a6700"},
    "heading": {"font-weight": "600", "font-size": "14px"},
    "legend_current": {"color": CURRENT},
    "legend_pinned": {"color": PINNED},
    "problem": {"color": "#cf222e"},
    "tuning": _FAINT,
    "remark": _FAINT,
    **{f"{name}_{i}": {"color": colour} for name in _FIGURES for i, colour in enumerate((CURRENT, PINNED))},
    **dict.fromkeys(Takeaway._fields, _CODE),
}
_PERIODS = {"s": "Rate per second", "min": "Rate per minute", "h": "Rate per hour", "d": "Rate per day"}
_WIDE: dict[str, Any] = {"sizing_mode": "stretch_width"}
_PIN, _UNPIN = "Pin this filter to compare", "Remove the pinned filter"


class Page:
    """From 3.10 on, Bokeh builds a page and calls its widgets' callbacks in other threads than `loop`'s.

    The history grows in that one, so only `run` and the changes given to `_schedule` may read it.
    """

    def __init__(
        self, document: Document, listening: Listening, design: Design, loop: asyncio.AbstractEventLoop
    ) -> None:
        self._document, self._listening = document, listening
        self._scene = Scene(listening.history, listening.pipeline_options)
        self._wish = Wish(design)
        self._failed: Wish | None = None
        self._to_tune: int | None = None  # the derivative
        self._woken = asyncio.Event()
        self._wake = partial(loop.call_soon_threadsafe, self._woken.set)
        self._texts = {name: _text_box(name, style) for name, style in _STYLES.items()}
        self._charts = Charts(lambda span: self._ask(span=span))
        self._controls = Controls(design, self._choose, partial(self._say, "problem"))
        self._list = SeriesList(
            listening.history, lambda series: self._ask(series=series, span=None), self._schedule
        )
        given = [per for per in listening.settings.get("rate_per", ()) if per in _PERIODS]
        self._rate_per = models.Select(
            name="rate_per", options=list(_PERIODS.items()), value=given[-1] if given else "s", **_WIDE
        )
        self._rate_per.on_change("value", lambda attr, old, per: self._ask(rate_per=per))
        self._show_all = _button("show_all", "Show everything", lambda: self._ask(span=None))
        self._pin = _button("pin", _PIN, self._toggle_pin)
        self._tune_buttons = [
            _button(f"tune_{name}", f"Tune for the {name}", partial(self._ask_tune, deriv))
            for deriv, name in enumerate(("value", "rate"))
        ]
        document.title = f"streamsmooth: {printable(listening.name, 80)}"
        document.template = get_env().from_string(
            resources.files(__package__).joinpath("page.html").read_text()
        )
        for root in (
            *(*self._texts.values(), *self._controls.widgets, *self._list.widgets),
            *(self._charts.plots, self._rate_per, self._show_all, self._pin, *self._tune_buttons),
        ):
            document.add_root(root)

    async def run(self) -> None:
        """Keep the page up to date, until cancelled."""
        listed = -math.inf
        while True:
            self._woken.clear()
            if time.monotonic() > listed + _LIST_SECONDS or self._wish.series is None:
                listed = time.monotonic()
                await self._on_document(self._show_source)
            if self._wish.series is not None and self._wish != self._failed:
                await self._redraw(self._wish)
                if self._to_tune is not None:
                    await self._tune(self._to_tune)
            if self._wish == self._failed or not self._scene.behind:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_FRAME_SECONDS):
                        await self._woken.wait()

    async def _redraw(self, wish: Wish) -> None:
        try:
            self._scene.prepare(wish, time.time())
            frame = await asyncio.to_thread(self._scene.frame)
        except Exception as error:  # a user's filter may raise anything, and the page must outlive it
            self._failed = wish
            self._scene.forget()
            await self._on_document(partial(self._say, "problem", str(error) or repr(error)))
        else:
            if frame is not None:
                await self._on_document(partial(self._draw, frame, wish))

    async def _tune(self, deriv: int) -> None:
        design = self._wish.design
        try:
            design, verdict = await asyncio.to_thread(facts.tuned, design, *self._scene.readings(), deriv)
        except Exception as error:  # or the page would stop, with its buttons disabled
            verdict = f"These readings cannot be tuned: {error}"

        def show() -> None:
            self._to_tune = None
            self._controls.show(design)
            self._choose(design)
            self._say("tuning", verdict)
            for button in self._tune_buttons:
                button.disabled = False

        await self._on_document(show)

    async def _on_document(self, change: Callable[[], None]) -> None:
        await self._schedule(change).wait()

    def _schedule(self, change: Callable[[], None]) -> asyncio.Event:
        """Make a change while holding the document's lock, and send it to the browser in one piece."""
        done = asyncio.Event()

        async def locked() -> None:  # as a coroutine, it runs in the loop's thread
            self._document.hold("combine")
            try:
                change()
            finally:
                self._document.unhold()
                done.set()

        self._document.add_next_tick_callback(locked)
        return done

    def _draw(self, frame: Frame, wish: Wish) -> None:
        assert wish.series is not None
        self._charts.draw(
            frame, wish.series[1], self._rate_per.value, follow=wish.span is None and self._wish.span is None
        )
        self._controls.follow(frame.spacing)
        self._say("heading", title_of(wish.series) + " (still filtering)" * frame.busy)
        self._say("legend_current", f"\N{EM DASH} {printable(wish.design.spec)}")
        self._say(
            "legend_pinned", f"\N{EM DASH} {printable(wish.pinned.spec)}, pinned" if wish.pinned else ""
        )
        for name in _FIGURES:
            for i in (0, 1):
                self._say(f"{name}_{i}", getattr(frame.facts[i], name) if i < len(frame.facts) else "")
        self._say("remark", frame.facts[0].remark)
        for name, text in takeaway(self._listening, wish)._asdict().items():
            self._say(name, text)

    def _show_source(self) -> None:
        self._list.refresh()
        self._say("status", self._listening.status())
        self._say("notices", "\n".join(self._listening.notices()))
        if self._wish.series is None:
            self._say("heading", "No readings" if self._listening.history.ended else "Waiting for a reading")

    def _say(self, name: str, text: str) -> None:
        self._texts[name].update(text=text, visible=bool(text))

    def _ask(self, **changes: Any) -> None:
        if self._wish == self._failed:  # the message returns if the new wish fails too
            self._say("problem", "")
        self._wish = replace(self._wish, **changes)
        self._show_all.disabled = self._wish.span is None
        self._wake()

    def _choose(self, design: Design) -> None:
        self._say("problem", "")
        self._say("tuning", "")
        self._ask(design=design)

    def _toggle_pin(self) -> None:
        self._ask(pinned=None if self._wish.pinned else self._wish.design)
        self._pin.label = _UNPIN if self._wish.pinned else _PIN

    def _ask_tune(self, deriv: int) -> None:
        if self._wish.series is None or self._wish == self._failed:
            return
        self._to_tune = deriv
        for button in self._tune_buttons:
            button.disabled = True
        self._say("tuning", "Looking for the best filter for the readings in view, with at most this delay.")
        self._wake()


def _text_box(name: str, style: dict[str, str]) -> Any:
    """Names from messages pass through these, so neither HTML nor TeX is rendered."""
    styles = {"white-space": "pre-wrap", "overflow-wrap": "anywhere", **style}
    plain = {"render_as_text": True, "disable_math": True}
    return models.Div(name=name, visible=False, styles=styles, margin=(2, 5), **_WIDE, **plain)


def _button(name: str, label: str, clicked: Callable[[], None]) -> Any:
    button = models.Button(name=name, label=label, **_WIDE)
    button.on_click(clicked)
    return button
