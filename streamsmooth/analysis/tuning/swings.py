"""Fitting Kalman filters to the reference. They have too many settings to screen them all.

Fitting by likelihood would take correlated noise for signal, which the reference has set apart.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import TypeVar

from streamsmooth.analysis.tuning.candidates import Candidate, Family
from streamsmooth.analysis.tuning.reference import Reference
from streamsmooth.analysis.tuning.screening import Errors, screen_kalman, widths

Rung = TypeVar("Rung", int, float)

_DEGREES = (2, 3, 4)
# A quicker swing or less damping would make a narrow resonance, which fails once the signal's pace changes.
_SWINGS, _DAMPINGS = (0.0, 0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0), (0.1, 0.2, 0.4, 0.7, 1.5, 3.0, 6.0)
_STARTS = ((0.0, 0.7), (0.7, 0.2), (1.4, 0.2), (0.7, 0.7), (1.0, 1.5))  # swing and damping
_LEAST_DECAYS = 10  # a swing must die out this many times within the record, or the record cannot show it
_WORTH_A_MOVE = 0.995  # of the squared error


class KalmanFit:
    """`errors` has every filter that was tried."""

    def __init__(self, reference: Reference) -> None:
        self.errors: Errors = {}
        self._reference, self._samples = reference, len(reference.estimates)
        self._widths = widths(self._samples)
        self._least: Errors = {}
        self._leaders: list[Candidate] = []

    def fit(self, delay: int, width: int, thorough: bool) -> None:
        """`width` is that of the best other filter. The first fit must be thorough; others build on it."""
        starts = [leader._replace(delay=delay) for leader in self._leaders]
        if not thorough:
            self._descend(min(starts, key=self._error))
            return
        self._leaders = []
        for degree in (degree for degree in _DEGREES if degree >= self._reference.deriv):
            family, near = Family("kalman", degree), min(self._widths, key=lambda each: abs(each - width))
            fresh = [
                Candidate(family, each, delay, False, *shape)
                for each, shape in product((near, *_beside(self._widths, near, 5)), _STARTS)
            ]
            earlier = [start for start in starts if start.family == family]
            self._leaders.append(self._descend(min(earlier + fresh, key=self._error)))

    def _descend(self, best: Candidate) -> Candidate:
        while True:
            better = min(self._neighbours(best), key=self._error)
            if not self._error(better) < _WORTH_A_MOVE * self._error(best):
                return best
            best = better

    def _neighbours(self, centre: Candidate) -> Iterator[Candidate]:
        for rungs in (1, 3):
            yield from (centre._replace(width=width) for width in _beside(self._widths, centre.width, rungs))
        for swing in _beside(_SWINGS, centre.swing, 1):
            yield centre._replace(swing=swing)
            # A swing is counted in bandwidths, so the same period needs both to change.
            shorter_and_longer = _beside(self._widths, centre.width, 3)
            yield centre._replace(swing=swing, width=shorter_and_longer[swing > centre.swing])
        if centre.swing:
            yield from (centre._replace(damping=each) for each in _beside(_DAMPINGS, centre.damping, 1))

    def _error(self, candidate: Candidate) -> float:
        """With a guard against outliers, if that is better."""
        if candidate not in self._least:
            decays = self._samples * candidate.damping * candidate.swing / candidate.bandwidth
            allowed = candidate.is_valid and (decays >= _LEAST_DECAYS or not candidate.swing)
            found = screen_kalman(self._reference, candidate) if allowed else {}
            self.errors |= found
            self._least[candidate] = min(found.values(), default=float("inf"))
        return self._least[candidate]


def _beside(ladder: Sequence[Rung], value: Rung, rungs: int) -> tuple[Rung, Rung]:
    """The values that many rungs below and above, as far as the ladder goes."""
    place = ladder.index(value)
    return ladder[max(place - rungs, 0)], ladder[min(place + rungs, len(ladder) - 1)]
