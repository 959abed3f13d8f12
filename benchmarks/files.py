"""`streamsmooth run` on large files: its speed against pandas, start-up included, and its memory."""

import subprocess
import sys
import tempfile
from pathlib import Path

import msgspec
import numpy as np
import pandas

from benchmarks.harness import Row, race, table

MILLION = 1_000_000
FILTER = 'savgol(31, degree=3, delay="center")'

PEER = """
import sys, pandas, scipy.signal
frame = pandas.read_csv(sys.argv[1])
frame["value"] = scipy.signal.savgol_filter(frame["value"], 31, 3)
frame.to_csv(sys.argv[2], index=False)
"""
# A process inherits its parent's peak memory, so a small parent stands in between.
PEAK_MEMORY = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stderr=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))
"""


def write_recording(path: Path, count: int, *, dated: bool = False) -> Path:
    """A noisy sine at 100 Hz."""
    random = np.random.default_rng(0)
    with path.open("wb") as file:
        file.write(b"time,value\n")
        for start in range(0, count, MILLION):
            index = np.arange(start, start + MILLION)
            values = np.round(20 + np.sin(index / 500) + random.normal(0, 0.1, MILLION), 6)
            times = (np.datetime64("2026-01-01", "ms") + 10 * index).astype(str) if dated else index / 100
            text = msgspec.json.encode(list(zip(times.tolist(), values.tolist(), strict=True)))
            file.write(text[2:-2].replace(b"],[", b"\n").replace(b'"', b"") + b"\n")
    return path


def ours(recording: Path) -> list[str]:
    program = [sys.executable, "-c", "from streamsmooth.cli.main import main; main()"]
    return [*program, "run", str(recording), "--filter", FILTER, "--to", str(recording.with_name("ours.csv"))]


def peer(recording: Path) -> list[str]:
    return [sys.executable, "-c", PEER, str(recording), str(recording.with_name("peer.csv"))]


def execute(command: list[str]) -> bytes:
    return subprocess.run(command, check=True, capture_output=True).stdout


def megabytes(command: list[str]) -> float:
    return float(execute([sys.executable, "-c", PEAK_MEMORY, *command]))


def speed(work: str, recording: Path) -> Row:
    execute(ours(recording))
    execute(peer(recording))
    mine, theirs = (pandas.read_csv(recording.with_name(name))["value"] for name in ("ours.csv", "peer.csv"))
    # A stream's first half window is fitted to fewer samples, and dates resolve 0.2 µs of a 10 ms step.
    np.testing.assert_allclose(mine[15:], theirs[15:], rtol=0, atol=1e-5)
    return race(
        work,
        lambda: execute(ours(recording)),
        {"pandas read_csv, savgol_filter, to_csv": lambda: execute(peer(recording))},
        samples=MILLION,
        speedup=1,
        rounds=3,
    )


def rows() -> list[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        small = write_recording(folder / "small.csv", MILLION)
        dated = write_recording(folder / "dated.csv", MILLION, dated=True)
        report = [
            speed("`run`, CSV of 1 million rows, start-up included, per row", small),
            speed("the same with ISO 8601 times, which pandas leaves as text", dated),
        ]
        at_one, theirs = megabytes(ours(small)), megabytes(peer(small))
        at_ten = megabytes(ours(write_recording(folder / "large.csv", 10 * MILLION)))
    return [
        *report,
        Row("`run`, peak memory, 1 million rows", f"{at_one:.0f} MB", f"pandas, {theirs:.0f} MB"),
        Row(
            "`run`, peak memory, 10 million rows",
            f"{at_ten:.0f} MB",
            target="within 10% of 1 million",
            met=at_ten <= 1.1 * at_one,
        ),
    ]


if __name__ == "__main__":
    print(table(rows()))
