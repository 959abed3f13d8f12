"""What a spectrum cannot show: which readings are outliers, and where the level steps."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from streamsmooth.analysis.tuning.resolution import hold_of
from streamsmooth.values.arrays import Floats

_OUTLIER_DEVIATIONS = 5.0
LONGEST_SPIKE = 3  # samples
_MANY_OUTLIERS, _MORE_PASSES = 0.025, 3  # beyond this share they hide each other, and are sought again
_NEIGHBOURS = 8  # trusted samples, through which a polynomial is laid
_AROUND_SPIKE = 9  # samples
_LEFT_BY_OUTLIER = 0.25  # of the squared bends around it; one of 7 deviations leaves a tenth
_UPPER_QUARTILE_OF_NORMAL = 1.15  # of its absolute value
_MEDIAN_OF_NORMAL = 0.675  # the same
_GAIN_OF_FOURTH_DIFFERENCE = 70**0.5  # for white noise

_STEP_DEVIATIONS = 5.0
_SHARP = 3.0  # a step is this many times the changes around it, and the curve's own change in a sample
_SIDE = 4  # samples on each side whose means show a step that one change cannot
_MOST_STEPS = 1 / 10  # for each sample; more are the signal's own roughness, or readings that are held
_BEYOND_ANY_RATE = 10.0  # times the quick changes of the curve; a smaller step may be a pulse of the rate
_NEARLY_ALL = 0.95
_FEW_LEAPS = 0.25  # of a coarse reading's changes; and of these leaps, those that follow another
_FLICKER = 2  # steps by which a resting reading may end up elsewhere; each leap can add one
_EARLIEST_UPDATE = 0.6  # of the usual hold


def never_turns(values: Floats) -> bool:
    """Whether the readings go one way only, as a counter's do."""
    return bool((np.diff(values) >= 0).all() or (np.diff(values) <= 0).all())


def _slopes(times: Floats, values: Floats) -> Floats:
    """At each sample, unmoved by a spike or a step."""
    spans = np.maximum(times[4:] - times[:-4], 1e-3)
    slopes: Floats = np.pad((values[4:] - values[:-4]) / spans, 2, "edge")
    return np.asarray(ndimage.median_filter(slopes, 15, mode="mirror"))


def find(times: Floats, values: Floats, least_noise: float, deriv: int) -> tuple[NDArray[np.bool_], Floats]:
    """Which samples are outliers, and the height of the step that leads to each sample, or 0."""
    wild, rises = _outliers(times, values, least_noise), np.zeros(len(values))
    if np.count_nonzero(wild) > max(_MANY_OUTLIERS * len(values), _AROUND_SPIKE):
        for _ in range(_MORE_PASSES):
            wild[~wild] = _outliers(times[~wild], values[~wild], least_noise)
    if deriv > 1:  # no filter gives a higher derivative between steps
        return wild, rises
    rises[~wild] = _steps(times[~wild], values[~wild], least_noise, deriv)
    # Where steps are many, some follow each other so closely that they look like outliers.
    by_chance = LONGEST_SPIKE * np.count_nonzero(rises) ** 2 / len(values)
    if 0 < np.count_nonzero(wild) <= 1.5 * by_chance:
        wild &= np.abs(values - np.interp(times, times[~wild], values[~wild])) > 1.5 * np.abs(rises).max()
        rises[:] = 0
        rises[~wild] = _steps(times[~wild], values[~wild], least_noise, deriv)
    return wild, rises


