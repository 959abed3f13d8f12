"""Reading tables from text in tests."""

import numpy as np

from streamsmooth.formats.table import read_table
from streamsmooth.formats.table.options import TableOptions
from streamsmooth.formats.table.reader import TableReader


def read(folder, content, **options):
    path = folder / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, TableOptions(**options))


def columns(table):
    """The times and then each field of a one-sensor table, as lists with None for missing."""
    block = table.single()
    return [
        [None if np.isnan(x) else x for x in each.tolist()] for each in (block.time, *block.values.values())
    ]


def stream(data, size, **options):
    """The blocks read from a pipe that delivers `size` bytes at a time."""
    reader = TableReader(TableOptions(**options))
    try:
        blocks = [block for at in range(0, len(data), size) for block in reader.feed(data[at : at + size])]
        return blocks + [block for rest in reader.finish() for block in rest]
    finally:
        reader.close()
