"""`streamsmooth check`."""

from pathlib import Path
from typing import Annotated

import typer

from streamsmooth.gateway.config import read_config
from streamsmooth.gateway.service import Gateway


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The TOML file of `run --config`.")],
) -> None:
    """Check a gateway's configuration file, without connecting to anything or touching its state."""
    routes = Gateway(read_config(file)).routes
    for name, route in routes.items():
        print(f"{name}: {route.source_name} -> {route.pipeline.spec or 'peaks'} -> {route.sink_name}")
    print(f"{len(routes)} pipeline{'s' * (len(routes) > 1)}, no problems found")