def _outliers(times: Floats, values: Floats, least_noise: float) -> NDArray[np.bool_]:
    """Samples, up to three in a row, that leave the curve and come back. Steps and impacts do not."""
    if never_turns(values):
        return np.zeros(len(values), np.bool_)
    slopes = _slopes(times, values)
    level = values - np.concatenate(([0], np.cumsum(np.diff(times) * (slopes[1:] + slopes[:-1]) / 2)))
    residuals = level - ndimage.median_filter(level, 7, mode="mirror")
    sizes = np.abs(residuals)
    usual = np.maximum(ndimage.percentile_filter(sizes, 75, 41, mode="mirror"), np.quantile(sizes, 0.75))
    # Most samples of a smooth curve are their own median, so slight noise shows only in differences.
    quick = np.pad(np.abs(np.diff(level, 4)), 2, "reflect") / _GAIN_OF_FOURTH_DIFFERENCE
    noise = np.maximum(usual / _UPPER_QUARTILE_OF_NORMAL, _usual_size(quick, least_noise))
    # No guard can see a spike that is smaller than the curve's own bend, and clean curves have such kinks.
    bends = ndimage.median_filter(np.pad(np.abs(np.diff(values, 2)), 1, "edge"), 61, mode="mirror")
    flagged: NDArray[np.bool_] = sizes > np.maximum(_OUTLIER_DEVIATIONS * noise, bends)

    suspects, trusted = np.flatnonzero(flagged), np.flatnonzero(~flagged)
    after = np.searchsorted(trusted, suspects)
    for near, far in ((after - 1, after - 3), (after, after + 2)):
        known = (far >= 0) & (far < len(trusted))
        i, a, b = suspects[known], trusted[near[known]], trusted[far[known]]
        slope = (values[a] - values[b]) / np.where(times[a] == times[b], np.inf, times[a] - times[b])
        miss = values[i] - values[a] - slope * (times[i] - times[a])
        flagged[i[miss / residuals[i] < 0.5]] = False
    # At the ends only one side can be asked, and a mere bend in the curve would pass for an outlier.
    for at_end, inside in ((after < 3, trusted[:11]), (after > len(trusted) - 3, trusted[-11:])):
        bend = abs(np.median(np.diff(values[inside], 2)))
        flagged[suspects[at_end & (sizes[suspects] < 40 * bend)]] = False
    flagged[suspects[np.abs(_misses(times, values, suspects, trusted)) < 0.5 * sizes[suspects]]] = False
    return flagged & ~_quick_events(times, values, flagged) if flagged.any() else flagged


