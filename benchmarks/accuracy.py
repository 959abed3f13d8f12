"""How close `tune` comes to the best setting, and how other methods do. Writes into docs/choosing.md.

python -m benchmarks.accuracy
"""

import os
import re
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
from scipy.interpolate import make_smoothing_spline

import streamsmooth as ss
from benchmarks import oracle, signals
from benchmarks.signals import DT, Array, Case

PAGE = Path(__file__).parent.parent / "docs" / "choosing.md"
SEEDS = (201, 202, 203)  # kept for this report: work on `tune` with seeds below 100
DELAY_NAMES = ("causal", "10 samples", "any")
PEERS = ("GCV spline", "PyNumDiff", "moving average", "one-euro")


def tuned(case: Case) -> tuple[Array, Array]:
    """The actual and the expected errors, each (delays, orders)."""
    actual, expected = np.empty((2, len(oracle.DELAYS), 3))
    for row, limit in enumerate(oracle.DELAYS):
        results = [ss.tune(case.y, case.t, deriv=order, max_delay=limit) for order in range(3)]
        assert limit is None or all(ss.from_spec(result.spec).delay <= limit for result in results)
        actual[row] = oracle.errors(np.column_stack([r.apply(case.y, case.t) for r in results]), case)
        expected[row] = [result.error for result in results]
    return actual, expected


def _whole_record(errors: Array) -> Array:
    """The errors of a method that needs the whole record, and so competes only where any delay is allowed."""
    return np.vstack([np.full((len(oracle.DELAYS) - 1, 3), np.nan), errors])


def gcv_spline(case: Case) -> Array:
    # SciPy searches for the penalty between 0 and the number of samples, so the unit of time matters.
    # In seconds it overshoots small penalties and in samples it cannot reach large ones: it gets the better.
    errors = []
    for unit in (1.0, DT):
        spline = make_smoothing_spline(case.t / unit, case.y)
        curves = [spline(case.t / unit, order) / unit**order for order in range(3)]
        errors.append(oracle.errors(np.column_stack(curves), case))
    return _whole_record(np.min(errors, axis=0))


def pynumdiff(case: Case) -> Array:
    """Its Savitzky-Golay method, tuned by its own optimiser, which has to be told the signal's band limit."""
    with warnings.catch_warnings(action="ignore"):
        from pynumdiff.optimize import optimize
        from pynumdiff.polynomial_fit import savgoldiff

        power = np.cumsum(np.abs(np.fft.rfft(case.truth[:, 1] * np.hanning(len(case.y)))) ** 2)
        limit = np.fft.rfftfreq(len(case.y), DT)[np.searchsorted(power, 0.95 * power[-1])]
        settings, _ = optimize(savgoldiff, case.y, DT, bandlimit=limit, parallel=False)
        value, rate = savgoldiff(case.y, DT, **settings)
        curves = [value, rate, savgoldiff(rate, DT, **settings)[1]]
    return _whole_record(oracle.errors(np.column_stack(curves), case))


def _with_differences(smooth: Array, centred: bool) -> Array:
    if centred:
        return np.column_stack([smooth, np.gradient(smooth, DT), np.gradient(np.gradient(smooth, DT), DT)])
    return np.column_stack([np.diff(smooth, n, prepend=[smooth[0]] * n) / DT**n for n in range(3)])


def moving_average(case: Case) -> Array:
    """With finite differences, and the width that is best for the truth."""
    best = np.full((len(oracle.DELAYS), 3), np.inf)
    for width in {int(width) | 1 for width in np.geomspace(1, 600, 40)}:
        for row, limit in zip(best, oracle.DELAYS, strict=True):
            centred = limit != 0  # central differences take 2 samples of the delay
            delay = width // 2 if limit is None else min(width // 2, max(limit - 2, 0))
            smooth = oracle.aligned(ss.MovingAverage(width, delay=delay, dt=DT), case)[:, 0]
            row[:] = np.minimum(row, oracle.errors(_with_differences(smooth, centred), case))
    return best


