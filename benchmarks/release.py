"""The filters against those of an earlier commit, so that a change of design cannot cost speed unseen.

python -m benchmarks.release [COMMIT [TEXT IN A SPEC]]

Each side runs in a process of its own, and they take turns. A cell is the median ratio over the turns.
"""

import contextlib
import io
import statistics
import subprocess
import sys
import tarfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
RELEASE, ROUNDS, LEAST_RATIO = "5d3bd7e", 15, 0.9
SHAPES = ("step", "timed step", "dated step", "3 channels", "32 samples", "large block", "timed block")
SPECS = (
    "savgol(31)",
    "savgol(1001)",
    "savgol(31, 5)",
    'savgol("200s", 1, deriv=(0, 1))',
    "moving(7)",
    'moving("100s")',
    'moving("100s", weighting="time")',
    "loess(31)",
    "lowess(31, robust=True)",
    'fit("poly1", 15, robust="lar")',
    "median(31)",
    "hampel(7)",
    "fir([0.5, 0.3, 0.2])",
    "exponential(0.3)",
    "butterworth(0.1, 4)",
    "oneeuro(0.05, 0.5)",
    "spline(0.3)",
    'spline(bandwidth="2s", delay=4)',
    'kalman("2s")',
    "jump()",
    "chain(median(7), savgol(31))",
)
WORKER = """import os, sys
if hasattr(os, "sched_setaffinity"):  # cores can differ in speed
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
sys.path[:0] = sys.argv[1:]
from functools import cache
from benchmarks.grid import sized_shapes
measures = cache(sized_shapes)
for line in sys.stdin:
    spec, shape = line.strip().split("|")
    print(measures(spec)[shape](), flush=True)"""


def exported(commit: str) -> Path:
    """Its source, in a folder that is kept for the sake of its compiled code."""
    folder = Path(sys.prefix) / "releases" / commit
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", commit, "streamsmooth"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def start(source: Path) -> subprocess.Popen:
    command = [sys.executable, "-c", WORKER, str(source), str(ROOT)]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def ask(worker: subprocess.Popen, spec: str, shape: str) -> float:
    print(f"{spec}|{shape}", file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def main(commit: str = RELEASE, chosen: str = "") -> None:
    print(f"| times as fast as {commit} | {' | '.join(SHAPES)} |\n" + "|---" * (1 + len(SHAPES)) + "|")
    with contextlib.ExitStack() as running:
        workers = [running.enter_context(start(source)) for source in (exported(commit), ROOT)]
        for spec in (spec for spec in SPECS if chosen in spec):
            cells = []
            for shape in SHAPES:
                turns = [[ask(worker, spec, shape) for worker in workers] for _ in range(ROUNDS)]
                ratio = statistics.median(theirs / ours for theirs, ours in turns)
                cells.append(f"**{ratio:.2f}**" if ratio < LEAST_RATIO else f"{ratio:.2f}")
            print(f"| `{spec}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
