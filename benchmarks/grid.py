"""Every filter in every shape of call, so that a cliff shows without anyone looking for it.

The filters and their settings are those of the contract tests. The table has the first settings of each
filter, and any others that have a cliff; `python -m benchmarks.grid --all` shows them all.
"""

import sys
from collections.abc import Callable

import numpy as np

from benchmarks.harness import loop, seconds
from tests.support.filters import CLASSES, example_specs, with_settings

CHANNELS, PACKET, WARM_UP, MOST_SAMPLES, ROUNDS = 3, 32, 256, 32_000, 5
SECONDS_A_TURN = 0.01  # a slow filter gets fewer samples
# A sample should cost no more than this many plain steps. Times replace a dot product by a fit.
LIMITS = {"step": 1, "timed step": 6, "3 channels": 2, "32 samples": 1.5, "large block": 1.5}

RNG = np.random.default_rng(0)
VALUES = np.sin(np.arange(WARM_UP + MOST_SAMPLES) / 50) + RNG.normal(0, 0.1, WARM_UP + MOST_SAMPLES)
TIMES = np.cumsum(RNG.uniform(0.5, 1.5, len(VALUES)))
DATES = np.datetime64("2026-01-01") + (TIMES * 1e6).astype("timedelta64[us]")


def shapes(spec: str, samples: int) -> dict[str, Callable[[], float]]:
    """For each shape, a function that gives the seconds for one sample of a filter that is warmed up."""
    xs = VALUES[WARM_UP:][:samples]
    rows = [(x,) * CHANNELS for x in xs.tolist()]
    single, wide = with_settings(spec), with_settings(spec, channels=CHANNELS)

    def shape(design, verb, statement, values, times=None):
        width, later = design.channels or 1, (TIMES if times is None else times)[WARM_UP:][:samples]
        run = loop(statement, values=values, block=later, times=later.tolist(), call=None)

        def measure() -> float:
            f, first = design.fresh(), VALUES[:WARM_UP]
            first = np.tile(first, (width, 1)).T if design.channels else first
            f.process(first, None if times is None else times[:WARM_UP])
            return seconds(lambda: run(call=getattr(f, verb))) / (samples * width)

        return measure

    each, each_timed = "for x in values: call(x)", "for x, t in zip(values, times): call(x, t)"
    return {
        "step": shape(single, "step", each, xs.tolist()),
        "timed step": shape(single, "step", each_timed, xs.tolist(), TIMES),
        "dated step": shape(single, "step", each_timed, xs.tolist(), DATES),
        "3 channels": shape(wide, "step", each, rows),
        "32 samples": shape(single, "process", each, list(xs.reshape(-1, PACKET))),
        "large block": shape(single, "process", each, [xs]),
        "timed block": shape(single, "process", "call(values, block)", xs, TIMES),
    }


def sized_shapes(spec: str) -> dict[str, Callable[[], float]]:
    """With as many samples in each as take about a turn. Finding that out compiles them, too."""
    sized = {}
    for shape, measure in shapes(spec, 10 * PACKET).items():
        samples = np.clip(SECONDS_A_TURN / min(measure(), measure()), 20 * PACKET, MOST_SAMPLES)
        sized[shape] = shapes(spec, int(samples) // PACKET * PACKET)[shape]
    return sized


def costs(spec: str) -> dict[str, float]:
    """Nanoseconds for one sample, the least of several turns."""
    measures = sized_shapes(spec)
    turns = [[measures[shape]() * 1e9 for shape in LIMITS] for _ in range(ROUNDS)]
    return dict(zip(LIMITS, np.min(turns, axis=0).tolist(), strict=True))


def table(everything: bool) -> str:
    lines = [f"| ns for one sample | {' | '.join(LIMITS)} |", "|---" * (1 + len(LIMITS)) + "|"]
    for kind in CLASSES:
        for place, spec in enumerate(example_specs(kind)):
            measured = costs(spec)
            cliffs = [shape for shape, cost in measured.items() if cost > LIMITS[shape] * measured["step"]]
            cells = [
                f"**{cost:,.0f}**" if shape in cliffs else f"{cost:,.0f}" for shape, cost in measured.items()
            ]
            if everything or cliffs or place == 0:
                lines.append(f"| `{spec}` | {' | '.join(cells)} |")
    return "\n".join(lines)


if __name__ == "__main__":
    print(table("--all" in sys.argv))