def _quick_events(times: Floats, values: Floats, flagged: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Where flagged samples are part of something true: they crowd, or the curve is rough without them."""
    mended, suspects = values.copy(), np.flatnonzero(flagged)
    mended[suspects] -= _misses(times, values, suspects, np.flatnonzero(~flagged))
    before, after, crowd = (
        ndimage.convolve1d(each, np.ones(_AROUND_SPIKE), mode="constant")
        for each in (*(np.pad(np.diff(y, 2) ** 2, 1) for y in (values, mended)), flagged.astype(np.float64))
    )
    crowded = ndimage.maximum_filter1d(crowd, _AROUND_SPIKE) > LONGEST_SPIKE + 1
    return np.asarray((after > _LEFT_BY_OUTLIER * before) | crowded)


def _misses(times: Floats, values: Floats, suspects: NDArray[np.intp], trusted: NDArray[np.intp]) -> Floats:
    """From a polynomial through trusted neighbours, which follows a tight curve where a median cannot."""
    centred = np.searchsorted(trusted, suspects) - _NEIGHBOURS // 2
    first = np.clip(centred, 0, len(trusted) - _NEIGHBOURS)
    near = trusted[first[:, None] + np.arange(_NEIGHBOURS)]
    powers = (times[near] - times[suspects, None])[..., None] ** np.arange(6)
    powers[first != centred, :, 4:] = 0  # at the ends, more than a cubic would swing wide
    misses: Floats = np.sum(np.linalg.pinv(powers)[:, 0] * (values[suspects, None] - values[near]), axis=1)
    return misses


def _steps(times: Floats, values: Floats, least_noise: float, deriv: int) -> Floats:
    """For each sample, the height of the step that leads to it, or 0. A step may take up to three samples.

    `times` count usual gaps. For a rate, only steps that can be no part of it are given.
    """
    slopes, gaps = _slopes(times, values), np.diff(times)
    changes = np.diff(values) - gaps * (slopes[1:] + slopes[:-1]) / 2
    sizes = np.abs(changes) / np.maximum(gaps, 1)  # the longer a gap, the more the curve may do in it
    noise = _usual_size(sizes, np.sqrt(2) * least_noise)
    pace = np.maximum(np.abs(slopes[1:]), np.abs(slopes[:-1]))
    sharp = sizes > _SHARP * np.maximum(ndimage.median_filter(sizes, 7, mode="mirror"), pace)
    large = sizes > _STEP_DEVIATIONS * noise
    found = sharp & large

    # The mean of the samples after each gap, less that of those before it.
    across = ndimage.convolve1d(changes, 1 - np.abs(np.arange(1 - _SIDE, _SIDE)) / _SIDE, mode="constant")
    heights = np.abs(across)
    if deriv:
        large &= _apart_from_the_rate(np.diff(values), sizes, pace, large, least_noise)
        found &= large
        # Where most large changes are not sharp, as in narrow pulses, the others are sharp only by chance.
        blunt = large & ~ndimage.maximum_filter1d(found, 2 * _SIDE - 1)
        if np.count_nonzero(blunt) > np.count_nonzero(found):
            found &= sizes > _SHARP * np.median(sizes[blunt])
    else:
        clear = heights > _STEP_DEVIATIONS * _usual_size(heights, np.sqrt(2) * least_noise)
        highest = heights == ndimage.maximum_filter1d(heights, 2 * _SIDE + 1)
        found |= clear & highest & (sizes > 0.6 * heights) & (sizes > _SHARP * pace) & (changes * across > 0)
    if found.mean() > _MOST_STEPS:
        return np.zeros(len(values))
    alone = ndimage.convolve1d(found.astype(np.intp), np.ones(2 * _SIDE - 1), mode="constant") == 1
    height = np.where(alone & (np.abs(across - changes) < 3 * noise), across, changes)
    return np.concatenate(([0.0], np.where(found, height, 0.0)))


def _usual_size(sizes: Floats, least: float) -> Floats:
    """The standard deviation around each place, but no less than that of the whole record."""
    usual = np.maximum(ndimage.median_filter(sizes, 61, mode="mirror"), np.median(sizes))
    return np.asarray(np.maximum(usual / _MEDIAN_OF_NORMAL, least))


def _apart_from_the_rate(
    changes: Floats, sizes: Floats, pace: Floats, large: NDArray[np.bool_], least_noise: float
) -> NDArray[np.bool_]:
    """Changes such as a refill. A counter's own way, and all changes of a held reading, are its rate."""
    apart: NDArray[np.bool_] = sizes > _BEYOND_ANY_RATE * np.quantile(pace, 0.9)
    moves = np.sign(changes[changes != 0])
    if np.count_nonzero(changes[~apart]) < (1 - _NEARLY_ALL) * len(changes):
        return apart & _only_creeps_between_leaps(changes, large, least_noise)
    for way in (1, -1):
        if np.mean(moves == way) > _NEARLY_ALL:
            apart &= changes * way < 0
    return apart


def _only_creeps_between_leaps(changes: Floats, large: NDArray[np.bool_], half_step: float) -> bool:
    """Whether a coarse reading goes one way by single steps, and leaps back. In doubt it does not."""
    rows = np.flatnonzero(changes)
    moves, runs = changes[rows], np.diff(rows)
    leaps = np.abs(moves) > 3 * half_step
    creep = np.sign(moves[~leaps]).sum()
    if abs(creep) <= leaps.sum() + _FLICKER or leaps.mean() > _FEW_LEAPS:
        return False
    # A burst belongs to the rate, but Jump would leave it out along with the leaps back.
    bursts = large & (changes * creep > 0)
    # A held reading never changes much sooner than its next update, or it leaps again and again.
    waits = runs.min() > max(_EARLIEST_UPDATE * hold_of(np.cumsum(changes)), 1)
    again = leaps[1:] & leaps[:-1] & (runs > 1)
    return not (bursts.any() or waits or again.sum() > _FEW_LEAPS * leaps.sum())
