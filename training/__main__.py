"""Writes the weights of `tune`'s networks, which takes about 45 minutes on two cores.

pip install torch && OPENBLAS_NUM_THREADS=1 python -m training
"""

from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from numba import njit

from streamsmooth.analysis.tuning import grid
from streamsmooth.analysis.tuning.network import WEIGHTS
from training.examples import examples
from training.fitting import fitted

RECORDS, PASSES, NETWORKS = 80_000, 12, 4


def simulated():
    """Examples in groups, each with one number of bands."""
    groups = defaultdict(list)
    with ProcessPoolExecutor(initializer=_compile_forecasts) as pool:
        for of_record in pool.map(examples, range(RECORDS), chunksize=200):
            for example in of_record:
                groups[len(example["power"])].append(example)
    return [
        {name: np.stack([each[name] for each in group]) for name in group[0]} for group in groups.values()
    ]


def _compile_forecasts():
    """In Python they would take most of the time."""
    grid.burg_predictor = njit(grid.burg_predictor)


def write_weights(groups):
    with ProcessPoolExecutor() as pool:
        networks = list(pool.map(partial(fitted, groups, PASSES), range(NETWORKS)))
    np.savez_compressed(
        WEIGHTS, **{name: np.stack([each[name] for each in networks]) for name in networks[0]}
    )


if __name__ == "__main__":
    write_weights(simulated())
