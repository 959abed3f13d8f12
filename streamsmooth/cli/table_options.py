"""The arguments and options that every command reading a table shares."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

import typer

from streamsmooth.formats.table.options import HELP, DateOrder, Decimal, TableOptions, TimeUnit

File = Annotated[
    str, typer.Argument(metavar="FILE", help="A CSV-like table or JSON Lines; - is standard input.")
]
To = Annotated[
    str, typer.Option("--to", metavar="FILE", show_default=False, help="Write here, not to standard output.")
]
Format = Annotated[
    Literal["csv", "jsonl", "influx"] | None,
    typer.Option("--format", help="The output's format. Default: by the extension of --to, else csv."),
]
Plot = Annotated[
    Path | None, typer.Option("--plot", metavar="OUT.png", help="Also draw a picture: .png, .svg or .pdf.")
]

Weights = Annotated[
    str | None, typer.Option("--weights", metavar="NAME", help="A column of weights, such as 1 / variance.")
]

_COLUMNS, _READING = "Columns", "Reading the file (only where it cannot be worked out)"
_OPTIONS: dict[str, tuple[Any, str, str | None, str]] = {
    "fields": (list[str], "--field", "NAME", _COLUMNS),
    "time": (str, "--time", "NAME", _COLUMNS),
    "keys": (list[str], "--key", "NAME", _COLUMNS),
    "dt": (float, "--dt", "SECONDS", _COLUMNS),
    "time_unit": (TimeUnit, "--time-unit", "UNIT", _READING),
    "timezone": (str, "--timezone", "ZONE", _READING),
    "date_order": (DateOrder, "--date-order", "ORDER", _READING),
    "decimal": (Decimal, "--decimal", "MARK", _READING),
    "delimiter": (str, "--delimiter", "CHAR", _READING),
    "encoding": (str, "--encoding", "NAME", _READING),
    "header_line": (int, "--header-line", "N", _READING),
}


def _choices(kind: Any) -> str:
    return f" One of {', '.join(get_args(kind))}." if get_origin(kind) is Literal else ""


def reads_table(command: Callable[..., None]) -> Callable[..., None]:
    """Turn a command's keyword parameter `table: TableOptions` into --field, --time and the other flags."""
    own = [parameter for name, parameter in inspect.signature(command).parameters.items() if name != "table"]
    shared = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[
                kind | None,
                typer.Option(flag, metavar=metavar, help=HELP[name] + _choices(kind), rich_help_panel=panel),
            ],
        )
        for name, (kind, flag, metavar, panel) in _OPTIONS.items()
    ]

    @functools.wraps(command)
    def with_flags(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in _OPTIONS}
        given["fields"], given["keys"] = tuple(given["fields"] or ()), tuple(given["keys"] or ())
        command(**arguments, table=TableOptions(**given))

    with_flags.__signature__ = inspect.Signature(own + shared)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in own + shared}
    return with_flags
