"""Digits that `fit` reaches, with default settings, on NIST's Statistical Reference Datasets.

python -m demos.nist_digits FOLDER   prints the table of docs/fitting.md from the .dat files in FOLDER
"""

import re
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import arctan, cos, exp, pi, sin

import streamsmooth as ss


def _chwirut(x, b1, b2, b3):
    return exp(-b1 * x) / (b2 + b3 * x)


def _enso(x, b1, b2, b3, b4, b5, b6, b7, b8, b9):
    waves = ((12, b2, b3), (b4, b5, b6), (b7, b8, b9))
    return b1 + sum(a * cos(2 * pi * x / period) + b * sin(2 * pi * x / period) for period, a, b in waves)


def _gauss(x, b1, b2, b3, b4, b5, b6, b7, b8):
    return b1 * exp(-b2 * x) + b3 * exp(-((x - b4) ** 2) / b5**2) + b6 * exp(-((x - b7) ** 2) / b8**2)


def _lanczos(x, b1, b2, b3, b4, b5, b6):
    return b1 * exp(-b2 * x) + b3 * exp(-b4 * x) + b5 * exp(-b6 * x)


def _rational(x, *b):
    top = len(b) // 2 + 1
    return np.polyval(b[:top][::-1], x) / np.polyval((1, *b[top:])[::-1], x)


LINEAR = {
    "Norris": "poly1",
    "Pontius": "poly2",
    "NoInt1": [lambda x: x],
    "NoInt2": [lambda x: x],
    "Filip": "poly10",
    "Longley": [lambda x: 1, *(lambda x, k=k: x[:, k] for k in range(6))],
    **{f"Wampler{k}": "poly5" for k in range(1, 6)},
}
NONLINEAR = {
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda x, b1, b2: b1 * x**b2,
    "ENSO": _enso,
    **{f"Gauss{k}": _gauss for k in range(1, 4)},
    "Hahn1": _rational,
    "Kirby2": _rational,
    **{f"Lanczos{k}": _lanczos for k in range(1, 4)},
    "MGH17": lambda x, b1, b2, b3, b4, b5: b1 + b2 * exp(-x * b4) + b3 * exp(-x * b5),
    "Misra1a": lambda x, b1, b2: b1 * (1 - exp(-b2 * x)),
    "Misra1b": lambda x, b1, b2: b1 * (1 - (1 + b2 * x / 2) ** -2),
    "Misra1c": lambda x, b1, b2: b1 * (1 - (1 + 2 * b2 * x) ** -0.5),
    "Misra1d": lambda x, b1, b2: b1 * b2 * x / (1 + b2 * x),
    "Nelson": lambda x, b1, b2, b3: b1 - b2 * x[:, 0] * exp(-b3 * x[:, 1]),
    "Roszman1": lambda x, b1, b2, b3, b4: b1 - b2 * x - arctan(b3 / (x - b4)) / pi,
}


class Problem(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    starts: list
    coefficients: np.ndarray
    stderr: np.ndarray
    rmse: float


def read(folder, name):
    lines = (Path(folder) / f"{name}.dat").read_text().splitlines()
    header, data = "\n".join(lines[:60]), np.loadtxt(lines[60:])
    rows = re.findall(r"^\s*(?:B\d+|b\d+ =)((?:[ \t]+[-+.\dE]+){2,4})\s*$", header, re.MULTILINE)
    *starts, coefficients, stderr = np.array([row.split() for row in rows], dtype=float).T
    if isinstance(LINEAR.get(name), str):
        coefficients, stderr = coefficients[::-1], stderr[::-1]
    rmse = float(re.search(r"Residual\s+Standard Deviation:?\s+(\S+)", header)[1])
    y = np.log(data[:, 0]) if name == "Nelson" else data[:, 0]
    return Problem(data[:, 1:].squeeze(), y, starts or [None], coefficients, stderr, rmse)


def digits(found, certified):
    """The fewest correct digits of any value: relative, or absolute where the certified value is 0."""
    error = np.abs(found - certified) / np.where(certified == 0, 1, np.abs(certified))
    return float(-np.log10(max(np.max(error), 1e-15)))


def table(folder):
    lines = ["| problem | coefficients | from start 2 | standard errors | RMSE |", "|---|---|---|---|---|"]
    for name, model in (LINEAR | NONLINEAR).items():
        problem = read(folder, name)
        fits = [ss.fit(problem.x, problem.y, model, start=start) for start in problem.starts]
        reached = [
            *(digits(fit.coefficients, problem.coefficients) for fit in fits),
            min(digits(fit.stderr, problem.stderr) for fit in fits),
            min(digits(fit.rmse, problem.rmse) for fit in fits),
        ]
        cells = [str(min(int(value), 15 if name in LINEAR else 11)) for value in reached]
        if name in LINEAR:
            cells.insert(1, "")
        lines.append(f"| {name} | {' | '.join(cells)} |")
    return "\n".join(lines)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    print(table(sys.argv[1]))
