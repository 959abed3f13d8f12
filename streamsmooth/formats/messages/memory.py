"""What earlier messages have settled, in a form that a gateway's checkpoint can save."""

from collections.abc import Mapping
from typing import Any

import msgspec

from streamsmooth.errors import UserError

_MAX_FACTS = 200_000  # as many as a pipeline keeps sensors by default; further ones are not noted
_FACT, _DECODER = "fact", "decoder"


class Memory:
    """Facts by name, and what a decoder class keeps by its own `take_changes` and `load`."""

    def __init__(self, decoder_name: str, decoder: Any) -> None:
        self._facts: dict[str, Any] = {}
        self._decoder = decoder if hasattr(decoder, "take_changes") and hasattr(decoder, "load") else None
        self._decoder_prefix = f"{_DECODER}\0{decoder_name}\0"
        self._fact_prefix = ""
        self._changes: dict[str, bytes | None] | None = None  # None while nothing is saved

    def get(self, name: str) -> Any:
        return self._facts.get(name)

    def note(self, name: str, fact: Any) -> None:
        """`fact` is anything that JSON can hold."""
        if len(self._facts) < _MAX_FACTS or name in self._facts:
            self._facts[name] = fact
            if self._changes is not None:
                self._changes[self._fact_prefix + name] = msgspec.json.encode(fact)

    def resume(self, saved: Mapping[str, bytes], senders: str) -> None:
        """Carry on from earlier changes. Facts about other `senders`, or another decoder's, are dropped."""
        self._fact_prefix, self._changes = f"{_FACT}\0{senders}\0", {}
        for name, data in saved.items():
            try:
                if name.startswith(self._fact_prefix):
                    self._facts[name.removeprefix(self._fact_prefix)] = msgspec.json.decode(data)
                elif self._decoder and name.startswith(self._decoder_prefix):
                    self._decoder.load(name.removeprefix(self._decoder_prefix), data)
                else:
                    self._changes[name] = None
            except ValueError as error:
                raise UserError(
                    f"what the decoder saved cannot be read ({error}): use another state folder"
                ) from None

    def take_changes(self) -> dict[str, bytes | None] | None:
        """Each entry that has changed since the last call, with None for one that is gone."""
        if self._changes is None:
            return None
        changes, self._changes = self._changes, {}
        if self._decoder:
            for name, data in self._decoder.take_changes().items():
                changes[self._decoder_prefix + name] = data
        return changes
