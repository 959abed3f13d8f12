"""A spectrum in few enough tones to screen filters against it."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

from streamsmooth.values.arrays import Floats

_TONES = 300  # enough to follow any filter's response, and few enough to screen thousands of filters
_HIGHER_TONES = 40  # these are all noise, so a few will do


class Tones(NamedTuple):
    """The spectrum gathered into a few tones, at radians a step of the record."""

    frequency: Floats
    power: Floats  # without the outliers and the steps
    signal_share: Floats
    outlier_power: Floats
    step_power: Floats

    @property
    def in_top_octave(self) -> NDArray[np.bool_]:
        return np.asarray(self.frequency > self.frequency[-1] / 2)

    def joined(self, higher: "Tones") -> "Tones":
        return Tones(*(np.concatenate(pair) for pair in zip(self, higher, strict=True)))


def gathered(
    frequency: Floats, power: Floats, share: Floats, outlier_power: float, rise_power: float
) -> Tones:
    """The last two are the mean squares of the outliers and of the steps' heights, over all samples."""
    starts: NDArray[np.intp] = np.unique(np.geomspace(1, len(power) - 1, _TONES).astype(np.intp))
    total, moment, signal = (np.add.reduceat(power * each, starts) for each in (1, frequency, share))
    sizes = np.diff(starts, append=len(power))
    centres, widths = moment / total, sizes / len(power)
    step_power = rise_power * widths / (2 * np.sin(centres / 2)) ** 2
    return Tones(centres, total / len(power), signal / total, outlier_power * widths, step_power)


def with_trend(tones: Tones, trend: Polynomial, size: int) -> Tones:
    """Add two very slow tones, one with the slope of the trend and one with its curvature."""
    slow = np.array([0.01, np.sqrt(12)]) / size
    power = np.array([trend.deriv(order)(size / 2) / slow[order - 1] ** order for order in (1, 2)]) ** 2
    return Tones(slow, power, np.ones(2), np.zeros(2), np.zeros(2)).joined(tones)


def with_higher_noise(tones: Tones) -> Tones:
    """Carry the top octave's noise and outliers on, up to half a turn a step."""
    top, end = tones.in_top_octave, tones.frequency[-1]
    edges, none = np.geomspace(end, np.pi, _HIGHER_TONES + 1), np.zeros(_HIGHER_TONES)
    centres, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / (end / 2)
    noise, outliers = tones.power[top] @ (1 - tones.signal_share[top]), tones.outlier_power[top].sum()
    return tones.joined(Tones(centres, noise * widths, none, outliers * widths, none))
