"""A table taken apart into one series for each sensor and field."""

from dataclasses import dataclass

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamsmooth.errors import UserError
from streamsmooth.formats.table import Table, read_table
from streamsmooth.formats.table.names import find_column
from streamsmooth.formats.table.options import TableOptions
from streamsmooth.records import Block
from streamsmooth.values.text import quoted


@dataclass(slots=True)
class Series:
    block: Block
    field: str
    time: NDArray[np.float64]
    values: NDArray[np.float64]
    weights: NDArray[np.float64] | None

    @property
    def title(self) -> str:
        return self.field if self.block.key is None else f"{self.field} of {self.block.key}"


def read_series(
    file: str, options: TableOptions, weights: str | None, *, guess_x: bool = False
) -> tuple[Table, list[Series]]:
    """`weights` names a column that weighs the others. A row whose weight is missing has none."""
    if weights is not None and options.fields:
        options = msgspec.structs.replace(options, fields=(*options.fields, weights))
    table = read_table(file, options, guess_x=guess_x)
    series = []
    for block in table.series:
        assert block.time is not None
        columns, weight = dict(block.values), None
        if weights is not None:
            names = list(columns)
            by_number = options.fields and weights.isdigit() and weights not in names
            weight = np.nan_to_num(
                columns.pop(names[-1 if by_number else find_column(weights, names, "--weights")])
            )
        series += [Series(block, name, block.time, values, weight) for name, values in columns.items()]
    if not series:
        raise UserError(
            f"--weights {quoted(weights or '')} is the only numeric column; there is nothing to weigh"
        )
    return table, series
