"""How much of each band is signal.

The logarithm of the signal's power is a hidden Markov chain over the bands: it tends to fall with
frequency, and now and then jumps, as at a line. Each hypothesis about the noise is weighed by how well it
explains the spectrum together with such a signal.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from streamsmooth.analysis.tuning.bands import Bands
from streamsmooth.analysis.tuning.noise import Hypotheses
from streamsmooth.kernels.protocol import Floats

_STATES = 100
_AVERAGED = 12
# No real spectrum follows a formula exactly: the standard deviations of the logarithm's misfit.
_NOISE_MISFIT, _SIGNAL_MISFIT = 0.12, 0.3
_FAINT = 0.2


class Separation(NamedTuple):
    signal_share: Floats
    noise: Floats


def separate(bands: Bands, noises: Hypotheses, steadiness: Floats, deriv: int, rounding: float) -> Separation:
    """`rounding` is the variance that the resolution of the readings adds."""
    share, noise = _inferred(bands, noises)
    share = np.maximum(_with_steep_tails(bands, share, noise, deriv), _share_of_lines(bands, noise))
    share, noise = _above_shelf(bands, share, noise, steadiness)
    share[_first_band_of_artefacts(bands, share, rounding) :] = 0
    if rounding > 0.5 * (np.where(share > 0, noise, bands.power) @ bands.width):
        share, noise = _above_rounding_errors(bands, share, noise, rounding)
    return Separation(share, np.where(share > 0, noise, bands.power))


def _inferred(bands: Bands, noises: Hypotheses) -> Separation:
    plausible = noises.log_prior > noises.log_prior.max() - 60
    noise, log_prior = noises.power[plausible], noises.log_prior[plausible]
    levels = np.linspace(np.log(bands.power.min()) - 6, np.log(bands.power.max()) + 1, _STATES)
    moves = [_transitions(levels, step) for step in np.diff(np.log(bands.frequency))]

    evidence = log_prior + _forward(bands, noise, levels, moves)[1]
    best = np.argsort(-evidence)[:_AVERAGED]
    noise, weights = noise[best], special.softmax(evidence[best])
    beliefs = _forward(bands, noise, levels, moves, keep=True)[0]
    share, later = np.empty(len(bands.power)), np.ones((len(noise), _STATES))
    for band in reversed(range(len(share))):
        belief = beliefs[band] * later
        belief *= (weights / belief.sum(axis=1))[:, None]
        shares = 1 / (1 + noise[:, band, None] / np.exp(levels))
        # A derivative magnifies high frequencies so much that a mere chance of signal there must not count.
        share[band] = (belief * shares).sum() if belief[shares > _FAINT].sum() > 0.5 else 0.0
        if band:
            later = (later * _likelihood(bands, band, noise, levels)) @ moves[band - 1].T
            later /= later.max(axis=1, keepdims=True)
    return Separation(share, weights @ noise)


def _transitions(levels: Floats, step: float) -> Floats:
    """From each level to each in the next band, which is higher by the factor exp(step)."""
    change, spacing = levels - levels[:, None], levels[1] - levels[0]

    def bell(slope: float, spread: float) -> Floats:
        spread = max(spread * np.sqrt(step / 0.17), 0.6 * spacing)
        density: Floats = np.exp(-0.5 * ((change - slope * step) / spread) ** 2) / spread
        return density

    moves = 0.6 * bell(-4, 0.6) + 0.3 * bell(-10, 1.5) + 0.1 * bell(-10, 5) + 1e-4
    moves[0] = 0.03 * moves[0] / moves[0].sum()  # a signal that has died away seldom returns
    moves[0, 0] += 1
    moves[1:] *= spacing / np.sqrt(2 * np.pi)
    moves[1:, 0] += np.maximum(1 - moves[1:].sum(axis=1), 0) * (levels[1:] < levels.mean())
    normalised: Floats = moves / moves.sum(axis=1, keepdims=True)
    return normalised


def _likelihood(bands: Bands, band: int, noise: Floats, levels: Floats) -> Floats:
    """Of the band's power, for each hypothesis and level: Student's t in the logarithm."""
    count, total = bands.count[band], noise[:, band, None] + np.exp(levels)
    misfit = max(_SIGNAL_MISFIT, 0.5 * (levels[1] - levels[0])) * np.exp(levels) / total
    variance = 1 / (count - 0.5) + _NOISE_MISFIT**2 + misfit**2
    base = 1 + (np.log(bands.power[band] / total) + 0.5 / count) ** 2 / (7 * variance)
    likelihood: Floats = 1 / (np.square(base * base) * np.sqrt(variance))
    return likelihood


def _forward(
    bands: Bands, noise: Floats, levels: Floats, moves: list[Floats], *, keep: bool = False
) -> tuple[list[Floats], Floats]:
    """The beliefs about the level after each band, if they are to be kept, and each hypothesis's evidence."""
    belief, evidence, beliefs = np.ones((len(noise), _STATES)), np.zeros(len(noise)), []
    for band in range(len(bands.power)):
        belief = (belief @ moves[band - 1] if band else belief) * _likelihood(bands, band, noise, levels)
        total = belief.sum(axis=1)
        belief /= total[:, None]
        evidence += np.log(total)
        if keep:
            beliefs.append(belief)
    return beliefs, evidence


