"""The terms that named models add up: an amplitude times a shape with one or two coefficients."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamsmooth.kernels.curves import formulas
from streamsmooth.values.arrays import Floats


class Shape(ABC):
    """One term, with coefficients (a, b) or (a, b, c).

    Its formula is in kernels/curves/formulas.py, under `code`. The search for starting values sees x scaled
    to [-1/2, 1/2], and tries each of `candidates` for the *form*, the coefficients that are not linear.
    It solves for the amplitudes of `columns`.
    """

    code: int
    letters: str
    template: str
    # How a shift of x changes each coefficient: "same", "add" (by the shift), "scale" or "mix".
    under_shift: tuple[str, ...]
    powers_of_x: tuple[int, ...]  # in the unit of each coefficient

    @abstractmethod
    def moved(self, term: Any, shift: float) -> tuple[Any, ...]: ...

    @abstractmethod
    def candidates(self, u: Floats, residuals: Floats) -> Iterator[tuple[float, ...]]: ...

    @abstractmethod
    def columns(self, u: Floats, form: Floats) -> list[Floats]: ...

    @abstractmethod
    def term(self, amplitudes: Floats, form: Floats, span: float) -> tuple[float, ...]:
        """Coefficients for x = u * span."""

    def quick_candidates(self, u: Floats, residuals: Floats) -> Iterator[tuple[float, ...]]:
        """For a rolling fit, which cannot wait for a long search."""
        return self.candidates(u, residuals)

    def layouts(self, u: Floats, y: Floats, count: int) -> Iterator[Floats]:
        """Forms for all terms at once, for shapes where adding one at a time can go astray."""
        return iter(())

    def tidied(self, term: list[float]) -> tuple[float, ...]:
        return tuple(term)


class Exponential(Shape):
    letters, template, under_shift = "ab", "{a}*exp({b}*x)", ("scale", "same")
    code, powers_of_x = formulas.EXPONENTIAL, (0, -1)
    _RATES = tuple(np.geomspace(0.05, 300, 18).tolist())

    def moved(self, term: Any, shift: float) -> tuple[Any, ...]:
        return term[0] * np.exp(term[1] * shift), term[1]

    def candidates(self, u: Floats, residuals: Floats) -> Iterator[tuple[float, ...]]:
        for rate in self._RATES:
            yield from ((rate,), (-rate,))

    def columns(self, u: Floats, form: Floats) -> list[Floats]:
        return [np.exp(form[0] * u)]

    def term(self, amplitudes: Floats, form: Floats, span: float) -> tuple[float, ...]:
        return amplitudes[0], form[0] / span


class Peak(Shape):
    letters, under_shift, powers_of_x = "abc", ("same", "add", "same"), (0, 1, 1)

    def moved(self, term: Any, shift: float) -> tuple[Any, ...]:
        return term[0], term[1] - shift, term[2]

    def candidates(self, u: Floats, residuals: Floats) -> Iterator[tuple[float, ...]]:
        """At each width, the places where the residuals' local sum is highest and lowest."""
        sums = np.concatenate(([0.0], np.cumsum(residuals)))
        narrowest = max(0.5 * np.median(np.diff(u)), 0.05 / len(u))
        extremes, widths = {int(residuals.argmax()), int(residuals.argmin())}, [1.0]
        while widths[-1] > narrowest:
            widths.append(widths[-1] / 1.7)
        reach, places = np.array(widths[:-1])[:, None], u.tolist()
        first, last = u.searchsorted(u - reach), u.searchsorted(u + reach, "right")
        local = (sums[last] - sums[first]) / np.sqrt(last - first)
        for width, *ends in zip(
            widths, local.argmax(axis=1).tolist(), local.argmin(axis=1).tolist(), strict=False
        ):
            for index in {*ends, *extremes}:
                yield places[index], width

    def layouts(self, u: Floats, y: Floats, count: int) -> Iterator[Floats]:
        """The most prominent humps, and an even share of the area; for peaks and for dips."""
        from scipy.signal import find_peaks

        span = max(len(y) // 100, 3)
        smooth = np.convolve(np.pad(y, span // 2, mode="edge"), np.ones(span) / span, "valid")[: len(y)]
        places = np.arange(len(u))
        for height in (smooth - smooth.min(), smooth.max() - smooth):
            tops, found = find_peaks(height, prominence=0, width=0)
            best = np.argsort(-found["prominences"])[:count]
            widths = np.interp(found["right_ips"], places, u) - np.interp(found["left_ips"], places, u)
            if len(best) == count:
                yield np.column_stack([u[tops[best]], 0.6 * widths[best]])
            area = np.cumsum(height**2 * np.gradient(u))
            marks = np.interp(np.linspace(0.02, 0.98, 2 * count + 1) * area[-1], area, u)
            yield np.column_stack([marks[1::2], np.full(count, 0.4 * (marks[-1] - marks[0]) / count)])

    def term(self, amplitudes: Floats, form: Floats, span: float) -> tuple[float, ...]:
        return amplitudes[0], form[0] * span, form[1] * span

    def tidied(self, term: list[float]) -> tuple[float, ...]:
        return term[0], term[1], abs(term[2])


class Gaussian(Peak):
    code, template = formulas.GAUSSIAN, "{a}*exp(-((x - {b})/{c})**2)"

    def columns(self, u: Floats, form: Floats) -> list[Floats]:
        return [np.exp(-(((u - form[0]) / form[1]) ** 2))]


class Lorentzian(Peak):
    code, template = formulas.LORENTZIAN, "{a}/(1 + ((x - {b})/{c})**2)"

    def columns(self, u: Floats, form: Floats) -> list[Floats]:
        return [1 / (1 + ((u - form[0]) / form[1]) ** 2)]


class Sine(Shape):
    letters, template, under_shift = "abc", "{a}*sin({b}*x + {c})", ("same", "same", "mix")
    code, powers_of_x = formulas.SINE, (0, -1, 0)
    # Of the even record that a periodogram takes the real one for.
    _CHEAP_SAMPLES, _MOST_SAMPLES = 2**13, 2**18

    def moved(self, term: Any, shift: float) -> tuple[Any, ...]:
        phase = term[2] + term[1] * shift
        return term[0], term[1], phase - 2 * np.pi * np.round(phase.real / (2 * np.pi))

    def quick_candidates(self, u: Floats, residuals: Floats) -> Iterator[tuple[float, ...]]:
        """The finest grid takes a tenth of a second. A long outage needs it, but stamps in bursts do not."""
        gaps = np.sort(np.diff(u))
        wide = max(gaps.item(len(gaps) * 9 // 10), 2 / self._MOST_SAMPLES)
        return self.candidates(u, residuals, max(round(2 / wide), self._CHEAP_SAMPLES))

    def candidates(
        self, u: Floats, residuals: Floats, most: int = _MOST_SAMPLES
    ) -> Iterator[tuple[float, ...]]:
        """The tallest peaks of a periodogram, and periods too long to show in one."""
        gaps = np.diff(u)
        # Dropping samples onto a fine grid, empty elsewhere, lets one FFT serve for uneven x.
        samples = int(min(round(1 / np.median(gaps[gaps > 0])), most))
        cells, padding = 4 * samples, 4
        grid = np.bincount(np.rint((u + 0.5) * cells).astype(np.intp), residuals)
        power = np.abs(np.fft.rfft(grid, cells * padding))[: samples * padding // 2 + 1]
        peaks = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
        for cycles in (*peaks[np.argsort(-power[peaks])[:12]] / padding, 0.1, 0.25, 0.5, 0.75, 1.0):
            yield (2 * np.pi * cycles,)

    def columns(self, u: Floats, form: Floats) -> list[Floats]:
        return [np.sin(form[0] * u), np.cos(form[0] * u)]

    def term(self, amplitudes: Floats, form: Floats, span: float) -> tuple[float, ...]:
        return np.hypot(*amplitudes), form[0] / span, np.arctan2(amplitudes[1], amplitudes[0])

    def tidied(self, term: list[float]) -> tuple[float, ...]:
        height, rate, phase = [-value for value in term] if term[1] < 0 else term
        return abs(height), rate, phase + np.pi * (height < 0)
