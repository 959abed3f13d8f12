"""Charts made of Braille characters, each of which holds two by four dots."""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from rich.segment import Segment
from rich.style import Style

Points = NDArray[np.float64]  # rows of (time, value); NaN is a gap

AXIS_WIDTH = 10
FAINT, _THIN = Style(dim=True), Style(bold=False)
_WARM_UP = 8  # a filter's first estimates are wild, and must not set the scale
_BRAILLE = 0x2800
_DOT_BITS = np.array([[1, 8], [2, 16], [4, 32], [64, 128]])


def chart(
    scatter: Points,
    line: Points,
    span: tuple[float, float],
    width: int,
    height: int,
    name: str,
    colour: Style,
    unicode: bool,
) -> Iterator[list[Segment]]:
    """Rows of faint dots for `scatter` under a coloured `line`, with its name and range on the left."""
    columns = max(width - AXIS_WIDTH, 1)
    scatter, line = (
        points[(points[:, 0] >= span[0]) & (points[:, 0] <= span[1])] for points in (scatter, line)
    )
    limits = _limits(scatter[:, 1], line[min(len(line) // 3, _WARM_UP) :, 1])
    dots = strokes = np.zeros((height, columns), dtype=np.int64)
    labels = {(height - 1) // 2: name}
    if limits is not None:
        dots = _cells(_in_dots(scatter, span, limits, columns, height), columns, height)
        strokes = _cells(_joined(_in_dots(line, span, limits, columns, height)), columns, height)
        labels |= {height - 1: _label(limits[0], limits), 0: _label(limits[1], limits)}
    if unicode:
        codes = np.where(strokes, _BRAILLE + strokes, np.where(dots, _BRAILLE + dots, ord(" ")))
    else:
        codes = np.where(strokes, ord("*"), np.where(dots, ord("."), ord(" ")))
    for row in range(height):
        rule = ("┤" if row in (0, height - 1) else "│") if unicode else "|"
        segments = [Segment(f"{labels.get(row, '')} {rule}".rjust(AXIS_WIDTH), colour + _THIN)]
        cells = zip(codes[row].tolist(), (strokes[row] > 0).tolist(), strict=True)
        for on_line, run in itertools.groupby(cells, key=lambda cell: cell[1]):
            segments.append(Segment("".join(chr(code) for code, _ in run), colour if on_line else FAINT))
        yield segments


def _limits(scatter: NDArray[np.float64], line: NDArray[np.float64]) -> tuple[float, float] | None:
    """All of the line, and of the scatter all but wild values, which would flatten the rest."""
    scatter, line = (values[abs(values) < 1e300] for values in (scatter, line))
    if len(scatter):
        ordered, wild = np.sort(scatter), len(scatter) // 50
        line = np.append(line, ordered[[wild, -1 - wild]])
    if not len(line):
        return None
    low, high = float(line.min()), float(line.max())
    margin = 0.0 if high - low > 1e-9 * max(abs(low), abs(high), 1e-290) else max(abs(low) * 1e-3, 1e-3)
    return low - margin, high + margin


def _label(value: float, limits: tuple[float, float]) -> str:
    """As many digits as tell the two limits apart, and as fit."""
    wanted = 3 + max(0, int(np.log10(max(abs(value) / (limits[1] - limits[0]), 1))))
    wanted = max(wanted, len(f"{abs(value):.0f}") if abs(value) < 1e7 else 0)
    texts = (f"{value:.{digits}g}" for digits in range(wanted, 0, -1))
    return next(text for text in texts if len(text) <= AXIS_WIDTH - 2)


def _in_dots(
    points: Points, span: tuple[float, float], limits: tuple[float, float], columns: int, height: int
) -> Points:
    across = (points[:, 0] - span[0]) / ((span[1] - span[0]) or 1.0)
    down = (limits[1] - np.clip(points[:, 1], *limits)) / (limits[1] - limits[0])
    return np.column_stack([across * (2 * columns - 1), down * (4 * height - 1)])


def _joined(points: Points) -> Points:
    """Add points between neighbours, so that every dot on the way is hit."""
    if len(points) < 2:
        return points
    lengths = np.nan_to_num(abs(np.diff(points, axis=0)).max(axis=1))
    along = np.concatenate([[0.0], np.cumsum(np.maximum(np.ceil(lengths), 1))])
    stops = np.arange(along[-1] + 1)
    return np.column_stack([np.interp(stops, along, coordinate) for coordinate in points.T])


def _cells(points: Points, columns: int, height: int) -> NDArray[np.int64]:
    x, y = np.rint(points[np.isfinite(points).all(axis=1)]).astype(np.int64).T
    cells = np.zeros((height, columns), dtype=np.int64)
    np.bitwise_or.at(cells, (y // 4, x // 2), _DOT_BITS[y % 4, x % 2])
    return cells
