"""Velocity and acceleration from a stream of noisy, unevenly timed positions."""

import numpy as np

import streamsmooth as ss
from demos import figure

NAMES = ("position (m)", "velocity (m/s)", "acceleration (m/s²)")
ROOT = complex(-0.25, 2 * np.pi * 0.5)  # a damped swing with a period of 2 s


def truth(t):
    """Position, velocity and acceleration, as columns."""
    return np.transpose([(ROOT**order * np.exp(ROOT * t)).imag for order in range(3)])


def measure(seed=1):
    random = np.random.default_rng(seed)
    t = np.cumsum(random.uniform(0.005, 0.015, 800))
    return t, truth(t)[:, 0] + random.normal(0, 0.005, t.size)


def track(t, position):
    """The instants and their estimates, one sample at a time as from a live encoder."""
    fit = ss.SavitzkyGolay(81, degree=4, deriv=(0, 1, 2), delay="center", warmup="nan")
    rows = []
    for now, reading in zip(t, position, strict=True):
        estimate = fit.step(reading, now)
        if fit.ready:
            rows.append((fit.time, *estimate))
    return np.array(rows)[:, 0], np.array(rows)[:, 1:]


def differences(t, position):
    velocity = np.gradient(position, t)
    return np.transpose([position, velocity, np.gradient(velocity, t)])


def errors(t, estimates):
    return np.sqrt(np.mean((estimates - truth(t)) ** 2, axis=0))


def draw(t, position, times, estimates, path):
    axes = figure.panels(3, "One fit gives position, velocity and acceleration", "time (s)", height=1.7)
    axes[0].plot(t, position, ".", color=figure.DATA, ms=3, label="readings")
    axes[1].plot(t, differences(t, position)[:, 1], color=figure.DATA, lw=0.6, label="plain differences")
    for order, panel in enumerate(axes):
        panel.plot(times, estimates[:, order], color=figure.RESULT, lw=2, label=None if order else "estimate")
        panel.plot(t, truth(t)[:, order], ":", color=figure.TRUTH, label=None if order else "truth")
        panel.set_ylabel(NAMES[order])
    figure.save(axes, path)


def main():
    path = figure.picture_path(__doc__)
    t, position = measure()
    times, estimates = track(t, position)
    print(f"{'RMS error':20} {'differences':>12} {'fit':>8}")
    for row in zip(NAMES, errors(t, differences(t, position)), errors(times, estimates), strict=True):
        print("{:20} {:12.4f} {:8.4f}".format(*row))
    if path:
        draw(t, position, times, estimates, path)


if __name__ == "__main__":
    main()
