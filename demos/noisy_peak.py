"""Locate the top of a noisy peak more finely than it was sampled."""

import numpy as np

import streamsmooth as ss
from demos import figure
from demos.centred import centred

TRUE_POSITION = 0.317
WINDOW = 31


def measure(seed=1):
    """A Lorentzian of height 1 and half-width 1, with 3% noise."""
    x = np.linspace(-5, 5, 201)
    return x, 1 / (1 + (x - TRUE_POSITION) ** 2) + np.random.default_rng(seed).normal(0, 0.03, x.size)


def find_peaks(x, y):
    detector = ss.PeakDetector(WINDOW, degree=2)
    return detector.process(y, x) + detector.flush()


def draw(x, y, peak, path):
    top, bottom = axes = figure.panels(2, "The top is where the slope crosses zero", "position (half-widths)")
    top.plot(x, y, ".", color=figure.DATA, label="samples")
    top.plot(x, centred(y, x, WINDOW, 2), color=figure.RESULT, label="smoothed")
    top.plot(peak.time, peak.value, "v", color="tab:red", label=f"found at {peak.time:.3f}")
    top.axvline(TRUE_POSITION, color=figure.TRUTH, ls=":", label=f"truly at {TRUE_POSITION}")
    top.set_ylabel("signal")
    bottom.plot(x, centred(y, x, WINDOW, 2, deriv=1), color=figure.DERIVATIVE)
    bottom.axhline(0, color=figure.DATA, lw=0.8)
    bottom.axvline(TRUE_POSITION, color=figure.TRUTH, ls=":")
    bottom.set_ylabel("first derivative")
    figure.save(axes, path)


def main():
    path = figure.picture_path(__doc__)
    x, y = measure()
    (peak,) = find_peaks(x, y)
    print(f"true position   {TRUE_POSITION:.3f}")
    print(f"highest sample  {x[y.argmax()]:.3f}")
    print(f"zero crossing   {peak.time:.3f}")
    if path:
        draw(x, y, peak, path)


if __name__ == "__main__":
    main()
