"""Draw the picture of a value and its rate in docs/concepts.md."""

import numpy as np

import streamsmooth as ss
from demos import figure


def truth(t):
    """A temperature with a slow swing and a quick rise, and its rate."""
    rise = np.tanh((t - 36) / 5)
    return 22 + 1.2 * np.sin(t / 4.5) + 1.5 * rise, 1.2 / 4.5 * np.cos(t / 4.5) + 1.5 / 5 * (1 - rise**2)


def main():
    path = figure.picture_path(__doc__) or "docs/images/overview.png"
    random = np.random.default_rng(3)
    t = np.sort(random.uniform(-4, 74, 1000))
    t = t[(t < 15) | (t > 16.5)]
    readings = truth(t)[0] + random.normal(0, 0.3, t.size)

    fit = ss.SavitzkyGolay("7s", degree=2, deriv=(0, 1), delay="center")
    times, estimates, _ = fit.estimates(readings, t)

    axes = figure.panels(2, "Noisy, unevenly timed readings in; value and rate out", "time (s)", height=1.7)
    axes[0].plot(t, readings, ".", color=figure.DATA, ms=3, label="readings")
    for order, (name, colour) in enumerate([("smoothed", figure.RESULT), ("rate", figure.DERIVATIVE)]):
        axes[order].plot(times, estimates[:, order], color=colour, lw=2.2, label=name)
        axes[order].plot(t, truth(t)[order], ":", color=figure.TRUTH, lw=1.2, label="truth")
        axes[order].set_ylabel(("temperature (°C)", "rate (°C/s)")[order])
    axes[0].set_xlim(0, 70)  # a stretch of a running stream
    axes[1].set_ylim(-0.4, 0.55)
    figure.save(axes, path)


if __name__ == "__main__":
    main()
