"""The native `step` must be as safe as a Python method, and agree with the plain one."""

import gc
import inspect
import math
import os
import shutil
import subprocess
import sys
import threading
import tracemalloc
import weakref
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import streamsmooth as ss
from streamsmooth.filters.base.compiled import CompiledFilter


@pytest.fixture(params=["native", "plain"])
def step_of(request):
    return lambda f: f.step if request.param == "native" else CompiledFilter.step.__get__(f)


def test_step_is_a_documented_builtin():
    step = ss.SavitzkyGolay(5).step
    assert inspect.isbuiltin(step)
    assert str(inspect.signature(step)) == "(x, t=None, weight=None)"
    assert "estimate" in step.__doc__


def test_step_keeps_its_filter_alive_and_no_longer(step_of):
    f = ss.MovingAverage(2)
    step, alive = step_of(f), weakref.ref(f)
    del f
    gc.collect()
    assert [step(1.0), step(3.0)] == [1, 2]
    del step
    assert alive() is None


def test_step_follows_reset_and_a_growing_window(step_of):
    f = ss.MovingAverage("1h")
    step = step_of(f)
    step(1e9, 0)
    f.reset()
    assert [step(i, i) for i in range(100)][-1] == 49.5


@pytest.mark.parametrize("kind", [int, bool, np.float64, np.float32, np.int16, np.array, Fraction, Decimal])
def test_any_number_will_do(step_of, kind):
    result = step_of(ss.MovingAverage(3))(kind(1), kind(1), kind(1))
    assert type(result) is float
    assert result == 1


@pytest.mark.parametrize(
    "odd", [np.complex128(1 + 2j), np.complex64(1), np.array("1.5"), np.array(np.timedelta64(2, "ns"))]
)
def test_what_merely_converts_to_a_float_is_no_number(odd):
    single, pair = ss.MovingAverage(3), ss.MovingAverage(3, channels=2)
    calls = [
        lambda: single.step(odd),
        lambda: single.step(1.0, None, odd),
        lambda: pair.step((1.0, odd)),
        lambda: ss.Chain(single, single).step(odd),
    ]
    for call in calls:
        with pytest.raises((TypeError, ValueError)):
            call()
    assert single.step(5.0) == 5


def test_none_minus_one_and_keywords(step_of):
    f = ss.MovingAverage(9)
    step = step_of(f)
    assert math.isnan(step(None, 0))
    assert step(-1, t=1) == -1
    assert step(x=3, t=2) == 1
    assert step(7, 3, None) == 3
    assert step(11, weight=5, t=4.5) == 8
    assert f.time == 4.5
    assert step_of(ss.MovingAverage(2))(4, None, weight=2) == 4


@pytest.mark.parametrize("bad", ["1.5", b"1", np.str_("1"), [1.0], 1j, object()])
def test_anything_else_is_a_type_error(step_of, bad):
    f = ss.MovingAverage(3)
    for arguments in ((bad,), (1.0, bad), (1.0, 1.0, bad)):
        with pytest.raises(TypeError):
            step_of(f)(*arguments)
    assert f.snapshot() == f.fresh().snapshot()


def test_wrong_calls_raise(step_of):
    step = step_of(ss.MovingAverage(3))
    for call in (step, lambda: step(1, 2, 3, 4), lambda: step(1, u=2), lambda: step(1, 2, t=3)):
        with pytest.raises(TypeError):
            call()
    with pytest.raises(OverflowError):
        step(10**400)
    with pytest.raises(TypeError):
        ss.MovingAverage.step(object(), 1.0)
    with pytest.raises(AttributeError):
        object.__new__(ss.MovingAverage).step(1.0)


def test_a_number_that_resets_the_filter_while_it_is_read(step_of):
    f = ss.MovingAverage(3)

    class Meddler:
        def __float__(self):
            f.reset()
            return 5.0

    f.step(100.0)
    assert step_of(f)(Meddler()) == 5


def test_a_filter_that_another_thread_is_using_refuses(step_of):
    started, checked = threading.Event(), threading.Event()

    class Waiting(ss.MovingAverage):
        def _advance(self, *arguments):
            started.set()
            checked.wait()
            super()._advance(*arguments)

    f = Waiting(9)
    worker = threading.Thread(target=f.process, args=([1, 2],), daemon=True)
    worker.start()
    started.wait()
    for call in (lambda: step_of(f)(50.0), lambda: f.process([50]), f.flush):
        with pytest.raises(RuntimeError, match="another thread"):
            call()
    checked.set()
    worker.join()
    assert step_of(f)(3.0) == 2


def test_a_subclass_may_override_step():
    class Doubling(ss.MovingAverage):
        def step(self, x, t=None, weight=None):
            return super().step(2 * x, t, weight)

    assert Doubling(3).step(4) == 8


@pytest.mark.parametrize("spec", ["savgol(9)", "savgol(9, 5, deriv=(0, 1), stderr=True)"])
def test_nothing_leaks(step_of, spec):
    f = ss.from_spec(spec)
    step, number, text = step_of(f), np.float64(2.5), "".join(["no", "t"])

    def exercise():
        for _ in range(2000):
            step(number), step(x=number), step(None)
            try:  # noqa: SIM105
                step(text)
            except TypeError:
                pass

    exercise()
    references = [sys.getrefcount(item) for item in (f, number, text)]
    tracemalloc.start()
    exercise()
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 10_000
    assert [sys.getrefcount(item) for item in (f, number, text)] == references


PROGRAM = """import inspect, streamsmooth as ss
f = ss.MovingAverage(2)
print(inspect.isbuiltin(f.step), f.step(1), f.step(2))"""


def output_of(program, **options):
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, **options)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_ordinary_dispatch_can_be_chosen():
    assert output_of(PROGRAM, env={**os.environ, "STREAMSMOOTH_PLAIN_STEP": "1"}) == "False 1.0 1.5\n"


def test_compiled_code_comes_from_disk_the_second_time():
    output_of(PROGRAM)
    log = output_of(PROGRAM, env={**os.environ, "NUMBA_DEBUG_CACHE": "1"})
    assert "data loaded" in log
    assert "data saved" not in log


def test_a_damaged_compile_cache_is_made_anew(tmp_path):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    program = "import numpy as np; from streamsmooth.kernels.windows.convolution import correlate as c; "
    program += "out = np.empty((99, 1)); c(np.ones((100, 1)), np.ones(2), out); print(out.sum())"
    output_of(program, env=environment)
    for file in tmp_path.rglob("*.nb?"):
        file.write_bytes(file.read_bytes()[:20])
    assert output_of(program, env=environment) == "198.0\n"
    assert "data loaded" in output_of(program, env={**environment, "NUMBA_DEBUG_CACHE": "1"})


def test_l18_runs_with_nowhere_to_keep_compiled_code(tmp_path):
    package = tmp_path / "streamsmooth"
    shutil.copytree(Path(ss.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # Files where the folders would go: unlike permissions, these stop root too.
    for blocked in [tmp_path / "home", *(path.parent / "__pycache__" for path in package.rglob("*.py"))]:
        blocked.touch()
    environment = {"HOME": str(tmp_path / "home"), "PYTHONDONTWRITEBYTECODE": "1"}
    program = PROGRAM + "; print(f.process(range(99))[-1], ss.__file__)"
    expected = f"True 1.0 1.5\n97.5 {package / '__init__.py'}\n"
    assert output_of(program, cwd=tmp_path, env=environment) == expected
    assert not list(tmp_path.rglob("*.nbi"))
