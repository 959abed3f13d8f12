"""A power spectrum averaged in bands of a quarter of an octave."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamsmooth.values.arrays import Floats

_RATIO = 2**0.25  # between the edges of a band
_WIDEST = 1 / 12  # of all frequencies: the top bands are kept narrow, so that the shape of the noise shows
_LEAST_COUNT = 1.5  # independent Fourier coefficients in a band


@dataclass(frozen=True)
class Bands:
    """Frequencies are in radians a step. White noise of variance v has the power v in every band."""

    starts: NDArray[np.intp]  # each band's first place in the spectrum
    sizes: NDArray[np.intp]
    frequency: Floats
    power: Floats
    peak: Floats

    @property
    def width(self) -> Floats:
        """Each band's share of all frequencies: `power @ width` is the variance."""
        return self.sizes / float(self.sizes.sum())

    @property
    def top(self) -> float:
        """The usual power of the top octave, which is that of the noise if it is white."""
        return float(np.exp(np.log(self.power[self.frequency > np.pi / 2]).mean()))

    def means(self, values: Floats) -> Floats:
        """Of something that has a value at every frequency."""
        return np.asarray(np.add.reduceat(values, self.starts) / self.sizes)


def in_bands(frequency: Floats, power: Floats, samples: int) -> Bands:
    least = round(_LEAST_COUNT * 2 * len(power) / samples)
    edges = [len(power)]
    while edges[-1] >= 2 * least:
        size = min(edges[-1] * (1 - 1 / _RATIO), len(power) * _WIDEST)
        edges.append(edges[-1] - max(round(size), least))
    starts = np.array([0, *edges[-2:0:-1]])
    sizes = np.diff(starts, append=len(power))
    centres, means = (np.add.reduceat(each, starts) / sizes for each in (frequency, power))
    means = np.maximum(means, 1e-22 * means.max() + 1e-30)
    return Bands(starts, sizes, centres, means, np.maximum.reduceat(power, starts))
