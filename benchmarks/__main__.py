"""Run the benchmarks, each in a process of its own, and write their tables into docs/performance.md.

python -m benchmarks [TOPIC ...]
"""

import platform
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path

PAGE = Path(__file__).parent.parent / "docs" / "performance.md"
PACKAGES = (
    "numba",
    "numpy",
    "scipy",
    "screamer",
    "bottleneck",
    "fastlowess",
    "csaps",
    "pandas",
    "polars",
    "pyspark",
)


def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    details = cpuinfo.read_text() if cpuinfo.exists() else ""
    models = re.findall(r"model name\s*: (.*)", details)
    processor = f"{len(models)} logical cores of {models[0]}" if models else platform.processor()
    vectors = " with AVX-512" if "avx512f" in details else ""
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in PACKAGES)
    return f"{processor}{vectors}, {platform.system()}, Python {platform.python_version()}.\n{versions}."


def write(section: str, text: str) -> None:
    start, end = f"<!-- {section} -->\n", f"\n<!-- /{section} -->"
    before, _, rest = PAGE.read_text(encoding="utf-8").partition(start)
    PAGE.write_text(before + start + text.strip() + end + rest.partition(end[1:])[2], encoding="utf-8")


def without_targets(table: str) -> str:
    """The targets, in the last two columns, are for the developers' terminal and not for the manual."""
    lines = table.splitlines()
    has_targets = False
    for number, line in enumerate(lines):
        has_targets = line.startswith("|") and (has_targets or line.endswith("| target | |"))
        if has_targets:
            lines[number] = line.rsplit("|", 3)[0] + "|"
    return "\n".join(lines)


def main() -> None:
    if sys.version_info < (3, 12):
        sys.exit("screamer needs Python 3.12 or newer: make benchmark PYTHON=python3.13 VENV=.venv-bench")
    known = re.findall(r"<!-- (\w+) -->", PAGE.read_text(encoding="utf-8"))
    known.remove("machine")
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"no benchmark named {', '.join(unknown)}; there are {', '.join(known)}")
    write("machine", machine())
    for topic in sys.argv[1:] or known:
        command = [sys.executable, "-m", f"benchmarks.{topic}"]
        table = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
        print(f"{topic}\n\n{table}", flush=True)
        write(topic, without_targets(table))


if __name__ == "__main__":
    main()
