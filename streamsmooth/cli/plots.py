"""What the commands' pictures share: the figure, the axes' labels, and saving."""

import logging
import os
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from streamsmooth.connectors.files.whole_file import check_folder, refuse_to_replace, whole_file
from streamsmooth.errors import UserError, import_extra
from streamsmooth.formats.table import Table
from streamsmooth.records import Block
from streamsmooth.values.durations import unit_name
from streamsmooth.values.time_names import bracketed

T = TypeVar("T")

DATA, RESULT, ACCENT = "#9aa3ad", "#0b5cad", "#c2410c"

_KINDS = ("png", "svg", "pdf", "jpg", "jpeg")
_MAX_DOTS = 3000
_MAX_SERIES = 4
_STYLE = {
    "text.parse_math": False,  # a column may be named '$ per kWh, $'
    "text.usetex": False,
    "date.converter": "concise",
    "timezone": "UTC",
    "font.size": 9,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": False,
    "axes.xmargin": 0.01,
    "grid.color": "#e8eaed",
    "legend.frameon": False,
    "agg.path.chunksize": 10_000,
}


def check_plot(path: Path | None, others: Sequence[str | Path] = ()) -> None:
    """Fail before the work if the picture could not be saved, or would replace one of `others`."""
    if path is None:
        return
    if path.suffix[1:].lower() not in _KINDS:
        raise UserError(f"--plot {path}: the name must end in .png, .svg, .pdf or .jpg")
    check_folder(path)
    refuse_to_replace(path, others)
    if any(os.path.realpath(path) == os.path.realpath(other) for other in others):
        raise UserError(f"--plot and --to both name {path}; give each a file of its own")
    import_extra("matplotlib", "plot")


@contextmanager
def figure(path: Path, heights: Sequence[float], *, sharex: bool = True) -> Iterator[list[Any]]:
    """A column of matplotlib axes, `heights` inches tall, saved to `path` when the block ends."""
    check_plot(path)
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    with import_extra("matplotlib", "plot").rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        picture = import_extra("matplotlib.figure", "plot").Figure(
            (9, sum(heights) + 0.7), layout="constrained"
        )
        axes = picture.subplots(len(heights), sharex=sharex, height_ratios=heights, squeeze=False)
        yield list(axes[:, 0])
        picture.align_ylabels()
        with whole_file(path) as file:
            picture.savefig(file, format=path.suffix[1:].lower(), dpi=110)


def first_few(series: list[T]) -> list[T]:
    if len(series) > _MAX_SERIES:
        logging.getLogger("streamsmooth").info(
            "the picture shows the first %d of %d series; choose others with --field",
            _MAX_SERIES,
            len(series),
        )
    return series[:_MAX_SERIES]


def label(text: str, width: int = 44) -> str:
    """A user's text, on one line and short enough for an axis."""
    text = "".join(character if character.isprintable() else " " for character in text)
    return text if len(text) <= width else text[: width - 1] + "…"


def field_label(table: Table, name: str) -> str:
    """On up to two lines, to fit beside a panel."""
    return textwrap.fill(label(_with_unit(table, name), 64), 34)


def _with_unit(table: Table, name: str) -> str:
    unit = table.units.get(name)
    return f"{name} ({unit})" if unit and unit not in bracketed(name) else name


def time_values(block: Block, seconds: NDArray[np.float64] | None = None) -> NDArray[Any]:
    """The block's times, or other instants on its clock, as the file wrote them: dates or numbers."""
    seconds = block.time if seconds is None else seconds
    assert seconds is not None
    style = block.time_style
    if style.iso:
        return np.round((seconds + (style.utc_offset or 0)) * 1e6).astype("datetime64[us]")
    return seconds * style.per_second


def time_label(table: Table, dt: float | None = None) -> str:
    if table.time_name is None:
        return "time (s)" if dt else "row"
    style = table.series[0].time_style
    if style.per_second != 1 and table.time_name not in table.units and "(" not in table.time_name:
        unit = unit_name(style.per_second).replace("us", "µs")
        return label(table.time_name if table.time_name.endswith(unit) else f"{table.time_name} ({unit})")
    return label(_with_unit(table, table.time_name), 100)


def draw_samples(axes: Any, x: NDArray[Any], y: NDArray[np.float64], name: str | None = "data") -> None:
    """Dots while they can be told apart, then a thin line, unless that would hide most among empty rows."""
    present = np.isfinite(y)
    if np.sum(present[1:] & present[:-1]) < max(_MAX_DOTS, present.sum() / 2):
        axes.plot(x, y, ".", color=DATA, markersize=6 if len(y) < 150 else 3, label=name)
    else:
        axes.plot(x, y, color=DATA, linewidth=0.5, label=name)


def draw_residuals(axes: Any, x: NDArray[Any], residuals: NDArray[np.float64]) -> None:
    draw_samples(axes, x, residuals, None)
    axes.axhline(0, color=RESULT, linewidth=0.8)
    axes.set_ylabel("residual")


def legend(axes: Any) -> None:
    """Above the axes, where it hides no data."""
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, borderaxespad=0, borderpad=0.2)
