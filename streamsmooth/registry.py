"""What is plugged in: filters, sources, sinks and payload decoders, each under its name.

A built-in one is declared like anyone's, with `@register(...)` on one line of its own file. Those lines are
read as text, so that a module is imported only when one of its names is wanted.
"""

import ast
import importlib
import importlib.util
import os
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from streamsmooth.errors import UserError
from streamsmooth.values.text import with_choices

Item = TypeVar("Item")

ENTRY_POINT_GROUP = "streamsmooth.plugins"
FILE_PLUGIN_PREFIX = "streamsmooth_plugin_"  # so that a file called json.py does not hide a module
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_+.-]{0,63}")
_DECLARATION = re.compile(rb"^@(register\(.*\))", re.MULTILINE)


class Entry(NamedTuple):
    """What a word stands for."""

    name: str  # the main one, if the word is an alias
    item: Any
    settings: Mapping[str, Any]  # keywords that the word implies


class Registry:
    """The names of one kind of thing. A base class points to its registry with `_registry`."""

    def __init__(self, kind: str, folder: str) -> None:
        self.kind, self._folder = kind, folder
        self._entries: dict[str, Entry] = {}
        self.changes = 0  # lets a cache notice that a name was defined again

    def __reduce__(self) -> str:
        return f"{self.kind.split()[-1].upper()}S"  # its name in this module

    def get(self, word: str, *, installed: bool = True) -> Entry | None:
        """Pass installed=False for a word from stored or received data, which must not load a plug-in."""
        if word not in self._entries:
            for module, _ in _built_in(self._folder).get(word, ()):
                importlib.import_module(module)
        if word not in self._entries and installed:
            load_installed_plugins()
        return self._entries.get(word)

    def find(self, word: str) -> Entry:
        """Like `get`, but an unknown word is an error that lists the known ones."""
        entry = self.get(word)
        if entry is None:
            raise UserError(f"there is no {self.kind} {word!r:.40}{with_choices(word, self.names())}")
        return entry

    def names(self) -> list[str]:
        """Every word, aliases included. This imports all the built-in ones."""
        for word in _built_in(self._folder):
            self.get(word, installed=False)
        return sorted(self._entries)

    def main_name(self, word: str) -> str:
        """The name for which `word` is another spelling, or else `word`. Nothing is imported."""
        if entry := self._entries.get(word):
            return word if entry.settings else entry.name
        return next((name for _, name in _built_in(self._folder).get(word, ())), word)

    def add(self, item: Any, name: str, words: Mapping[str, Mapping[str, Any]]) -> None:
        for word in words:
            taken = self._entries.get(word) if is_built_in(item) else self.get(word, installed=False)
            # The same definition may run again, as a notebook's cell does.
            if taken is not None and _place(taken.item) != _place(item):
                raise UserError(
                    f"the {self.kind} name {word!r} is taken by {_place(taken.item)}, "
                    f"so {_place(item)} needs another"
                )
        if take_name := getattr(item, "_take_name", None):
            take_name(name)
        self._entries |= {word: Entry(name, item, settings) for word, settings in words.items()}
        self.changes += 1


FILTERS = Registry("filter", "filters")
SOURCES = Registry("source", "connectors")
SINKS = Registry("sink", "connectors")
DECODERS = Registry("payload decoder", "formats")


def register(name: str, /, *aliases: str, **presets: Mapping[str, Any]) -> Callable[[Item], Item]:
    """A decorator that makes a filter, source, sink or payload decoder known by `name`.

    That is a filter's name in specs, a connector's URL scheme, or a decoder's format. `aliases` are other
    spellings of it. Each keyword is a further name that implies settings, as in rloess={"robust": True}.
    """
    for word in (name, *aliases, *presets):
        if not isinstance(word, str) or not _NAME.fullmatch(word):
            raise UserError(
                f'register needs a name of letters and digits, as in @ss.register("clip"); got {word!r:.60}'
            )

    def enter(item: Item) -> Item:
        _registry_for(item).add(item, name, {name: {}, **{alias: {} for alias in aliases}, **presets})
        return item

    return enter


def is_built_in(item: Any) -> bool:
    return str(getattr(item, "__module__", "")).startswith("streamsmooth.")


def origin(item: Any) -> str:
    """What `load_plugins` needs in order to define `item` in another process."""
    module = str(item.__module__)
    path = getattr(sys.modules.get(module), "__file__", None)
    return str(path) if path and module.startswith(FILE_PLUGIN_PREFIX) else module


def load_plugins(plugins: Iterable[str | os.PathLike[str]], folder: Path | None = None) -> None:
    """Import each module name or Python file, once. A relative path starts at `folder`, if given."""
    for plugin in (os.fspath(each) for each in plugins):
        if plugin.endswith(".py") or os.sep in plugin or "/" in plugin:
            _load(plugin, _import_file, Path(folder or "", Path(plugin).expanduser()).resolve())
        else:
            _load(plugin, _import_module, plugin)


@cache
def load_installed_plugins() -> None:
    """Import what installed packages list in the entry-point group. Looking up an unknown name does this."""
    from importlib.metadata import entry_points

    for point in entry_points(group=ENTRY_POINT_GROUP):
        _load(f"{point.name} ({point.value})", point.load)


def _load(plugin: str, load: Callable[..., object], *arguments: Any) -> None:
    try:
        load(*arguments)
    except Exception as error:
        reason = str(error) if isinstance(error, UserError) else f"{type(error).__name__}: {error}"
        raise UserError(f"cannot load the plug-in {plugin}: {reason}") from error


def _import_module(name: str) -> None:
    try:
        importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
        raise UserError(f"no such module is installed. For a file, give its path, as in {name}.py") from None


def _import_file(path: Path) -> None:
    if not path.is_file() or path.suffix != ".py":
        raise UserError(f"there is no Python file {path}")
    if any(
        getattr(module, "__dict__", {}).get("__file__") == str(path) for module in [*sys.modules.values()]
    ):
        return
    name = FILE_PLUGIN_PREFIX + re.sub(r"\W", "_", path.stem)
    while name in sys.modules:  # a file of that name in another folder
        name += "_"
    spec: Any = importlib.util.spec_from_file_location(name, path)
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise


def _registry_for(item: Any) -> Registry:
    registry = getattr(item, "_registry", None)
    if isinstance(item, type) and isinstance(registry, Registry):
        return registry
    if hasattr(item, "decode") if isinstance(item, type) else callable(item):
        return DECODERS
    raise TypeError(f"register takes a subclass of Filter, Source or Sink, or a decoder; got {item!r:.60}")


def _place(item: Any) -> str:
    return f"{getattr(item, '__module__', '')}.{getattr(item, '__qualname__', repr(item))}"


@cache
def _built_in(folder: str) -> dict[str, list[tuple[str, str]]]:
    """For each word declared in a folder of this package: the modules, and the word's main spelling."""
    root, found = Path(__file__).parent, dict[str, list[tuple[str, str]]]()
    for path in sorted((root / folder).rglob("*.py")):
        module = ".".join((root.name, *path.relative_to(root).with_suffix("").parts))
        for line in _DECLARATION.findall(path.read_bytes()):
            call: Any = ast.parse(line, mode="eval").body
            words = [ast.literal_eval(word) for word in call.args]
            spellings = dict.fromkeys(words, words[0]) | {each.arg: each.arg for each in call.keywords}
            for word, main in spellings.items():
                found.setdefault(word, []).append((module.removesuffix(".__init__"), main))
    return found
