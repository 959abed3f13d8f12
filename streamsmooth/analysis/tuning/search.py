"""The search for the best filter within a delay, and within a few other delays for comparison."""

from collections.abc import Callable

from streamsmooth.analysis.tuning.candidates import JUMP, Candidate, Family, differences, jumps
from streamsmooth.analysis.tuning.recording import Recording
from streamsmooth.analysis.tuning.reference import Reference
from streamsmooth.analysis.tuning.screening import Errors, screen, widths
from streamsmooth.analysis.tuning.swings import KalmanFit
from streamsmooth.analysis.tuning.trials import Trials

_OTHER_DELAYS = 4  # rows of the report, besides no delay, the limit and any delay
_HOPELESS = 5  # screening ends at this many times the best width so far
_FINALISTS = 3  # families that are run on the record for each delay
# Where there are outliers, a filter that lets them through must gain this much in squared error, since the
# stream may bring larger ones than the record did.
_UNGUARDED_HANDICAP = 0.25


class Search:
    """`limit` is in samples. With `by_time`, delays beyond that many samples are made durations."""

    def __init__(
        self,
        record: Recording,
        reference: Reference,
        limit: int | None,
        by_time: int | None,
        progress: Callable[[float], object],
    ) -> None:
        self._variance, self._has_outliers = reference.variance, reference.outliers > 0
        self._by_time = range(0) if by_time is None or limit is None else range(by_time + 1, limit + 1)
        self.errors = self._screened(reference, len(record.values), limit, progress)
        self.errors |= self._kalmans(reference, limit if by_time is None else by_time)
        self.errors = {
            marked: error for each, error in self.errors.items() if (marked := self._marked(each)).is_valid
        }
        self.limits = self._limits(limit)

        finalists = self._leaders(limit)
        for other in self.limits:
            leaders = self._leaders(other)
            # The screening sees neither how well a filter bridges gaps nor what it does to outliers.
            finalists += leaders[:_FINALISTS] + list({_kind(c.family): c for c in leaders[::-1]}.values())
        if reference.steps:
            finalists += [jump for jump in jumps(limit) if self._marked(jump).is_valid]
        if reference.has_corners:
            finalists += [each for each in differences() if each.is_valid and self._marked(each) == each]
        finalists = list(dict.fromkeys(finalists))
        trials, untried = Trials(record, reference, finalists), {}
        if reference.steps and not trials.worthwhile:
            # A filter that dilutes the steps can be too wide to run, and then Jump is needed all the more.
            finalists = [each for each in finalists if each.family == JUMP]
            trials, untried = Trials(record, reference, finalists), self.errors
        if trials.worthwhile:
            for done, candidate in enumerate(finalists):
                trials.error(candidate)
                progress(0.6 + 0.25 * done / len(finalists))
            trials.errors |= untried
            self.errors = trials.errors
            if reference.steps:  # Jump may gain from delays that no linear filter can use
                self.limits = self._limits(limit)
            starts = [(leader, limit) for leader in self._leaders(limit)[:_FINALISTS]]
            if reference.steps:  # a slow level needs a wider Jump than any finalist
                starts.append((self._best_fixed_jump(limit), limit))
            starts += [(self.best(other), other) for other in self.limits]
            starts = [start for start in starts if start[0] not in untried]
            for done, (candidate, longest) in enumerate(starts):
                if by_time is not None and limit is not None and candidate.delay <= limit:
                    longest = candidate.delay  # a longer one might no longer be in time
                trials.refine(candidate, longest)
                progress(0.85 + 0.15 * done / len(starts))

    def best(self, limit: int | None) -> Candidate:
        return self._leaders(limit)[0]

    def _best_fixed_jump(self, limit: int | None) -> Candidate:
        fixed = [each for each in self.errors if each.family == JUMP and each.width]
        return min(
            (each for each in fixed if limit is None or each.delay <= limit), key=self.errors.__getitem__
        )

    def _marked(self, candidate: Candidate) -> Candidate:
        return candidate._replace(by_time=True) if candidate.delay in self._by_time else candidate

    def _score(self, candidate: Candidate, error: float) -> float:
        exposed = self._has_outliers and not candidate.rejects_outliers
        # The last term stands for rounding, which must not decide between exact filters.
        return (error + self._variance + 1e-26) * (candidate.handicap + _UNGUARDED_HANDICAP * exposed)

    def _leaders(self, limit: int | None) -> list[Candidate]:
        """The best of each family within the limit, best first."""
        leaders: dict[Family, tuple[float, Candidate]] = {}
        for candidate, error in self.errors.items():
            if limit is None or candidate.delay <= limit:
                entry = (self._score(candidate, error), candidate)
                leaders[candidate.family] = min(entry, leaders.get(candidate.family, entry))
        return [candidate for _, candidate in sorted(leaders.values())]

    def _screened(
        self, reference: Reference, samples: int, limit: int | None, progress: Callable[[float], object]
    ) -> Errors:
        errors: Errors = {}
        records = [(float("inf"), 1)] * 2  # the least error so far and its width: causal, and with any delay
        every = widths(samples)
        for done, width in enumerate(every):
            found = screen(reference, width, limit)
            errors |= found
            for index, among in enumerate(([e for c, e in found.items() if c.delay == 0], found.values())):
                records[index] = min(records[index], (min(among, default=float("inf")), width))
            if width > max(100, _HOPELESS * records[0][1], _HOPELESS * records[1][1]):
                break
            progress(0.3 + 0.3 * done / len(every))
        # Only the best width for each family and delay can be chosen.
        best = {(c.family, c.delay): c for c in sorted(errors, key=errors.__getitem__)[::-1]}
        return {candidate: errors[candidate] for candidate in best.values()}

    def _kalmans(self, reference: Reference, limit: int | None) -> Errors:
        """The closest fits are for no delay and for the limit.

        With a delay, Kalman gains only by copying the reference's cut-off, so that has to be a sure one.
        """
        kalman = KalmanFit(reference)
        for other in self._limits(limit) if reference.ends_clearly else [0]:
            rival = self.best(other)
            delay = rival.delay if other is None else min(other, rival.width)
            kalman.fit(delay, rival.width, thorough=other in (0, limit))
        return kalman.errors

    def _limits(self, limit: int | None) -> list[int | None]:
        longest = self.best(None).delay
        halved = [2**power for power in range(longest.bit_length()) if 2**power <= 0.8 * longest]
        return [*sorted({0, limit or 0, *halved[-_OTHER_DELAYS:]}), None]


def _kind(family: Family) -> tuple[str, bool, int]:
    """What the families have in common that meet gaps and outliers in the same way."""
    return "window" if family.has_window and not family.robust else family.name, family.robust, family.guard
