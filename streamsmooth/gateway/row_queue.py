"""A queue of numbered things in a table of the state folder, with a limit on its size."""

from streamsmooth.gateway.database import Database

Row = tuple[int, int, bytes]  # the number of the last thing in it, how many it holds, and their bytes

_SIZE = "length(data) + 40"  # with what SQLite needs for a row and its index
_BYTES_AT_ONCE = 4_000_000


class RowQueue:
    """The rows of `table` that belong to `queue`. `count`, `size` and `end` tell what they hold.

    It is made and used on the disk's thread, and changed within the caller's transaction.
    """

    def __init__(self, file: Database, table: str, queue: int | str) -> None:
        self._file, self._table, self._queue = file, table, queue
        self._rows = f"FROM {table} WHERE queue = ?"
        with file.errors():
            self.count, self.size = self.totals(2**62)
            query = f"SELECT coalesce(max(last), 0) {self._rows}"
            self.end: int = file.connection.execute(query, (queue,)).fetchone()[0]

    def totals(self, last: int, first: int = 0) -> tuple[int, int]:
        """The count and the size of the rows from `first` to `last`."""
        query = f"SELECT total(count), total({_SIZE}) {self._rows} AND last BETWEEN ? AND ?"
        with self._file.errors():
            count, size = self._file.connection.execute(query, (self._queue, first, last)).fetchone()
        return int(count), int(size)

    def add(self, rows: list[Row], limit: int | None, on_their_way: int) -> int:
        """Return how many of the oldest things were dropped to keep to `limit`.

        Those up to `on_their_way` neither count nor are dropped: they may yet arrive.
        """
        statement = f"REPLACE INTO {self._table} VALUES (?, ?, ?, ?)"
        self._file.connection.executemany(statement, [(self._queue, *row) for row in rows])
        end = rows[-1][0]
        count, size = self.totals(end, first=rows[0][0])
        dropped = freed = 0
        if limit is not None and self.size + size > limit:
            excess = self.size + size - self.totals(on_their_way)[1] - limit
            dropped, freed = self._drop_oldest(excess, on_their_way, newest=end)
        self._file.after_commit(lambda: self._grow(count - dropped, size - freed, end))
        return dropped

    def _drop_oldest(self, excess: int, after: int, newest: int) -> tuple[int, int]:
        place, database = (
            f"{self._rows} AND last > ? AND last - count >= ? AND last < ?",
            self._file.connection,
        )
        dropped = freed = 0
        rows = database.execute(
            f"SELECT last, count, {_SIZE} {place} ORDER BY last", (self._queue, after, after, newest)
        )
        last = after
        while freed < excess and (row := rows.fetchone()):
            last, dropped, freed = row[0], dropped + row[1], freed + row[2]
        rows.close()
        database.execute(f"DELETE {place}", (self._queue, after, after, last + 1))
        return dropped, freed

    def read(self, after: int, wanted: int) -> list[Row]:
        """The rows with about `wanted` things that follow number `after`, or fewer if they are large."""
        query = f"SELECT last, count, data {self._rows} AND last > ? ORDER BY last"
        rows, room = [], _BYTES_AT_ONCE
        with self._file.errors():
            cursor = self._file.connection.execute(query, (self._queue, after))
            while wanted > 0 and room > 0 and (row := cursor.fetchone()):
                rows.append(row)
                wanted -= row[1]
                room -= len(row[2]) if type(row[2]) is bytes else 0
            cursor.close()
        return rows

    def remove_up_to(self, last: int) -> None:
        count, size = self.totals(last)
        self._file.connection.execute(f"DELETE {self._rows} AND last <= ?", (self._queue, last))
        self._file.after_commit(lambda: self._grow(-count, -size, self.end))

    def _grow(self, count: int, size: int, end: int) -> None:
        self.count, self.size, self.end = self.count + count, self.size + size, end
