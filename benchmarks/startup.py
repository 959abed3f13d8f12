"""From a new process to its first output."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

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


def first_ever() -> Row:
    statements = (
        "import streamsmooth as ss; ss.SavitzkyGolay(31).step(1.5)",
        "numba.njit(lambda x: x + 1)(1.5)",
    )
    pairs = [[compile_seconds(statement) for statement in statements] for _ in range(3)]
    ours, peer = (statistics.median(column) for column in zip(*pairs, strict=True))
    work, their_work = "the first `step` ever on a machine, less `import numba`", "numba compiling `x + 1`"
    return Row(
        work, f"{ours:.1f} s", f"{their_work}, {peer:.1f} s", f"{peer / ours:.2f}", "0.2", ours <= 5 * peer
    )


def rows() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "readings.csv")
        file.write_text("time,value\n" + "".join(f"{i},1.5\n" for i in range(200)))
        command = ["-m", "streamsmooth", "run", str(file), "--filter", "savgol(31)"]
        starts = [("a program's first `step`", PROGRAM), ("`streamsmooth run` on a short file", command)]
        return [*(measure(*start) for measure in (warm, cold) for start in starts), first_ever()]


if __name__ == "__main__":
    print(table(rows()))
