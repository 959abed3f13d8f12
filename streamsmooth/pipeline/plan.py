"""The recipe from which every sensor's channels are made."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from streamsmooth.errors import UserError
from streamsmooth.filters.base.filter import Filter
from streamsmooth.filters.catalogue import from_spec
from streamsmooth.filters.chain import Chain
from streamsmooth.pipeline.conditioning.channel import Channel, Layout
from streamsmooth.pipeline.counts import Reporter
from streamsmooth.pipeline.options import PipelineOptions
from streamsmooth.pipeline.publishing.deadband import Throttle
from streamsmooth.pipeline.rules import Rules

if TYPE_CHECKING:
    from streamsmooth.analysis.peaks import PeakDetector

MAX_SHARED_LAYOUTS = 4096

Filters = str | Filter | Iterable[str | Filter]


class Plan:
    """The filters, rules and reporter that all sensors of one pipeline share."""

    def __init__(self, filters: Filters, options: PipelineOptions, live: bool) -> None:
        self.rules = Rules(options)
        self.report = Reporter()
        self.live = live
        self.filter = _chain(filters, options.dt)
        self.detector = _detector(options)
        if self.filter is None and self.detector is None:
            raise UserError("a pipeline needs a filter, such as --filter 'savgol(31)'")
        self.suffixes: tuple[str, ...] = () if self.filter is None else tuple(self.filter.suffixes)
        self.selective = self.rules.throttled or self.rules.warmup != "show"
        self.spacing = _spacing(self.filter, options.dt, live)
        self.default_time = "their arrival time" if live else "the row number"
        if options.dt is not None or self.spacing not in (None, 1.0):
            self.default_time = f"a step of {self.spacing:g} s"
        self._layouts: dict[str, Layout] = {}

    def channel(self, name: str) -> Channel:
        layout = self._layouts.get(name)
        if layout is None:
            if len(self._layouts) >= MAX_SHARED_LAYOUTS:
                self._layouts.clear()
            layout = self._layouts[name] = Layout(name, self.suffixes, self.rules.for_field(name))
        channel = Channel(
            layout,
            None if self.filter is None else self.filter.fresh(),
            None if self.detector is None else self.detector.fresh(),
        )
        if self.rules.throttled:
            channel.throttle = Throttle()
        return channel


def _chain(filters: Filters, dt: float | None) -> Filter | None:
    given = [filters] if isinstance(filters, str | Filter) else list(filters)
    for each in given:
        if not isinstance(each, str | Filter):
            raise TypeError(f"a filter must be a spec such as 'savgol(31)' or a filter object, not {each!r}")
    stages = [from_spec(each, dt=dt) if isinstance(each, str) else each.fresh() for each in given]
    if any(stage.channels for stage in stages):
        raise UserError("a pipeline gives each field a filter of its own, so leave out channels=")
    if not stages:
        return None
    return stages[0] if len(stages) == 1 else Chain(*stages)


def _spacing(chain: Filter | None, dt: float | None, live: bool) -> float | None:
    """The seconds between readings that have no time; None if they take their arrival time."""
    if dt is not None:
        return float(dt)
    if chain is not None and chain.dt != 1.0:
        return chain.dt
    return None if live else 1.0


def _detector(options: PipelineOptions) -> "PeakDetector | None":
    if options.peaks is None:
        return None
    from streamsmooth.analysis.peaks import PeakDetector

    window = options.peaks
    return PeakDetector(
        int(window) if isinstance(window, str) and window.isdecimal() else window,
        kinds=options.peak_kinds,
        threshold=options.peak_threshold,
        prominence=options.peak_prominence,
    )
