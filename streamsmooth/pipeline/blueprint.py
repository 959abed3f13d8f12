"""What all sensors of one pipeline share, and from which their channels are made."""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import msgspec

from streamsmooth.errors import UserError
from streamsmooth.filters.base.filter import Filter
from streamsmooth.filters.base.looking_ahead import waits_for_samples
from streamsmooth.filters.catalogue import from_spec
from streamsmooth.filters.chain import Chain
from streamsmooth.pipeline.conditioning import cleaning
from streamsmooth.pipeline.conditioning.channel import Channel
from streamsmooth.pipeline.counts import Reporter
from streamsmooth.pipeline.field import Fields
from streamsmooth.pipeline.options import PipelineOptions
from streamsmooth.pipeline.publishing import presentation
from streamsmooth.pipeline.publishing.deadband import Throttle
from streamsmooth.pipeline.rules import Rules
from streamsmooth.values.warning_limiter import logger

if TYPE_CHECKING:
    from streamsmooth.analysis.peaks import PeakDetector

Filters = str | Filter | Iterable[str | Filter]

# The options whose rules have a block form. Any other that is set sends a block through row by row.
_TIME_BLOCK_OPTIONS = {"dt", "max_gap", "repeats", "retained", "silence", "timeout", "timezone"}
_LIMITS = {"max_sensors", "max_fields", "max_idle"}
BLOCK_OPTIONS = cleaning.BLOCK_OPTIONS | presentation.BLOCK_OPTIONS | _TIME_BLOCK_OPTIONS | _LIMITS

# What the filters' samples depend on.
_IN_FINGERPRINT = ("invalid", "scale", "offset", "valid_range", "require", "weights", "angle", "counter")


class Blueprint:
    def __init__(self, filters: Filters, options: PipelineOptions, live: bool) -> None:
        self.rules = rules = Rules(options)
        self.report = Reporter()
        self.live = live
        self.filter = chain_of(filters, rules.dt)
        self.detector = _detector(options)
        if self.filter is None and self.detector is None:
            raise UserError("a pipeline needs a filter, such as --filter 'savgol(31)'")
        self.suffixes: tuple[str, ...] = () if self.filter is None else tuple(self.filter.suffixes)
        self.nothing = (math.nan,) * len(self.suffixes)  # the estimates of a field that is lost
        self.fields = Fields(rules, self.suffixes, self.report)
        self.cleans = not cleaning.OPTIONS.isdisjoint(rules.by_field)
        self.counts_up = "counter" in rules.by_field
        self.takes_blocks = rules.in_force <= BLOCK_OPTIONS
        self.publishes_all = rules.warmup == "show" and not rules.throttled and rules.instants is None
        # Each reading's estimates describe its own time, and nothing else comes out.
        self.is_prompt = self.publishes_all and self.detector is None and not getattr(self.filter, "delay", 0)
        self.spacing = _spacing(self.filter, rules.dt, live)
        self.default_time = "their arrival time" if live else "the row number"
        if rules.dt is not None or self.spacing not in (None, 1.0):
            self.default_time = f"a step of {self.spacing:g} s"
        # How long after an instant its estimate can be read; None if that takes further samples.
        self.wait = (
            None if self.filter is None or waits_for_samples(self.filter) else float(self.filter.delay)
        )
        if self.detector is None:
            warn_of_idle_rate(rules, self.suffixes, "add deriv=1 or deriv=(0, 1)")

    def channel(self, name: str) -> Channel:
        return Channel(
            self.fields[name],
            None if self.filter is None else self.filter.fresh(),
            None if self.detector is None else self.detector.fresh(),
            Throttle() if self.rules.throttled else None,
        )

    def fingerprint(self) -> str:
        by_field = self.rules.by_field
        tables = {option: by_field[option] for option in _IN_FINGERPRINT if option in by_field}
        named = {name for table in tables.values() for name in table}
        settings = {
            "filter": None if self.filter is None else self.filter.spec,
            "dt": self.rules.dt,
            "rename": {new: old for new, old in self.fields.names.old_names.items() if new in named},
            **tables,
        }
        chosen = {name: value for name, value in settings.items() if value}
        return msgspec.json.encode(chosen, order="sorted").decode()


def chain_of(filters: Filters, dt: float | None) -> Filter | None:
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


def warn_of_idle_rate(rules: Rules, suffixes: Sequence[str], remedy: str) -> None:
    if "rate_per" in rules.by_field and not any(suffix.startswith("_d") for suffix in suffixes):
        logger.warning("rate_per has no effect, since the filter gives no rate: %s", remedy)


def _spacing(chain: Filter | None, dt: float | None, live: bool) -> float | None:
    """The seconds between readings that have no time; None if they take their arrival time."""
    if dt is not None:
        return dt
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
