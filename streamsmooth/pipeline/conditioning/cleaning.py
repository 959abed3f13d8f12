"""From readings to samples: `invalid`, calibration, `valid_range`, `require` and `weights`, in that order."""

from collections.abc import Callable, Mapping
from math import inf, nan

import numpy as np

from streamsmooth.pipeline.counts import Counts
from streamsmooth.pipeline.field import Field
from streamsmooth.pipeline.field_options import UNBOUNDED, FieldRules
from streamsmooth.values.arrays import Floats

OPTIONS = BLOCK_OPTIONS = frozenset({"invalid", "scale", "offset", "valid_range", "require", "weights"})

FieldOf = Callable[[str], Field]


def clean(x: float, rules: FieldRules) -> float:
    if x in rules.invalid:
        return nan
    x = rules.scale * x + rules.offset
    low, high = rules.valid_range
    return x if low <= x <= high and -inf < x < inf else nan


def clean_all(xs: Floats, rules: FieldRules) -> Floats:
    if rules.invalid:
        xs = np.where(np.isin(xs, rules.invalid), nan, xs)
    if rules.scale != 1 or rules.offset:
        with np.errstate(over="ignore"):
            xs = rules.scale * xs + rules.offset
        xs[np.isinf(xs)] = nan
    if rules.valid_range != UNBOUNDED:
        xs = np.where((xs < rules.valid_range[0]) | (xs > rules.valid_range[1]), nan, xs)
    return xs


def clean_reading(
    values: Mapping[str, float], field_of: FieldOf, counts: Counts
) -> tuple[dict[str, float], float | None]:
    """The samples of the fields that are filtered, and their weight if they have one."""
    samples, weight, sound = {}, None, True
    for name, raw in values.items():
        field = field_of(name)
        rules = field.rules
        x = clean(raw, rules)
        if rules.require is not None:
            sound &= rules.require[0] <= x <= rules.require[1]
        if rules.weights:
            sound, weight = sound and x > 0, x
        if field.filtered:
            samples[name] = x
            counts.missing += x != x and raw == raw
    if not sound:
        counts.missing += sum(x == x for x in samples.values())
        samples, weight = dict.fromkeys(samples, nan), None
    return samples, weight


def clean_columns(
    columns: Mapping[str, Floats], field_of: FieldOf
) -> tuple[dict[str, Floats], Floats | None]:
    """The same for columns, whose missing values are NaN."""
    samples, weights, tests = {}, None, []
    for name, raw in columns.items():
        field = field_of(name)
        rules = field.rules
        xs = clean_all(raw, rules)
        if rules.require is not None:
            tests.append((rules.require[0] <= xs) & (xs <= rules.require[1]))
        if rules.weights:
            tests.append(xs > 0)
            weights = xs
        if field.filtered:
            samples[name] = xs
    if tests:
        sound = np.logical_and.reduce(tests)
        samples = {name: np.where(sound, xs, nan) for name, xs in samples.items()}
        weights = None if weights is None else np.where(sound, weights, 1.0)
    return samples, weights
