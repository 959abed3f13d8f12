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

    def part(self, rows: slice, name: str = "a stretch") -> "Measured":
        case = self.case
        cut = Case(case.t[rows], case.y[rows], case.truth[rows], case.dt * (rows.step or 1))
        return Measured(f"{self.name}, {name}", self.order, cut)

    def parts(self) -> list["Measured"]:
        """Its halves, and every second and every third sample, as a slower logger would have them."""
        half = len(self.case.y) // 2
        cuts = {
            "first half": slice(half),
            "second half": slice(half, None),
            "every second": slice(None, None, 2),
            "every third": slice(None, None, 3),
        }
        return [self.part(rows, name) for name, rows in cuts.items()]

    def stretches(self, count: int, seed: int) -> list["Measured"]:
        """Drawn at random: 200 to 1,000 samples, in a long record also every second or third one."""
        rng, size, found = np.random.default_rng([seed, *self.name.encode()]), len(self.case.y), []
        for _ in range(count):
            length = int(rng.integers(min(200, size // 2), min(1000, 3 * size // 4)))
            stride = min(int(rng.choice([1, 1, 1, 2, 3])), size // length)
            start = int(rng.integers(size - length * stride + 1))
            found.append(self.part(slice(start, start + length * stride, stride)))
        return found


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
