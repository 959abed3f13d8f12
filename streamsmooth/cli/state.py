"""`streamsmooth state`: list, reset and backup."""

import logging
import sys
import time
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
import typer

from streamsmooth.gateway import upkeep
from streamsmooth.records import ISO_UTC
from streamsmooth.values.durations import rounded_text
from streamsmooth.values.text import printable, quoted
from streamsmooth.values.times import format_time

logger = logging.getLogger("streamsmooth")

Folder = Annotated[Path, typer.Argument(metavar="FOLDER", help="The gateway's state folder.")]
_HEADINGS = "pipeline", "sensor", "last heard", "alarms", "latest outputs"


def list_sensors(
    folder: Folder,
    format: Annotated[
        Literal["table", "jsonl", "json"], typer.Option(metavar="WORD", help="table, or jsonl for programs.")
    ] = "table",
) -> None:
    """Show when each sensor was last heard, its latest outputs and its raised alarms."""
    sensors = upkeep.sensors_in(folder)
    if format != "table":
        sys.stdout.buffer.writelines(msgspec.json.encode(_as_object(each)) + b"\n" for each in sensors)
    elif sensors:
        rows = [_HEADINGS, *map(_as_cells, sensors)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            print("  ".join(map(str.ljust, row, widths)).rstrip())
    else:
        logger.info("no sensor has been saved in %s", folder)
    for pipeline, messages in upkeep.backlogs_in(folder).items():
        logger.info("%s: %s messages wait for it", pipeline, f"{messages:,}")
    for queue in upkeep.spools_in(folder):
        if queue.outputs:
            logger.info(
                "%s: %s outputs wait in the spool for %s", queue.pipeline, f"{queue.outputs:,}", queue.sink
            )


def _as_object(sensor: upkeep.Listed) -> dict[str, Any]:
    saved = sensor.summary
    return {
        "pipeline": sensor.pipeline,
        "key": sensor.key,
        "last_heard": saved and format_time(round(saved.seen, 3), ISO_UTC),
        "outputs": saved.latest if saved else {},
        "alarms": saved.raised if saved else [],
    }


def _as_cells(sensor: upkeep.Listed) -> tuple[str, ...]:
    heard, alarms, outputs = "never", "", ""
    if saved := sensor.summary:
        age = rounded_text(max(round(time.time() - saved.seen), 0), 2)
        heard, alarms = f"{format_time(int(saved.seen), ISO_UTC)} ({age} ago)", ", ".join(saved.raised)
        outputs = " ".join(
            f"{name}={'null' if y is None else f'{y:.10g}'}" for name, y in saved.latest.items()
        )
    return tuple(
        printable(cell, 1000) for cell in (sensor.pipeline, sensor.key or '""', heard, alarms, outputs)
    )


def reset(
    folder: Folder,
    key: Annotated[str, typer.Argument(metavar="KEY", help="The sensor, as `state list` shows it.")],
    pipeline: Annotated[str | None, typer.Option(metavar="NAME", help="Only in this pipeline.")] = None,
) -> None:
    """Forget one sensor, with its filters, totals and alarms."""
    upkeep.reset(folder, key, pipeline)
    logger.info("%s is forgotten, and starts afresh with its next reading", quoted(key))


def backup(
    folder: Folder, target: Annotated[Path, typer.Argument(metavar="TARGET", help="A new folder.")]
) -> None:
    """Copy the state and the spool whole."""
    upkeep.back_up(folder, target)
    logger.info("copied to %s, which a gateway can use as its state in place of %s", target, folder)


command = {"list": list_sensors, "reset": reset, "backup": backup}
