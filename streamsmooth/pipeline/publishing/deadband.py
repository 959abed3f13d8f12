"""Publishing less often than readings arrive: by deadband, by interval, or both."""

import math

import msgspec

from streamsmooth.pipeline.field_options import FieldRules

_ROUNDING = 1 - 1e-9  # 0.3 - 0.2 is a change of 0.1


class Throttle(msgspec.Struct, array_like=True, gc=False):
    """What was last published for one field, and the newest estimate that came too soon after it."""

    time: float = -math.inf
    value: float = math.nan
    pending: tuple[float, tuple[float, ...], bool] | None = None

    def wants(self, value: float, row: tuple[float, tuple[float, ...], bool], rules: FieldRules) -> bool:
        """Whether a row that begins with `value` is news. One too early is kept: it may be the last."""
        self.pending = None
        time, elapsed = row[0], row[0] - self.time
        if self.time == -math.inf or math.isfinite(value) != math.isfinite(self.value):
            return True
        change = abs(value - self.value)
        if rules.angle:
            change = min(change % rules.angle, -change % rules.angle)
        moved = change >= rules.deadband * _ROUNDING if rules.deadband else bool(rules.interval) or change > 0
        if not moved and elapsed < rules.max_interval:
            return False
        if elapsed + 2 * math.ulp(time) < rules.interval:
            self.pending = row
            return False
        return True

    def published(self, time: float, value: float) -> None:
        self.time, self.value, self.pending = time, value, None