def one_euro(case: Case) -> Array:
    """With backward differences, and the cut-off and speed coefficient that are best for the truth."""
    settings = product(np.geomspace(0.02, 50, 18), (0, *np.geomspace(0.03, 100, 8)))
    outputs = (ss.OneEuro(cutoff, beta, dt=DT).process(case.y) for cutoff, beta in settings)
    best = np.min([oracle.errors(_with_differences(output, False), case) for output in outputs], axis=0)
    return np.tile(best, (len(oracle.DELAYS), 1))


def clean_case(arguments: tuple[Callable[..., Array], float, int]) -> Array:
    """Errors (best, ours, expected, then each peer; delays; orders)."""
    case = signals.measure(*arguments)
    slow = pynumdiff(case) if arguments[2] == SEEDS[0] else _whole_record(np.full(3, np.nan))
    peers = [gcv_spline(case), slow, moving_average(case), one_euro(case)]
    return np.array([oracle.best_errors(case, robust=False), *tuned(case), *peers])


def flawed_case(arguments: tuple[Callable[..., Array], float, int, str]) -> Array:
    case = signals.measure(*arguments)
    return np.array([oracle.best_errors(case, robust=arguments[3] == "outliers"), *tuned(case)])


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def _spread(errors: Array) -> list[str]:
    """Of errors (cases, methods, ...), where the methods begin with best, ours and expected."""
    ratios, foreseen = errors[:, 1] / errors[:, 0], np.quantile(errors[:, 2] / errors[:, 1], [0.1, 0.9])
    return [f"{np.median(ratios):.2f}", f"{ratios.max():.2f}", "{:.2f} to {:.2f}".format(*foreseen)]


def _peer(errors: Array, column: int) -> str:
    errors = errors[~np.isnan(errors[:, column])]
    if not len(errors):
        return ""
    wins = np.mean(errors[:, column] < errors[:, 1])
    return f"{np.median(errors[:, column] / errors[:, 0]):.2f} ({wins:.0%})"


def report(clean: Array, flawed: Array) -> str:
    """`clean` is (families, cases, methods, delays, orders), and `flawed` the same by flaw."""
    every = np.concatenate(clean)
    ratios, beaten = every[:, 1] / every[:, 0], np.mean(every[:, 1, -1, 1:] < every[:, 3, -1, 1:])
    goals = [
        (f"median of {ratios.size} cases", f"{np.median(ratios):.2f}", "1.25", np.median(ratios) <= 1.25),
        ("worst case", f"{ratios.max():.2f}", "2", ratios.max() <= 2),
        ("derivatives, any delay: better than the GCV spline", f"{beaten:.0%}", "75%", beaten >= 0.75),
    ]
    by_task = [
        [str(order), name, *_spread(task)[:2], *(_peer(task, 3 + k) for k in range(len(PEERS)))]
        for order in range(3)
        for row, name in enumerate(DELAY_NAMES)
        for task in [every[:, :, row, order]]
    ]
    names = [family.__name__.replace("_", " ") for family in signals.FAMILIES]
    names += [f"motion, {flaw or 'white'}" for flaw in ("", *signals.FLAWS)]
    by_signal = [[name, *_spread(errors)] for name, errors in zip(names, [*clean, *flawed], strict=True)]
    tables = [
        _table(
            ["", "`tune`", "target", ""], [[*goal, "met" if met else "**missed**"] for *goal, met in goals]
        ),
        _table(["order", "delay", "`tune`", "worst", *PEERS], by_task),
        _table(["signal", "median", "worst", "expected / actual error, 8 cases in 10"], by_signal),
    ]
    return "\n\n".join(tables)


def main() -> None:
    clean = list(product(signals.FAMILIES, signals.NOISE_LEVELS, SEEDS))
    flawed = [
        (motion, level, seed, flaw)
        for flaw in ("", *signals.FLAWS)
        for motion in signals.MOTIONS
        for level, seed in zip((0.003, 0.03), SEEDS, strict=False)
    ]
    with ProcessPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        text = report(
            np.array(np.split(np.array(list(pool.map(clean_case, clean))), len(signals.FAMILIES))),
            np.array(np.split(np.array(list(pool.map(flawed_case, flawed))), len(signals.FLAWS) + 1)),
        )
    print(text)
    section = re.compile(r"(?<=<!-- accuracy -->\n).*(?=<!-- /accuracy -->)", re.DOTALL)
    PAGE.write_text(section.sub(text + "\n", PAGE.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    main()
