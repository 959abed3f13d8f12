"""Resolve two bands that look like one, by the second and the fourth derivative."""

import numpy as np

import streamsmooth as ss
from demos import figure
from demos.centred import centred

X = np.arange(-4, 4, 0.01)
TRUE_CENTRES = (-0.5, 0.5)
BANDS = [height / (1 + (X - centre) ** 2) for height, centre in zip((1.0, 0.8), TRUE_CENTRES, strict=True)]


def measure(seed=1):
    return sum(BANDS) + np.random.default_rng(seed).normal(0, 1e-4, X.size)


def sharpen(spectrum, order):
    """The derivative, turned so that bands point up."""
    return (-1) ** (order // 2) * centred(spectrum, X, 81, max(order, 2), deriv=order)


def find_bands(spectrum, order):
    curve = sharpen(spectrum, order)
    # A derivative's noise is already smooth, so a prominence takes the place of the noise threshold.
    detector = ss.PeakDetector(9, kinds=["maximum"], threshold=0, prominence=0.1 * curve.max())
    return [peak for peak in detector.process(curve, X) + detector.flush() if peak.value > 0.4 * curve.max()]


def draw(spectrum, path):
    axes = figure.panels(3, "Even derivatives narrow the bands", "position (half-widths)", height=1.7)
    axes[0].plot(X, np.transpose(BANDS), color=figure.DATA, label=["the two bands", None])
    labels = ("spectrum", "negated second\nderivative", "fourth derivative")
    for panel, order, label in zip(axes, (0, 2, 4), labels, strict=True):
        panel.plot(X, sharpen(spectrum, order), color=figure.DERIVATIVE if order else figure.RESULT)
        for peak in find_bands(spectrum, order):
            panel.plot(peak.time, peak.value, "v", color="tab:red")
        for centre in TRUE_CENTRES:
            panel.axvline(centre, color=figure.TRUTH, ls=":", lw=1)
        panel.set_ylabel(label)
    figure.save(axes, path)


def main():
    path = figure.picture_path(__doc__)
    spectrum = measure()
    print(f"{'true centres':18}", *(f"{centre:+.3f}" for centre in TRUE_CENTRES))
    for order, name in ((0, "spectrum"), (2, "second derivative"), (4, "fourth derivative")):
        print(f"{name:18}", *(f"{peak.time:+.3f}" for peak in find_bands(spectrum, order)))
    if path:
        draw(spectrum, path)


if __name__ == "__main__":
    main()
