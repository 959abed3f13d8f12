"""The arguments and options that every command reading a table shares."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from streamsmooth.cli.flags import takes_group
from streamsmooth.formats.table.options import TableOptions
from streamsmooth.values.options import options_of

File = Annotated[
    str,
    typer.Argument(
        metavar="FILE", help="A CSV-like table, JSON Lines, Parquet or a workbook; - is standard input."
    ),
]
To = Annotated[
    str, typer.Option("--to", metavar="FILE", show_default=False, help="Write here, not to standard output.")
]
Format = Annotated[
    Literal["csv", "jsonl", "json", "influx", "parquet"] | None,
    typer.Option("--format", help="The output's format. Default: by the extension of --to, else csv."),
]
Plot = Annotated[
    Path | None, typer.Option("--plot", metavar="OUT.png", help="Also draw a picture: .png, .svg or .pdf.")
]

Weights = Annotated[
    str | None, typer.Option("--weights", metavar="NAME", help="A column of weights, such as 1 / variance.")
]

Report = Annotated[
    Literal["text", "json", "jsonl"],
    typer.Option("--format", help="A report to read, or one JSON object a line for each result."),
]

# Turns a command's parameter `table: TableOptions` into --field, --time and the other flags.
reads_table = takes_group(
    "table", TableOptions, "Reading the file", only=options_of(TableOptions).keys() - {"live"}
)
