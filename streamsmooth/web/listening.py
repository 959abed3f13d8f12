"""The source behind the page: it is only listened to, and all that it sends goes into the history."""

import contextlib
import logging
import time
from collections.abc import Iterator, Mapping
from typing import Any

from streamsmooth.gateway.listen import listen, source_options
from streamsmooth.pipeline.field_options import with_judges
from streamsmooth.pipeline.options import PipelineOptions
from streamsmooth.values.options import options_of
from streamsmooth.values.text import printable
from streamsmooth.web.history import RECORDING_BYTES, History

logger = logging.getLogger("streamsmooth")

_NOTICES_SHOWN, _NOTICES_KEPT = 4, 1000


class Listening:
    """`settings` are those of `streamsmooth run`, by key and converted, with the source among them."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self.settings = settings
        self.pipeline_options = {
            option.field: settings[key]
            for key, option in options_of(PipelineOptions).items()
            if key in settings
        }
        for_source = settings.keys() & {option.key for option in source_options()}
        reading = {key: settings[key] for key in for_source}
        if chosen := reading.get("field"):
            reading["field"] = with_judges(chosen, PipelineOptions(**self.pipeline_options))
        self._listener = listen(settings["source"], reading)
        self.name, self._source = self._listener.name, self._listener.source
        self.history = History(live=self._source.live)
        self._notices: dict[str, int] = {}

    async def run(self) -> None:
        history = self.history
        async with contextlib.aclosing(aiter(self._listener)) as groups:  # type: ignore[type-var]
            async for items in groups:
                history.add(items, time.time())
                if history.full:
                    logger.warning("only the first %s MB of readings are shown", RECORDING_BYTES // 10**6)
                    break
        history.ended = True

    def status(self) -> str:
        history = self.history
        if history.ended:
            state = "read to the end"
        else:
            state = (
                "not connected" if not self._source.connected else "listening" if history.live else "reading"
            )
        sensors = len(history.sensors)
        return f"{printable(self.name)}: {state}" + (f", {sensors:,} sensors" if sensors > 1 else "")

    def notices(self) -> list[str]:
        """The newest warnings, and how much of the input gave no reading."""
        shown = [text for text, level in list(self._notices.items()) if level >= logging.WARNING]
        if (last := self.history.last_unusable) is not None:
            where = f" on {last.topic}" if last.topic else ""
            shown.append(
                f"{self.history.unusable.total():,} message(s) gave no reading. "
                f"The last{where}: {last.detail or last.reason}"
            )
        return [printable(text, 300) for text in shown[-_NOTICES_SHOWN:]]

    @contextlib.contextmanager
    def noticing(self) -> Iterator[None]:
        """Keep what is logged for the page, and pass each message once, though each redraw repeats it."""

        def is_new(record: logging.LogRecord) -> bool:
            text = record.getMessage()
            if text in self._notices:
                return False
            if len(self._notices) >= _NOTICES_KEPT:
                self._notices.clear()
            self._notices[text] = record.levelno
            return True

        logger.addFilter(is_new)
        try:
            yield
        finally:
            logger.removeFilter(is_new)
