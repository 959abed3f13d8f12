"""What a person sees when numba is busy, switched off, or of a release that nobody has tried."""

import os
import subprocess
import sys

import numba
import pytest

from streamsmooth.kernels.runtime.compiler import helper

COMMAND = "from streamsmooth.cli.main import main; main()"
UNTRIED = "import numba; numba.__version__ = '0.99.0'; "


@pytest.fixture
def run(tmp_path):
    (tmp_path / "in.csv").write_text("t,v\n0,2\n1,4\n")

    def run(prelude="", **environment):
        arguments = ["-c", prelude + COMMAND, "run", "in.csv", "--filter", "exponential(0.5)"]
        return subprocess.run(
            [sys.executable, *arguments],
            cwd=tmp_path,
            env=os.environ | environment,
            capture_output=True,
            text=True,
        )

    return run


def test_an_untried_release_works_and_only_the_first_run_says_that_it_compiles(run, tmp_path):
    first, second = (run(UNTRIED, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert (first.stderr.count("Compiling"), second.stderr.count("Compiling")) == (1, 0)
    assert first.stdout == second.stdout
    assert float(first.stdout.split(",")[-1]) == 3


@pytest.mark.parametrize(
    ("prelude", "environment", "remedy"),
    [
        ("", {"NUMBA_DISABLE_JIT": "1"}, "unset NUMBA_DISABLE_JIT"),
        (UNTRIED + "import numba.core.ccallback as c; del c.CFunc; ", {}, 'pip install "numba=='),
        (UNTRIED + "import numba.core.ccallback as c; c.CFunc.compile = None; ", {}, "numba 0.99.0"),
    ],
)
def test_a_compiler_that_cannot_work_gives_one_line(run, prelude, environment, remedy):
    done = run(prelude, **environment)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2
    assert remedy in line


def test_a_users_fast_math_stays_out_of_kernels():
    """With it, a comparison may assume that there is no NaN."""
    extremes = [lambda a, b, c: max(a, b, c) for _ in range(3)]
    first, users, later = helper(extremes[0]), numba.njit(fastmath=True)(extremes[1]), helper(extremes[2])
    for function in (first, users, later):
        function.compile("f8(f8, f8, f8)")
    assert " fast " in users.inspect_llvm(users.signatures[0])
    assert " fast " not in later.inspect_llvm(later.signatures[0])


def test_the_checked_mode_stops_a_kernel_that_leaves_its_buffer():
    program = """import numpy as np, streamsmooth as ss
f = ss.Exponential(0.5)
print(f.step(1.0), flush=True)
f._state = f._state[:, :-1].copy()
f.step(2.0)"""
    checked = os.environ | {"STREAMSMOOTH_CHECKED": "1"}
    done = subprocess.run([sys.executable, "-c", program], env=checked, capture_output=True, text=True)
    assert done.stdout == "1.0\n"
    assert "access outside a buffer" in done.stderr


def test_the_checked_mode_holds_a_kernel_to_its_slice():
    program = """import numba, numpy as np
from streamsmooth.kernels.runtime.pointers import start_of
read = numba.njit(lambda array, i: start_of(array)[1:3][i])
print(read(np.arange(9.0), 1), flush=True)
read(np.arange(9.0), 2)"""
    checked = os.environ | {"STREAMSMOOTH_CHECKED": "1"}
    done = subprocess.run([sys.executable, "-c", program], env=checked, capture_output=True, text=True)
    assert done.stdout == "2.0\n"
    assert "access outside a buffer" in done.stderr
