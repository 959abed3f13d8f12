"""From a new process to its first output."""

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import streamsmooth
from benchmarks.harness import Row, seconds, table

PROGRAM = ["-c", "import streamsmooth as ss; print(ss.SavitzkyGolay(31).step(1.5))"]


def python(arguments: list[str], **environment: str) -> float:
    def run() -> None:
        command = [sys.executable, *arguments]
        done = subprocess.run(
            command, capture_output=True, text=True, check=True, env=os.environ | environment
        )
        assert "1.5" in done.stdout

    return seconds(run)


def warm(work: str, arguments: list[str]) -> Row:
    python(arguments)
    pairs = [(python(arguments), python(["-c", "import numba; print(1.5)"])) for _ in range(9)]
    ours, peer = (statistics.median(column) for column in zip(*pairs, strict=True))
    ratios = sorted(theirs / mine for mine, theirs in pairs)
    spread = f"{statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"
    met = statistics.median(ratios) >= 1 / 3
    return Row(f"{work}, cache warm", f"{ours:.2f} s", f"`import numba`, {peer:.2f} s", spread, "0.33", met)


def cold(work: str, arguments: list[str]) -> Row:
    with tempfile.TemporaryDirectory() as empty:
        taken = python(arguments, NUMBA_CACHE_DIR=empty)
    return Row(f"{work}, compiling", f"{taken:.1f} s", target="under 15 s", met=taken < 15)


def compile_seconds(statement: str) -> float:
    """CPU time in a new process with an empty cache, after numba's own import."""
    program = (
        f"import numba, time; start = time.process_time(); {statement}; print(time.process_time() - start)"
    )
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"NUMBA_CACHE_DIR": empty}
        return float(subprocess.check_output([sys.executable, "-c", program], env=environment))


def first_ever(work: str, calls: str, most: float | None = None) -> Row:
    statements = (
        f"import streamsmooth as ss; f = ss.SavitzkyGolay(31); {calls}",
        "numba.njit(lambda x: x + 1)(1.5)",
    )
    pairs = [[compile_seconds(statement) for statement in statements] for _ in range(3)]
    ours, peer = (statistics.median(column) for column in zip(*pairs, strict=True))
    row = Row(
        f"{work} ever on a machine, less `import numba`",
        f"{ours:.1f} s",
        f"numba compiling `x + 1`, {peer:.1f} s",
        f"{peer / ours:.2f}",
    )
    if most:
        row.target, row.met = f"{1 / most:g}", ours <= most * peer
    return row


def rows() -> list[Row]:
    compileall.compile_dir(Path(streamsmooth.__file__).parent, quiet=2)  # as installing does
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "readings.csv")
        file.write_text("time,value\n" + "".join(f"{i},1.5\n" for i in range(200)))
        command = ["-m", "streamsmooth", "run", str(file), "--filter", "savgol(31)"]
        starts = [("a program's first `step`", PROGRAM), ("`streamsmooth run` on a short file", command)]
        return [
            *(measure(*start) for measure in (warm, cold) for start in starts),
            first_ever("the first `step`", "f.step(1.5)", most=5),
            first_ever("the first 100 steps", "[f.step(1.5) for _ in range(100)]", most=5),
            first_ever("the first `step` with a time", "f.step(1.5, 0.0)"),
        ]


if __name__ == "__main__":
    print(table(rows()))
