"""What a single cell holds: a number, a date or time of day, a mark for "missing", or words."""

from enum import Enum
from functools import lru_cache

from streamsmooth.values.dates import is_moment
from streamsmooth.values.missing import is_missing
from streamsmooth.values.numbers import read_number


class Kind(Enum):
    MISSING = "missing"
    NUMBER = "number"
    MOMENT = "moment"
    WORDS = "words"


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> Kind:
    if is_missing(cell):
        return Kind.MISSING
    if len(cell) > 100:
        return Kind.WORDS
    if read_number(cell) is not None:
        return Kind.NUMBER
    return Kind.MOMENT if is_moment(cell) else Kind.WORDS
