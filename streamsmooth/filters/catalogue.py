"""Making filters from text: specs, and the snapshots that contain them."""

import ast
import difflib
import inspect
import warnings
from functools import lru_cache
from typing import Any

from streamsmooth.filters.base import snapshots
from streamsmooth.filters.base.filter import Filter
from streamsmooth.registry import FILTERS

MAX_SPEC_LENGTH = 1_000_000
_EXAMPLE = """'savgol(31, degree=2, delay="center")'"""
_WORDS = {"true": True, "false": False, "none": None}


def from_spec(spec: str, *, dt: float | None = None) -> Filter:
    """The filter that text such as 'savgol(31, degree=2)' describes. The text is parsed, never evaluated.

    `dt` is used if the spec gives none.
    """
    if not isinstance(spec, str) or len(spec) > MAX_SPEC_LENGTH:
        raise ValueError(
            f"a filter spec is text of at most {MAX_SPEC_LENGTH:,} characters, such as {_EXAMPLE}"
        )
    return _build(_parse(spec), dt)


def restore(snapshot: bytes) -> Filter:
    """The filter that `snapshot()` saved, ready for its next sample."""
    spec, saved = snapshots.unpack(snapshot)
    restored = _design(spec, FILTERS.changes).fresh()
    restored._load(saved)
    return restored


@lru_cache(maxsize=32)
def _design(spec: str, registry_changes: int) -> Filter:
    return _build(_parse(spec), stored=True)


def _parse(spec: str) -> ast.expr:
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(spec.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ValueError(
            f"cannot read the filter {spec!r:.80}: write it like {_EXAMPLE}, with durations in quotes as in "
            """'moving("30s")'"""
        ) from None


def _suggestion(word: str, choices: list[str]) -> str:
    close = difflib.get_close_matches(word, choices, 1)
    return (f"did you mean {close[0]}? " if close else "") + f"The choices are {', '.join(choices)}"


def _build(node: ast.expr, dt: float | None = None, *, stored: bool = False) -> Filter:
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    if not isinstance(call.func, ast.Name):
        raise ValueError(f"a filter is a name with its settings, such as {_EXAMPLE}")
    name = call.func.id
    if stored and FILTERS.get(name, installed=False) is None:
        raise ValueError(
            f"this snapshot is of the filter {name!r:.40}, which is not known here: "
            "import the module that defines it first, or name it with --plugin"
        )
    _, kind, implied = FILTERS.find(name)
    signature = inspect.signature(kind)
    positional = [
        _build(item, dt, stored=stored) if name == "chain" else _literal(item) for item in call.args
    ]
    keywords = dict(implied)
    for keyword in call.keywords:
        key = keyword.arg or "**"
        if key not in signature.parameters:
            raise ValueError(
                f"{name} has no setting {key!r:.40}: {_suggestion(key, list(signature.parameters))}"
            )
        if key in keywords:
            raise ValueError(f"{name} is given {key} twice")
        keywords[key] = _literal(keyword.value)
    if dt is not None and "dt" in signature.parameters:
        keywords.setdefault("dt", dt)
    try:
        signature.bind(*positional, **keywords)
        made: Filter = kind(*positional, **keywords)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name}: {error}") from None
    return made


def _literal(node: ast.expr) -> Any:
    if isinstance(node, ast.Name):  # shells eat quotes, so delay=center is taken as meant
        return _WORDS.get(node.id.lower(), node.id)
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError, RecursionError):
        raise ValueError(
            "a filter's settings must be plain numbers, quoted text, True, False or lists"
        ) from None
