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
from streamsmooth.values.arrays import Floats

_STATES = 100  # levels that the signal's power can take
_AVERAGED = 12  # the likeliest hypotheses, which hold nearly all of the probability
_OUT_OF_THE_RUNNING = 60  # no spectrum makes up for a log prior this far below the best
# No real spectrum follows a formula exactly. These are the standard deviations of the logarithm's misfit.
NOISE_MISFIT, _SIGNAL_MISFIT = 0.12, 0.3
FAINT = 0.2  # a smaller share of a band's power cannot be told from a chance excess of noise
# How a signal's spectrum goes on from one band to the next: the chance, the exponent of the power law, and
# the spread of the logarithm over a quarter of an octave. It falls gently, falls steeply, or jumps.
_COURSES = ((0.6, -4, 0.6), (0.3, -10, 1.5), (0.1, -10, 5))
_QUARTER_OCTAVE = 0.17  # its natural logarithm
_ANY_JUMP = 1e-4  # leaves a chance for a line of any height
_REVIVAL = 0.03  # the chance that a signal which has died away returns in the next band


class Separation(NamedTuple):
    signal_share: Floats
    noise: Floats


def infer(bands: Bands, noises: Hypotheses) -> Separation:
    plausible = noises.log_prior > noises.log_prior.max() - _OUT_OF_THE_RUNNING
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
        # A band counts only if it more likely holds signal than not, since a derivative would magnify
        # even a small share of a high band into a large error.
        share[band] = (belief * shares).sum() if belief[shares > FAINT].sum() > 0.5 else 0.0
        if band:
            later = (later * _likelihood(bands, band, noise, levels)) @ moves[band - 1].T
            later /= later.max(axis=1, keepdims=True)
    return Separation(share, weights @ noise)


def _transitions(levels: Floats, step: float) -> Floats:
    """From each level to each in the next band, which is higher by the factor exp(step)."""
    change, spacing = levels - levels[:, None], levels[1] - levels[0]

    def bell(slope: float, spread: float) -> Floats:
        spread = max(spread * np.sqrt(step / _QUARTER_OCTAVE), 0.6 * spacing)
        density: Floats = np.exp(-0.5 * ((change - slope * step) / spread) ** 2) / spread
        return density

    moves = np.sum([chance * bell(*course) for chance, *course in _COURSES], axis=0) + _ANY_JUMP
    moves[0] = _REVIVAL * moves[0] / moves[0].sum()
    moves[0, 0] += 1
    moves[1:] *= spacing / np.sqrt(2 * np.pi)
    moves[1:, 0] += np.maximum(1 - moves[1:].sum(axis=1), 0) * (levels[1:] < levels.mean())
    normalised: Floats = moves / moves.sum(axis=1, keepdims=True)
    return normalised


def _likelihood(bands: Bands, band: int, noise: Floats, levels: Floats) -> Floats:
    """Of the band's power, for each hypothesis and level: Student's t in the logarithm."""
    count, total = bands.count[band], noise[:, band, None] + np.exp(levels)
    misfit = max(_SIGNAL_MISFIT, 0.5 * (levels[1] - levels[0])) * np.exp(levels) / total
    variance = 1 / (count - 0.5) + NOISE_MISFIT**2 + misfit**2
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
