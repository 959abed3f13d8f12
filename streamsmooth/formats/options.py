"""The options that tables and messages have in common."""

from typing import Annotated, Literal

from streamsmooth.values.dates import DateOrder
from streamsmooth.values.numbers import DecimalMark
from streamsmooth.values.options import Zone, about

TimeUnit = Literal["ns", "us", "ms", "s", "min", "h", "d", "excel"]

FieldsOption = Annotated[
    tuple[str, ...],
    about(
        "A field or column to use: its name, a unique beginning of it, a path, or a column's number from 1. "
        "Repeat for more. Default: all numeric ones.",
        "NAME",
        key="field",
    ),
]
TimeOption = Annotated[
    str | None,
    about("What holds the time: a name, 'DATE+TIME' for a pair, or 'none'. Default: an evident one.", "NAME"),
]
KeysOption = Annotated[
    tuple[str, ...],
    about(
        "A field, or a level such as topic[1], that names the sensor. Each sensor is treated on its own. "
        "Repeat for more.",
        "NAME",
        key="key",
    ),
]
TimeUnitOption = Annotated[
    TimeUnit | None,
    about(
        "What a numeric time counts; 'excel' is a spreadsheet's date number. "
        "Default: the unit in its name, else seconds or epoch time.",
        "UNIT",
    ),
]
NameByOption = Annotated[
    str | None,
    about("The member that names each object in JSON, or 'position'. Default: an evident one.", "NAME"),
]
TimezoneOption = Zone
DecimalOption = Annotated[DecimalMark | None, about("The decimal mark, for numbers such as 1,234.", "MARK")]
DateOrderOption = Annotated[
    DateOrder | None, about("The order of day, month and year in dates such as 01/02/2024.", "ORDER")
]
