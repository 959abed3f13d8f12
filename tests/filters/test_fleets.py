"""Many filters at once give what each gives by itself."""

from itertools import pairwise

import numpy as np
import pytest

from streamsmooth import from_spec
from streamsmooth.filters import fleets
from streamsmooth.filters.alignment import aligned

SPECS = [
    'moving("40s")',
    "savgol(7, delay=3, deriv=(0, 1))",
    "exponential(tau=4)",
    'chain(median(3, delay=1), savgol("30s", 1, delay="5s", deriv=(0, 1)))',
    'chain(savgol("20s", 1, deriv=1), moving(3))',
    "chain(savgol(9, 1), lowess(11, robust=True))",
    'chain(moving("9s"), median("20s"))',
    'chain(median("30s"), fit("exp1", 6))',
]


def runs(random, start):
    sizes = random.integers(1, 90, 25)
    t = np.concatenate([start + np.cumsum(random.uniform(0.1, 1, size)) for size in sizes])
    xs = np.where(random.random(len(t)) < 0.05, np.nan, random.normal(size=len(t)))
    return np.cumsum([0, *sizes]), xs, t, random.uniform(0.5, 2, len(t))


@pytest.mark.parametrize("spec", SPECS)
def test_each_filter_takes_its_own_run(spec):
    random, design = np.random.default_rng(0), from_spec(spec)
    together, apart = ([design.fresh() for _ in range(25)] for _ in range(2))
    for start in (0, 100):
        bounds, xs, t, weights = runs(random, start)
        found = fleets.advance_each(together, bounds, xs, t, weights)
        parts = [
            made.estimates(xs[a:b], t[a:b], weights[a:b])
            for made, (a, b) in zip(apart, pairwise(bounds), strict=True)
        ]
        for column, expected in zip(found, zip(*parts, strict=True), strict=True):
            np.testing.assert_allclose(column[~np.isnan(found.time)], np.concatenate(expected), atol=1e-12)
    restored = [fleets.restored(fleets.snapshot_of(made), design.fresh()) for made in together]
    assert [made.snapshot() for made in restored] == [made.snapshot() for made in together]


@pytest.mark.parametrize("spec", SPECS)
def test_whole_runs_start_afresh(spec):
    design, (bounds, xs, t, weights) = from_spec(spec), runs(np.random.default_rng(1), 0)
    parts = [aligned(design, xs[a:b], t[a:b], weights[a:b]).values for a, b in pairwise(bounds)]
    np.testing.assert_allclose(fleets.aligned_each(design, bounds, xs, t, weights), np.concatenate(parts))


def test_room_is_that_of_the_fullest_window():
    chains = [from_spec('chain(moving(3), moving("9s", max_samples=20))') for _ in range(2)]
    chains[1].process(np.ones(5), np.arange(5.0))
    assert fleets.room_in(chains).tolist() == [20, 15]
