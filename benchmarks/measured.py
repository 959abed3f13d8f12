"""Measured records whose derivative a second sensor measured too.

They are the files in $STREAMSMOOTH_REFERENCE_DATA/measured that have time, value, and true_d1 or true_d2.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.signals import Case


class Measured(NamedTuple):
    name: str
    order: int  # of the derivative that was measured
    case: Case

    def parts(self) -> list["Measured"]:
        """Its halves, and every second and every third sample, as a slower logger would have them."""
        case, half = self.case, len(self.case.y) // 2
        cuts = {
            "first half": slice(half),
            "second half": slice(half, None),
            "every second": slice(None, None, 2),
            "every third": slice(None, None, 3),
        }
        return [
            Measured(
                f"{self.name}, {name}",
                self.order,
                Case(case.t[rows], case.y[rows], case.truth[rows], case.dt * (rows.step or 1)),
            )
            for name, rows in cuts.items()
        ]


def records(reference_data: Path) -> list[Measured]:
    found = []
    for path in sorted((reference_data / "measured").glob("*.csv")):
        table = np.genfromtxt(path, delimiter=",", names=True)
        t, y = table["time"], table["value"]
        for order in (1, 2):
            if f"true_d{order}" in table.dtype.names:
                truth = np.full((len(t), 3), np.nan)
                truth[:, order] = table[f"true_d{order}"]
                case = Case(t, y, truth, float(np.median(np.diff(t))))
                found.append(Measured(path.stem.replace("_", " "), order, case))
    return found