def _with_steep_tails(bands: Bands, share: Floats, noise: Floats, deriv: int) -> Floats:
    """Once it is below the noise, a signal that has this derivative must fall at least so fast."""
    clear = np.maximum.accumulate(np.where(share > 0.6, np.arange(len(share)), 0))
    signal = bands.power[clear] * (bands.frequency[clear] / bands.frequency) ** (2 * deriv + 2)
    most = signal / (signal + noise)
    share = np.where(share > 0.6, share, np.minimum(share, most) * (most > _FAINT))
    # A signal that has died away comes back only on strong evidence.
    by_chance = special.gammaincc(bands.count, bands.count * bands.power / noise) > 1e-5
    proven = np.flatnonzero(~by_chance & (share > 0)).max(initial=0)
    share[proven:] *= np.logical_and.accumulate(share[proven:] > 0)
    return share


def _share_of_lines(bands: Bands, noise: Floats) -> Floats:
    """The chain may pass over a narrow line that stands alone."""
    stands_out = bands.peak > noise * (np.log(bands.count.sum()) + 12)
    return np.where(stands_out, np.maximum(1 - noise / bands.power, _FAINT), 0.0)


def _above_shelf(bands: Bands, share: Floats, noise: Floats, steadiness: Floats) -> Separation:
    """A faint, steady octave of level spectrum is noise, though no hypothesis may have had its shape."""
    from_here_up = _variance_from_here_up(bands, 1.0)
    chord, spread = np.log(np.sin(bands.frequency / 2)), np.sqrt(1 / bands.count + _NOISE_MISFIT**2)
    possible = (bands.frequency > 0.15) & (bands.frequency < 1.5) & (from_here_up < 0.01 * from_here_up[0])
    for start in np.flatnonzero(possible):
        shelf = slice(start, int(np.searchsorted(bands.frequency, 1.9 * bands.frequency[start])) + 1)
        power = bands.power[shelf]
        if len(power) < 4 or (bands.peak[shelf] > 15 * np.median(power)).any():
            continue
        (slope, _), covariance = np.polyfit(
            chord[shelf], np.log(power), 1, w=1 / spread[shelf], cov="unscaled"
        )
        if slope - 1.3 * np.sqrt(covariance[0, 0]) > -1.7 and steadiness[shelf].mean() > 0.5:
            if share[shelf].mean() < 0.25:  # known to be noise already
                break
            return _cut(bands, share, noise, int(start) + 1, float(np.median(power)))
    return Separation(share, noise)


def _above_rounding_errors(bands: Bands, share: Floats, noise: Floats, rounding: float) -> Separation:
    """A slow signal's rounding errors pile up just above it, and go on beneath it at about that level."""
    end = int(np.flatnonzero(share).max(initial=0)) + 1
    if end == len(share):
        return Separation(share, noise)
    small = _variance_from_here_up(bands, share) < rounding
    for _ in range(2):  # the first cut may lie above the top of the pile
        pile = float(bands.power[end : end + 4].mean())
        end = int(np.flatnonzero(small[1:] & (bands.power[1:] < 4 * pile)).min(initial=end - 1)) + 1
    return _cut(bands, share, noise, end, pile)


def _cut(bands: Bands, share: Floats, noise: Floats, end: int, level: float) -> Separation:
    """No signal from band `end` on, and before it noise of at least this level."""
    share = np.minimum(share, np.maximum(1 - level / bands.power, 0))
    share[end:] = 0
    return Separation(share, np.maximum(noise, level))


def _variance_from_here_up(bands: Bands, share: Floats | float) -> Floats:
    return np.cumsum((share * bands.power * bands.width)[::-1])[::-1]


def _first_band_of_artefacts(bands: Bands, share: Floats, rounding: float) -> int:
    """Where what stands above the noise is no longer signal, but rounding error or interference."""
    from_here_up, signal_up = _variance_from_here_up(bands, 1.0), _variance_from_here_up(bands, share)
    last_signal = np.maximum.accumulate(np.where(share > 0.3, bands.frequency, bands.frequency[0]))
    # Interference is faint, and lies well above the rest of the signal.
    faint = np.where(bands.frequency > 0.6, 0.02 * signal_up[0], 0.05 * (from_here_up - signal_up))
    apart = bands.frequency > np.where(bands.frequency > 1, 1.3, 1.8) * last_signal
    artefacts = apart & (share == 0) & (signal_up < faint)
    artefacts |= (bands.frequency > 1.1 * last_signal) & (signal_up < rounding)
    artefacts |= from_here_up < 1.1 * rounding
    artefacts &= signal_up < 0.5 * signal_up[0]
    return int(artefacts.argmax()) if artefacts.any() else len(share)
