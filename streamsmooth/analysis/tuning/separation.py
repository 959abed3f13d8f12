"""Signal and noise in each band of a spectrum."""

from typing import NamedTuple

import numpy as np

from streamsmooth.analysis.tuning import jitter, network
from streamsmooth.analysis.tuning.clues import Clues
from streamsmooth.analysis.tuning.spectrum import Spectrum
from streamsmooth.values.arrays import Floats

_NOTHING = 1e-3  # a smaller share is none


class Parts(NamedTuple):
    """For each band. All but the share are powers."""

    signal_share: Floats
    noise: Floats
    error: Floats  # that is left once the share is kept
    doubtful: Floats  # what was taken for jitter, although a rough signal would look the same


def separate(spectrum: Spectrum, deriv: int) -> Parts:
    bands, clues = spectrum.bands, Clues(spectrum)
    said = network.judgement_of(clues.for_derivative(deriv), bands.power / bands.top)
    guessed = np.minimum(said.noise * bands.top, bands.power)
    # Where a band is all noise, its own power is the better measure.
    noise = np.where(said.chance > 0.5, guessed, bands.power - said.chance * (bands.power - guessed))
    found = jitter.Separation(said.share * (said.share > _NOTHING), noise)
    if not deriv:
        return Parts(found.signal_share, _shown(found), found.signal_share * _shown(found), 0 * noise)
    found = before = jitter.above_plateau(bands, found, clues.steadiness, deriv)
    if not spectrum.one_way:  # a counter has no jitter, however rough its rate
        found = jitter.above_tail(bands, found, clues.steadiness, deriv)
    share, hidden = found.signal_share, np.where(found.noise > noise, found.noise, guessed)
    error = said.excess * network.error_power(bands.power, share, hidden)
    return Parts(share, _shown(found), error, (share < before.signal_share) * (1 - share) ** 2 * bands.power)


def _shown(found: jitter.Separation) -> Floats:
    """The noise without drift that the signal hides, which is too much of a guess to report."""
    return found.noise.clip(max=found.noise[found.signal_share < 0.5].max(initial=found.noise[-1]))
