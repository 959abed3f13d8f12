"""The times in messages, each read in the light of its own sensor's earlier ones."""

from collections.abc import Callable

from streamsmooth.errors import UserError
from streamsmooth.formats.messages.options import PayloadOptions
from streamsmooth.values.time_reader import Time, TimeReader
from streamsmooth.values.times import PER_SECOND, SPREADSHEET, time_zone

_MAX_SENSORS = 200_000  # as many as a pipeline keeps by default; beyond it, all start afresh


class SensorTimes:
    """Keeps a reader only for the sensors that need one: most write times that mean the same anywhere."""

    def __init__(self, options: PayloadOptions, say: Callable[[str], None]) -> None:
        if options.time_unit not in (None, SPREADSHEET, *PER_SECOND):
            raise UserError(f"time_unit is s, ms, us, ns, min, h, d or excel, not {options.time_unit!r}")
        self._zone = None if options.timezone is None else time_zone(options.timezone)
        self._options = options
        self._say = say
        self._readers: dict[str | None, TimeReader] = {}
        self._blank = self._new_reader()

    def read(self, value: object, key: str | None, name: str = "", unit: str | None = None) -> Time:
        """`unit` is what the field's `name` states."""
        reader = self._readers.get(key) or self._blank
        try:
            return reader.read(value, self._options.time_unit or unit, name)
        finally:
            if reader.has_memory and reader is self._blank:
                if len(self._readers) >= _MAX_SENSORS:
                    self._readers.clear()
                self._readers[key], self._blank = reader, self._new_reader()

    def _new_reader(self) -> TimeReader:
        return TimeReader(self._zone, self._options.date_order, say=self._say)
