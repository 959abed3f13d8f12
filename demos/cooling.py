"""A cooling curve with two bad readings, saved as a German spreadsheet would, and fitted by the command.

python -m demos.cooling [--plot OUT.png]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from streamsmooth.cli.main import main

ROOM, EXCESS, RATE_PER_MINUTE = 20.0, 60.0, -0.08


def write_log(path: Path) -> None:
    minutes = np.arange(100) / 2
    noise = np.random.default_rng(1).normal(0, 0.8, len(minutes))
    temperature = ROOM + EXCESS * np.exp(RATE_PER_MINUTE * minutes) + noise
    temperature[[30, 61]] += 15
    rows = (f"{time};{value:.2f}".replace(".", ",") for time, value in zip(minutes, temperature, strict=True))
    path.write_text("\n".join(["Cooling test", "Time (min);Temperature (°C)", *rows, ""]), encoding="utf-8")


def run(*options: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "cooling.csv"
        write_log(log)
        main(["fit", str(log), "--model", "exp1+offset", "--robust", "bisquare", *options])


if __name__ == "__main__":
    run(*sys.argv[1:])
