"""Running the most promising candidates on the record itself, with its times, gaps, outliers and ends."""

import numpy as np

from streamsmooth.analysis.tuning.candidates import NO_GUARD, Candidate
from streamsmooth.analysis.tuning.recording import Recording
from streamsmooth.analysis.tuning.reference import Reference
from streamsmooth.analysis.tuning.screening import Errors
from streamsmooth.filters.alignment import aligned
from streamsmooth.values.arrays import Floats

# Work is counted, not timed, so that a record gives the same answer on every machine. A unit is about 1 ns.
_WORK = 1.5e9
_WORK_WITHOUT_WINDOW = {"spline": (40, 10), "kalman": (170, 20), "jump": (470, 45)}  # and for each of delay
_GUARD_WORK = 100
_LEAST_STRETCH = 2000  # samples; on fewer, chance decides between good filters
_STRIDES = (1.4, 1.18, 1.08)  # the factors by which a width is varied, coarse to fine
_MAX_MOVES = 4  # for each stride


class Trials:
    def __init__(self, record: Recording, reference: Reference, finalists: list[Candidate]) -> None:
        self.errors: Errors = {}
        self._deriv, self._size = reference.deriv, len(record.values)
        self._regular = record.even and bool(np.isfinite(record.values).all())
        widest = max(candidate.width for candidate in finalists)
        affordable = int(_WORK / 2 / sum(map(self._work, finalists)))
        # The screening used the whole record, so a trial on a part of it is worth making only if there are
        # gaps, uneven times, outliers or steps, which the screening cannot see.
        needed = not self._regular or bool(reference.blemished.any())
        least = max(_LEAST_STRETCH, 5 * widest) if needed else self._size
        self.worthwhile = max(affordable, _LEAST_STRETCH) >= min(least, self._size)
        rows = _typical_stretch(reference, max(affordable, _LEAST_STRETCH))

        self._values = (record.values[rows] - reference.offset) / reference.scale
        self._times = None if record.even else (record.times[rows] - record.times[rows][0]) / record.step
        self._wanted = reference.estimates[rows]
        # A stream warms up only once, and the reference is least sure at the ends.
        self._scored = np.isfinite(self._wanted)
        self._scored[: max(min(widest, len(self._values) // 10), 3)] = False
        self._scored[-max(min(widest, len(self._values) // 40), 2) :] = False
        self.worthwhile &= bool(self._scored.any())
        self._weights = reference.weights[rows][self._scored]
        self._work_left = _WORK

    def error(self, candidate: Candidate) -> float:
        if candidate not in self.errors:
            self._work_left -= self._work(candidate) * len(self._values)
            found = aligned(candidate.build(self._deriv, 1.0, 1.0), self._values, self._times).values[:, 0]
            # A missing estimate is scored as if it were 0.
            misses = (np.nan_to_num(found) - self._wanted)[self._scored]
            self.errors[candidate] = float(np.average(misses**2, weights=self._weights))
        return self.errors[candidate]

    def refine(self, best: Candidate, limit: int | None) -> None:
        """Try other widths for as long as that helps."""
        for stride in _STRIDES:
            for _ in range(_MAX_MOVES):
                if self._work_left <= 0:
                    return
                near = [_resized(best, factor, limit) for factor in (stride, 1 / stride)]
                allowed = [each for each in near if each.is_valid and each.width <= self._size]
                better = min([best, *allowed], key=self.error)
                if better == best:
                    break
                best = better

    def _work(self, candidate: Candidate) -> float:
        """The units of work that one sample costs."""
        if candidate.family.guard != NO_GUARD:
            return _GUARD_WORK + self._work(candidate.unguarded)
        if not candidate.family.has_window:
            step, lag = _WORK_WITHOUT_WINDOW[candidate.family.name]
            return step + lag * candidate.delay
        if candidate.family.robust:
            return 1000 + 40 * candidate.width
        degree = candidate.family.degree
        refit = 100 + candidate.width * (2 if degree <= 3 else degree**2 / 2)
        return 5 + candidate.width / 8 + refit * (candidate.width / self._size if self._regular else 1)


def _resized(candidate: Candidate, factor: float, limit: int | None) -> Candidate:
    width = round(candidate.width * factor)
    if candidate.delay == limit or candidate.delay == 0:
        return candidate._replace(width=width)
    delay = round(candidate.delay * factor)
    if 2 * candidate.delay == candidate.width - 1 and candidate.family.has_window:
        width = 2 * delay + 1
    return candidate._replace(width=width, delay=delay if limit is None else min(delay, limit))


def _typical_stretch(reference: Reference, length: int) -> slice:
    """That many rows in a run, as lively as the whole record and with their share of outliers and steps."""
    if length >= len(reference.estimates):
        return slice(None)
    liveliness = np.cumsum(np.nan_to_num(np.diff(reference.estimates, prepend=np.nan)) ** 2)
    in_stretch = (liveliness[length:] - liveliness[:-length]) / length
    misfit = np.abs(in_stretch - liveliness[-1] / len(liveliness))
    blemishes: Floats = np.cumsum(reference.blemished, dtype=np.float64)
    margin = length // 10  # the ends may not be scored
    inside = blemishes[length - margin : len(blemishes) - margin] - blemishes[margin : margin - length]
    enough = inside >= min(blemishes[-1] * (length - 2 * margin) / len(blemishes), inside.max())
    start = int(np.where(enough, misfit, np.inf).argmin())
    return slice(start, start + length)
