"""The pauses between attempts to reach something that is away."""

import asyncio
import random

_LEAST_SHARE = 0.8  # pauses vary, so that clients which lost one server do not all return at once


class Backoff:
    """Pauses that double from `first` to `longest` seconds."""

    def __init__(self, first: float, longest: float) -> None:
        self._first, self._longest = first, longest
        self.delay = first

    def reset(self) -> None:
        self.delay = self._first

    async def pause(self) -> None:
        await asyncio.sleep(self.delay * random.uniform(_LEAST_SHARE, 1.0))
        self.delay = min(2 * self.delay, self._longest)
