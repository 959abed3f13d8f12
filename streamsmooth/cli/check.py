"""`streamsmooth check`."""

from pathlib import Path
from typing import Annotated

import typer

from streamsmooth.cli.plans import doubts, plan_lines
from streamsmooth.gateway.config import read_config
from streamsmooth.gateway.routes import sharers
from streamsmooth.gateway.service import Gateway
from streamsmooth.values.text import printable
from streamsmooth.values.warning_limiter import logger


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The TOML file of `run --config`.")],
) -> None:
    """Check a gateway's configuration and show its plan, without connecting or touching its state.

    It also compiles what the configuration needs, so that the gateway starts quickly.
    """
    routes = Gateway(read_config(file)).routes
    warnings = 0
    for name, route in routes.items():
        pipeline = route.pipeline
        work = pipeline.spec or ("peaks" if pipeline.options.peaks else "no filter")
        print(f"{name}: {route.source_name} -> {work} -> {route.sink_name}")
        if others := [other for other in sharers(routes, name) if other != name]:
            key = route.session_key
            may_differ = route.start.keeps_state and key is not None and not key.is_named
            unless = ", unless the state gives it a session of its own" * may_differ
            print(f"  shares its source with {', '.join(others)}{unless}")
        for line in plan_lines(pipeline.site):
            print(f"  {printable(line, 2500)}")
        for doubt in doubts(pipeline.site):
            logger.warning("%s", doubt)
            warnings += 1
        pipeline.compile()
    verdict = f"{warnings} warning{'s' * (warnings > 1)}" if warnings else "no problems found"
    print(f"{len(routes)} pipeline{'s' * (len(routes) > 1)}, {verdict}")
