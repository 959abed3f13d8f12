"""The terms that named models add up: an amplitude times a shape with one or two coefficients."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamsmooth.values.arrays import Floats


class Shape(ABC):
    """One term, with coefficients (a, b) or (a, b, c).

    The search for starting values sees x scaled to [-1/2, 1/2]. It tries each of `candidates` for the
    *form*, the coefficients that are not linear, and solves for the amplitudes of `columns`.
    """

    letters: str
    template: str
    # How a shift of x changes each coefficient: "same", "add" (by the shift), "scale" or "mix".
    under_shift: tuple[str, ...]

    @abstractmethod
    def value(self, x: Floats, term: Floats) -> Floats: ...

    @abstractmethod
    def gradient(self, x: Floats, term: Floats) -> list[Floats]: ...

    @abstractmethod
    def moved(self, term: Any, shift: float) -> tuple[Any, ...]: ...

    @abstractmethod
    def candidates(self, u: Floats, residuals: Floats) -> Iterator[tuple[float, ...]]: ...

    @abstractmethod
    def term(self, amplitudes: Floats, form: Floats, span: float) -> tuple[float, ...]:
        """Coefficients for x = u * span."""

    def layouts(self, u: Floats, y: Floats, count: int) -> Iterator[Floats]:
        """Forms for all terms at once, for shapes where adding one at a time can go astray."""
        return iter(())

    def columns(self, u: Floats, form: Floats) -> list[Floats]:
        return [self.value(u, np.array([1.0, *form]))]

    def tidied(self, term: Floats) -> tuple[float, ...]:
        return tuple(term)


class Exponential(Shape):
    letters, template, under_shift = "ab", "{a}*exp({b}*x)", ("scale", "same")

    def value(self, x: Floats, term: Floats) -> Floats:
        return np.asarray(term[0] * np.exp(term[1] * x))

    def gradient(self, x: Floats, term: Floats) -> list[Floats]:
        growth = np.exp(term[1] * x)
        return [growth, term[0] * x * growth]

    def moved(self, term: Any, shift: float) -> tuple[Any, ...]:
        return term[0] * np.exp(term[1] * shift), term[1]

    def candidates(self, u: Floats, residuals: Floats) -> Iterator[tuple[float, ...]]:
        for rate in np.geomspace(0.05, 300, 18):
            yield from ((rate,), (-rate,))

    def term(self, amplitudes: Floats, form: Floats, span: float) -> tuple[float, ...]:
        return amplitudes[0], form[0] / span


class Peak(Shape):
    letters, under_shift = "abc", ("same", "add", "same")

    @abstractmethod
    def profile(self, square: Floats) -> tuple[Floats, Floats]:
        """Height at a squared distance from the centre, and its rate of fall with that square."""

    def value(self, x: Floats, term: Floats) -> Floats:
        return np.asarray(term[0] * self.profile(((x - term[1]) / term[2]) ** 2)[0])

    def gradient(self, x: Floats, term: Floats) -> list[Floats]:
        distance = (x - term[1]) / term[2]
        height, fall = self.profile(distance**2)
        by_centre = 2 * term[0] / term[2] * distance * fall
        return [height, by_centre, by_centre * distance]

    def moved(self, term: Any, shift: float) -> tuple[Any, ...]:
        return term[0], term[1] - shift, term[2]

    def candidates(self, u: Floats, residuals: Floats) -> Iterator[tuple[float, ...]]:
        """At each width, the places where the residuals' local sum is highest and lowest."""
        sums = np.concatenate(([0.0], np.cumsum(residuals)))
        width = 1.0
        while width > max(0.5 * np.median(np.diff(u)), 0.05 / len(u)):
            first, last = np.searchsorted(u, u - width), np.searchsorted(u, u + width, side="right")
            local = (sums[last] - sums[first]) / np.sqrt(last - first)
            for index in {local.argmax(), local.argmin(), residuals.argmax(), residuals.argmin()}:
                yield u[index], width
            width /= 1.7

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

    def tidied(self, term: Floats) -> tuple[float, ...]:
        return term[0], term[1], abs(term[2])


class Gaussian(Peak):
    template = "{a}*exp(-((x - {b})/{c})**2)"

    def profile(self, square: Floats) -> tuple[Floats, Floats]:
        height = np.exp(-square)
        return height, height


class Lorentzian(Peak):
    template = "{a}/(1 + ((x - {b})/{c})**2)"

    def profile(self, square: Floats) -> tuple[Floats, Floats]:
        height = 1 / (1 + square)
        return height, height**2


class Sine(Shape):
    letters, template, under_shift = "abc", "{a}*sin({b}*x + {c})", ("same", "same", "mix")

    def value(self, x: Floats, term: Floats) -> Floats:
        return np.asarray(term[0] * np.sin(term[1] * x + term[2]))

    def gradient(self, x: Floats, term: Floats) -> list[Floats]:
        angle = term[1] * x + term[2]
        by_phase = term[0] * np.cos(angle)
        return [np.sin(angle), x * by_phase, by_phase]

    def moved(self, term: Any, shift: float) -> tuple[Any, ...]:
        phase = term[2] + term[1] * shift
        return term[0], term[1], phase - 2 * np.pi * np.round(phase.real / (2 * np.pi))

    def candidates(self, u: Floats, residuals: Floats) -> Iterator[tuple[float, ...]]:
        """The tallest peaks of a periodogram, and periods too long to show in one."""
        gaps = np.diff(u)
        # Dropping samples onto a fine grid, empty elsewhere, lets one FFT serve for uneven x.
        samples = int(min(round(1 / np.median(gaps[gaps > 0])), 2**18))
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

    def tidied(self, term: Floats) -> tuple[float, ...]:
        height, rate, phase = -term if term[1] < 0 else term
        return abs(height), rate, phase + np.pi * (height < 0)
