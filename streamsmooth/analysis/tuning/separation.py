"""Signal and noise in each band: what was inferred, corrected where real sensors depart from the model."""

from typing import NamedTuple

import numpy as np
from scipy import special

from streamsmooth.analysis.tuning import jitter
from streamsmooth.analysis.tuning.bands import Bands
from streamsmooth.analysis.tuning.inference import FAINT, Separation, infer
from streamsmooth.analysis.tuning.noise import Hypotheses
from streamsmooth.analysis.tuning.shapes import cut, span_from, variance_from_here_up
from streamsmooth.values.arrays import Floats

# Frequencies are in radians a step.
_CLEAR = 0.6  # a band with this share of signal stands above the noise
_BY_CHANCE = 1e-5  # noise alone makes a band so strong this rarely
_LINE_MARGIN = 12  # times the noise, above its highest expected peak; chance does it in 1 record of 160,000
_FEW_BURSTS = 0.9  # the top band's steadiness is 1, unless bursts hold over three quarters of its power
_BEYOND_BUMPS = 0.9  # no bump of such noise gives a band this share of signal

_ROUNDING_PILE = 4  # bands up to this many times the pile of rounding errors belong to it
_MOSTLY_ROUNDING = 0.5  # of the noise

# Interference lies a gap above the last band of signal, and is faint. A slow line is more likely to be
# signal than a fast one, so it has to be further off and fainter.
_FAST_GAP_FROM, _FAST_GAP, _SLOW_GAP = 1.0, 1.3, 1.8  # ratios of frequency
_FAST_LINE_FROM, _SHARE_OF_SIGNAL, _SHARE_OF_NOISE = 0.6, 0.02, 0.05


class Parts(NamedTuple):
    """For each band. All but the share are powers."""

    signal_share: Floats
    noise: Floats
    slow_noise: Floats  # what jitter probably adds below the frequencies at which it shows
    doubtful: Floats  # what was taken for jitter, although a rough signal would look the same


def separate(
    bands: Bands,
    noises: Hypotheses,
    steadiness: Floats,
    deriv: int,
    rounding: float,
    counts: bool,
    hold: float,
) -> Parts:
    """`rounding` is the variance that the resolution of the readings adds.

    `counts`: they never turn back. `hold` is the number of samples for which each stays the same.
    """
    share, noise = infer(bands, noises)
    share = np.maximum(_with_steep_tails(bands, share, noise, deriv), _share_of_lines(bands, noise))
    share, noise = jitter.above_shelf(bands, share, noise, steadiness)
    slow_noise = doubtful = np.zeros(len(share))
    if deriv:
        if hold > 1:  # what is quicker than the sensor's own updates is the stairs that they make
            share, noise = _below_stairs(bands, share, noise, hold)
        floor, share = noise, _below_bursts(share, steadiness)
        share, noise = jitter.above_knee(bands, share, noise, steadiness, deriv)
        share, noise = jitter.above_plateau(bands, share, noise, steadiness, deriv)
        before = share = jitter.below_valley(bands, share, deriv)
        if not counts:  # a counter has no jitter, however rough its rate
            share, noise = jitter.above_tail(bands, share, noise, steadiness, deriv)
            doubtful = (before - share) ** 2 * bands.power
        if (noise > floor).any():
            slow_noise = jitter.slow_noise(bands, share, noise)
    share[_first_band_of_artefacts(bands, share, rounding) :] = 0
    if rounding > _MOSTLY_ROUNDING * (np.where(share > 0, noise, bands.power) @ bands.width):
        share, noise = _above_rounding_errors(bands, share, noise, rounding)
    return Parts(share, np.where(share > 0, noise, bands.power), slow_noise, doubtful)


