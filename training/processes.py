"""Random signals of the kinds that sensors meet, with their derivatives.

Time counts samples, and frequencies are in radians a sample.
"""

import numpy as np
from numpy.polynomial import Polynomial
from scipy import fft, special

FINE = 4  # points for each sample, so that a signal can be quicker than its samples


class Dice:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.between, self.normal = self.rng.uniform, self.rng.standard_normal

    def chance(self, probability):
        return self.rng.random() < probability

    def scale(self, least, most, size=None):
        """Evenly spread in the logarithm."""
        return np.exp(self.between(np.log(least), np.log(most), size))

    def pick(self, odds):
        weights = np.array(list(odds.values()), float)
        return list(odds)[self.rng.choice(len(odds), p=weights / weights.sum())]

    def gaussian(self, amplitude, count):
        """A process of unit variance with this spectrum."""
        return unit(fft.irfft(amplitude * fft.rfft(self.normal(count)), count))


def unit(values):
    return values / (values.std() + 1e-100)


class Process:
    """One to three parts, each a drive that is the value itself, its rate or its acceleration.

    `kind` is "motion", which is smooth and sampled amply, "quick", which is logged too slowly, "counter",
    "trend", which is a line or a parabola with next to nothing on it, or "any".
    """

    def __init__(self, dice, samples):
        self._dice, self._samples = dice, samples
        self._margin = samples // 7 + 24
        self._count = FINE * fft.next_fast_len(samples + 2 * self._margin, real=True)
        self._t = np.arange(self._count) / FINE
        self._frequency = 2 * np.pi * FINE * fft.rfftfreq(self._count)
        # The transform wraps around, so the drives fade out within the margins.
        from_end = np.minimum(self._t, self._t[::-1]) / self._margin
        self._gate = special.erfc((0.5 - from_end) * 10) / 2
        if dice.chance(0.3):
            self._gate = self._gate * self._activity()
        self.kind = dice.pick({"motion": 36, "any": 38, "quick": 12, "counter": 10, "trend": 4})
        self.counts = self.kind == "counter"
        slowest = min(2 / samples, 0.02)
        pace = dice.scale(
            *{"motion": (2 * slowest, 0.2), "quick": (0.08, 1.2)}.get(self.kind, (slowest, 0.3))
        )
        self.limit = min(max(pace * dice.scale(1.2, 10), 0.06), dice.scale(0.25, 1.3))  # of a motion's pace
        self._trend = Polynomial([0])
        self._spectrum = self._counter(pace) if self.counts else self._sum_of_parts(pace)
        if not self.counts:
            self._trend = self._climb()

    def derivative(self, order):
        """On the fine grid, from the first sample to the last."""
        whole = fft.irfft(self._spectrum * (1j * self._frequency) ** order, self._count)
        whole += self._trend.deriv(order)(self._t)
        return whole[FINE * self._margin :][: FINE * self._samples]

    def has_derivative(self, order):
        """Whether that derivative's spectrum dies away within what the samples can show."""
        power = np.abs(self._spectrum) ** 2 * self._frequency ** (2 * order)
        quick, too_quick = (power[self._frequency > edge].sum() for edge in (1.5, np.pi))
        return order == 0 or max(quick / 0.4, too_quick / (0.2 if self.counts else 0.08)) < power.sum()

    def size_near(self, frequency):
        """That of white noise which is as strong as the signal around this frequency."""
        near = np.abs(self._frequency / frequency - 1) < 0.3 + self._frequency[1] / frequency
        return np.sqrt(np.mean(np.abs(self._spectrum[near]) ** 2) / self._count / FINE)

    def _sum_of_parts(self, pace):
        dice = self._dice
        total = self._part(pace, gusts=dice.between(0.3, 1.2) * dice.chance(0.55))
        for _ in range(dice.pick({0: 7, 1: 3} if self.kind == "motion" else {0: 5, 1: 3.5, 2: 1.5})):
            quicker = min(pace * dice.scale(1.5, 25), dice.scale(0.4, 1.5))
            # A faint hiss that never changes is noise by any useful definition, so these parts come and go.
            total = total + self._part(quicker, gusts=dice.between(0.7, 1.6)) * dice.scale(0.2, 1.5) * (
                pace / quicker
            ) ** dice.between(0, 1)
        total = total * self._inertia(pace)
        if self.kind != "motion" and dice.chance(0.1):
            total = total + self._vibration() * np.linalg.norm(total) * dice.scale(0.12, 1.5)
        return total

    def _vibration(self):
        """The spectrum of strong, steady tones. Faint ones are the sensor's hum."""
        dice, first = self._dice, self._dice.scale(0.15, 1.2)
        others = np.arange(2, 5) * first if dice.chance(0.5) else dice.between(first, 2.2, 3)
        drive = np.sin(first * self._t + dice.between(0, 7))
        for pace in others[others < 2.2][: dice.pick({0: 1, 1: 1, 2: 1, 3: 1})]:
            drive += np.sin(pace * self._t + dice.between(0, 7)) * dice.scale(0.1, 1) * first / pace
        spectrum = fft.rfft(drive * self._gate)
        return spectrum / np.linalg.norm(spectrum)

    def _climb(self):
        """Some trends are so steep that the readings never turn, although nothing is counted."""
        dice = self._dice
        if self.kind == "trend":
            height = self.derivative(0).std() * dice.scale(300, 1e6)
            return Polynomial([0, 1, dice.normal() * dice.chance(0.5)], domain=(0, self._samples)) * height
        if dice.chance(0.12):
            return Polynomial([0, np.abs(self.derivative(1)).max() * dice.scale(0.7, 5)])
        return Polynomial([0, dice.normal() * dice.scale(0.4, 40) / self._count * dice.chance(0.25)])

    def _part(self, pace, gusts):
        """Its spectrum, scaled so that its rate has unit size."""
        dice, s = self._dice, 1j * self._frequency
        drive = dice.pick(
            {self._wander: 10, self._tones: 3, self._cycles: 3, self._events: 4, self._switching: 2}
        )
        gate = self._gate
        if drive == self._wander and gusts:
            gate = gate * np.exp(gusts * self._smooth(pace * dice.scale(0.03, 1.5)))
        spectrum = fft.rfft(drive(pace) * gate)
        for _ in range(dice.pick({0: 4, 1: 4, 2: 2})):
            spectrum /= s + pace * dice.scale(0.02, 1.5)
        spectrum[0] = 0
        return spectrum / (np.linalg.norm(spectrum * np.minimum(self._frequency, 1)) + 1e-100)

    def _counter(self, pace):
        dice = self._dice
        drive = dice.pick({self._wander: 2, self._tones: 2, self._events: 1, self._switching: 2})
        rate = unit(drive(pace))
        rate = np.maximum(rate - np.quantile(rate, dice.between(0, 0.6)), 0) + dice.scale(
            0.01, 5
        ) * dice.chance(0.45)
        if dice.chance(0.3):  # it also runs back, as a battery's charge does
            rate *= np.sign(self._switching(min(pace, 0.1)))
        elif dice.chance(0.65):  # clouds
            shade = self._wander(dice.scale(0.05, 1.5)) * dice.scale(0.1, 2) * self._activity()
            rate *= special.expit(shade + dice.between(0, 2))
        spectrum = fft.rfft(rate * self._gate) * np.exp(-0.5 * (dice.scale(0.3, 1.5) * self._frequency) ** 2)
        self._trend = Polynomial([0, spectrum[0].real / self._count])
        return np.concatenate(([0], spectrum[1:] / (1j * self._frequency[1:])))

    def _inertia(self, pace):
        """Nothing real follows every jolt."""
        dice = self._dice
        response = np.exp(-0.5 * (0.3 * self._frequency) ** 2)
        if self.kind == "motion":
            return response / (1 + (self._frequency / self.limit) ** 4) ** dice.between(0.25, 1.0)
        if dice.chance(0.6):
            relative = self._frequency / dice.scale(min(max(2 * pace, 0.04), 1), 3)
            if dice.chance(0.5):
                return response / (1 + 1j * relative) ** dice.pick({1: 2, 2: 2, 3: 1})
            return response / np.sqrt(1 + relative ** dice.pick({4: 2, 6: 1, 8: 1}))
        return response

    def _smooth(self, pace):
        return self._dice.gaussian(
            np.exp(-0.5 * (self._frequency / max(pace, 4 / self._samples)) ** 2), self._count
        )

    def _activity(self):
        """Bouts of movement between rests."""
        dice = self._dice
        bouts = self._smooth(dice.scale(4, 60) / self._samples) + dice.between(-0.5, 1)
        return special.expit(bouts * dice.scale(3, 20)) + dice.scale(1e-4, 0.2)

    def _wander(self, pace):
        dice, relative = self._dice, self._frequency / pace
        if dice.chance(0.15):
            amplitude = np.exp(-(relative ** dice.between(0.6, 2)))
        elif dice.chance(0.15):
            amplitude = (1 + relative**4) ** -dice.between(0.5, 1.2)
        else:
            amplitude = (1 + relative**2) ** -dice.scale(0.3, 2)
        if dice.chance(0.35):
            resonant = relative / dice.scale(0.7, 5)
            amplitude = amplitude / np.abs(1 - resonant**2 + 1j * dice.scale(0.08, 1) * resonant)
        drive = dice.gaussian(amplitude, self._count)
        if dice.chance(0.1):
            return np.tanh(unit(drive) * dice.scale(0.7, 4) + dice.normal())
        return drive

    def _phase(self, pace):
        dice = self._dice
        speed = np.ones(self._count)
        if dice.chance(0.5):
            speed += dice.scale(0.01, 0.25) * self._smooth(pace * dice.scale(0.03, 0.3))
        elif dice.chance(0.3):  # a sweep
            speed = np.linspace(dice.scale(0.03, 0.7), 1, self._count)[:: dice.pick({1: 1, -1: 1})]
        return np.cumsum(speed) * pace / FINE + dice.between(0, 7)

    def _tones(self, pace):
        dice = self._dice
        drive = np.sin(self._phase(pace))
        for ratio in dice.scale(1.2, 12, dice.pick({0: 3, 1: 2, 2: 2, 3: 1})):
            if pace * ratio < 1:
                drive += np.sin(pace * ratio * self._t + dice.between(0, 7)) * dice.scale(0.2, 2) / ratio
        return drive

    def _cycles(self, pace):
        """Such as steps, heartbeats or days."""
        dice = self._dice
        phase = self._phase(min(pace, 0.4))
        if dice.chance(0.3):
            drive = np.maximum(np.sin(phase) + dice.between(-0.6, 0.6), 0) ** dice.between(1, 3)
        else:
            sharpness = dice.scale(0.5, 60, dice.pick({1: 1, 2: 1, 4: 1}))
            drive = sum(
                dice.normal() * np.exp(k * (np.cos(phase + dice.between(0, 7)) - 1)) for k in sharpness
            )
        return (drive - drive.mean()) * (1 + dice.scale(0.01, 0.4) * self._smooth(pace / 4))

    def _knocks(self, rate):
        dice = self._dice
        count = max(dice.rng.poisson(rate * self._samples), 2)
        places = dice.rng.integers(FINE * self._margin, FINE * (self._margin + self._samples), count)
        return np.bincount(places, dice.normal(count) * dice.scale(0.3, 1, count), self._count)

    def _events(self, pace):
        """Peaks or moves, or impacts that ring."""
        dice, total = self._dice, 0
        rate, shape = pace * dice.scale(0.01, 0.15), dice.pick({"bell": 3, "edge": 1, "ring": 2, "move": 2})
        for _ in range(dice.pick({1: 1, 3: 2})):
            x = self._frequency / (pace * dice.scale(0.7, 4))
            if shape == "bell":
                response = np.exp(-0.5 * x**2)
            elif shape == "edge":
                response = np.exp(-x) * (1 + x)
            elif shape == "ring":
                response = 1 / (1 - x**2 + 1j * dice.scale(0.15, 2.5) * x)
            else:  # it starts and ends at definite times
                response = np.sinc(x / 3) ** dice.pick({2: 1, 3: 2})
            total = total + response * fft.rfft(self._knocks(rate))
        return fft.irfft(total, self._count)

    def _switching(self, pace):
        dice = self._dice
        runs = np.cumsum(self._knocks(pace * dice.scale(0.05, 0.4)) != 0)
        levels = dice.normal(runs[-1] + 1) * dice.scale(dice.scale(0.01, 1), 1, runs[-1] + 1)
        return levels[runs] if dice.chance(0.6) else runs % 2 - 0.5
