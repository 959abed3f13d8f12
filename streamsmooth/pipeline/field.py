"""What the channels of one field name share, in all sensors."""

from collections.abc import Collection

from streamsmooth.pipeline.counts import Reporter
from streamsmooth.pipeline.field_names import FieldNames
from streamsmooth.pipeline.publishing.presentation import Presentation
from streamsmooth.pipeline.rules import Rules

MAX_SHARED_FIELDS = 4096


class Field:
    __slots__ = ("always_ready", "filtered", "heartbeat", "name", "presentation", "rules")

    def __init__(self, name: str, names: FieldNames, suffixes: tuple[str, ...], rules: Rules) -> None:
        self.name = name
        self.heartbeat = rules.heartbeat
        self.always_ready = rules.warmup == "show"  # so that the filter need not be asked
        self.look_up(names, suffixes)

    def look_up(self, names: FieldNames, suffixes: tuple[str, ...]) -> None:
        """Find the options that apply. That changes only if a name turns out to mean another field."""
        self.rules = names.rules(self.name)
        self.filtered = names.is_filtered(self.name)
        self.presentation = Presentation(self.name, names, suffixes, self.rules)


class Fields(dict[str, Field]):
    """The fields by name, each made when it is first asked for."""

    def __init__(self, rules: Rules, suffixes: tuple[str, ...], report: Reporter) -> None:
        self.names = FieldNames(rules.by_field, suffixes)
        self._rules, self._suffixes, self._report = rules, suffixes, report

    def __missing__(self, name: str) -> Field:
        if len(self) >= MAX_SHARED_FIELDS:
            self.clear()
        field = self[name] = Field(name, self.names, self._suffixes, self._rules)
        return field

    def meet(self, names: Collection[str]) -> None:
        """Learn of fields that came together, so that an option's name is weighed against them all."""
        if self._rules.by_field and any(name not in self for name in names):
            if guesses := self.names.meet(names):
                for field in self.values():
                    field.look_up(self.names, self._suffixes)
            for sentence in guesses:
                self._report.say_once(f"options: {sentence}")

    def apart(self, names: Collection[str]) -> "Fields":
        """What the fields would be after `meet`. These are left as they are, and nothing is said."""
        other = Fields(self._rules, self._suffixes, self._report)
        other.names = self.names.copy()
        other.names.meet(names)
        return other