def _with_steep_tails(bands: Bands, share: Floats, noise: Floats, deriv: int) -> Floats:
    """Limit the signal where it is below the noise.

    For derivative n to exist, the power must fall at least as fast as frequency^-(2n + 2).
    """
    clear = np.maximum.accumulate(np.where(share > _CLEAR, np.arange(len(share)), 0))
    signal = bands.power[clear] * (bands.frequency[clear] / bands.frequency) ** (2 * deriv + 2)
    most = signal / (signal + noise)
    share = np.where(share > _CLEAR, share, np.minimum(share, most) * (most > FAINT))
    # A signal that has died away comes back only on strong evidence.
    by_chance = special.gammaincc(bands.count, bands.count * bands.power / noise) > _BY_CHANCE
    proven = np.flatnonzero(~by_chance & (share > 0)).max(initial=0)
    share[proven:] *= np.logical_and.accumulate(share[proven:] > 0)
    return share


def _share_of_lines(bands: Bands, noise: Floats) -> Floats:
    """The share of signal in bands that hold a narrow line, which the inference can miss."""
    stands_out = bands.peak > noise * (np.log(bands.count.sum()) + _LINE_MARGIN)
    return np.where(stands_out, np.maximum(1 - noise / bands.power, FAINT), 0.0)


def _below_bursts(share: Floats, steadiness: Floats) -> Floats:
    """Noise in a few short bursts has a bumpy spectrum, so a signal that has sunk into it stays there."""
    if steadiness[-1] > _FEW_BURSTS:
        return share
    sure = int(np.flatnonzero(share > _BEYOND_BUMPS).max(initial=0))
    rest = share[sure:]
    sunk = np.logical_or.accumulate(rest < _CLEAR)
    return np.concatenate((share[:sure], np.where(sunk, np.minimum.accumulate(rest), rest)))


def _below_stairs(bands: Bands, share: Floats, noise: Floats, hold: float) -> Separation:
    """End the signal at the quickest change that the updates can show. Just below lies their noise."""
    end = max(int(np.searchsorted(bands.frequency, np.pi / hold)), 1)
    return cut(bands, share, noise, end, float(np.median(bands.power[span_from(bands, end - 1, 0.7)])))


def _above_rounding_errors(bands: Bands, share: Floats, noise: Floats, rounding: float) -> Separation:
    """End the signal where its rounding errors begin.

    The rounding errors of a slow signal are not white: they pile up at frequencies just above the signal's.
    The noise under the signal is taken to be as strong as that pile.
    """
    end = int(np.flatnonzero(share).max(initial=0)) + 1
    if end == len(share):
        return Separation(share, noise)
    small = variance_from_here_up(bands, share) < rounding
    for _ in range(2):  # the first cut may lie above the top of the pile
        pile = float(bands.power[end : end + 4].mean())
        end = (
            int(np.flatnonzero(small[1:] & (bands.power[1:] < _ROUNDING_PILE * pile)).min(initial=end - 1))
            + 1
        )
    return cut(bands, share, noise, end, pile)


def _first_band_of_artefacts(bands: Bands, share: Floats, rounding: float) -> int:
    """Where what stands above the noise is no longer signal, but rounding error or interference."""
    from_here_up, signal_up = (
        variance_from_here_up(bands, 1.0),
        variance_from_here_up(bands, share),
    )
    last_signal = np.maximum.accumulate(
        np.where(share > jitter.SOME_SIGNAL, bands.frequency, bands.frequency[0])
    )
    fast = bands.frequency > _FAST_LINE_FROM
    faint = np.where(fast, _SHARE_OF_SIGNAL * signal_up[0], _SHARE_OF_NOISE * (from_here_up - signal_up))
    apart = bands.frequency > np.where(bands.frequency > _FAST_GAP_FROM, _FAST_GAP, _SLOW_GAP) * last_signal
    artefacts = apart & (share == 0) & (signal_up < faint)
    # What rounding could explain, with a tenth to spare, is no signal either; but most of the signal stays.
    artefacts |= (bands.frequency > 1.1 * last_signal) & (signal_up < rounding)
    artefacts |= from_here_up < 1.1 * rounding
    artefacts &= signal_up < 0.5 * signal_up[0]
    return int(artefacts.argmax()) if artefacts.any() else len(share)
