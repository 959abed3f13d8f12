"""Signal and noise in each band of a spectrum."""

from typing import NamedTuple

import numpy as np

from streamsmooth.analysis.tuning import jitter, network
from streamsmooth.analysis.tuning.blemishes import never_turns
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
    verdict = network.verdict_on(clues.for_derivative(deriv), bands.power / bands.top)
    guessed = np.minimum(verdict.noise * bands.top, bands.power)
    # Where a band is all noise, its own power is the better measure.
    noise = np.where(verdict.chance > 0.5, guessed, bands.power - verdict.chance * (bands.power - guessed))
    found = before = jitter.Separation(verdict.share * (verdict.share > _NOTHING), noise)
    if deriv:
        found = before = jitter.above_plateau(bands, found, clues.steadiness, deriv)
        if not never_turns(spectrum.readings):  # a counter has no jitter, however rough its rate
            found = jitter.above_tail(bands, found, clues.steadiness, deriv)
    share = found.signal_share
    # Drift that the signal hides adds to a derivative's error, but it is too much of a guess to report.
    shown = np.minimum(found.noise, found.noise[share < 0.5].max(initial=found.noise[-1]))
    error = share * shown
    if deriv:
        hidden = np.where(found.noise > noise, found.noise, guessed)
        error = verdict.excess * network.error_power(bands.power, share, hidden)
    return Parts(share, shown, error, (share < before.signal_share) * (1 - share) ** 2 * bands.power)
