"""Find both end points of a titration of malonic acid, while the burette is still running."""

import numpy as np
from scipy.optimize import brentq

import streamsmooth as ss
from demos import figure
from demos.centred import centred

ACID_ML, ACID_MOLAR, BASE_MOLAR = 10.0, 0.04, 0.1
K1, K2, K_WATER = 10**-2.83, 10**-5.69, 1e-14
TRUE_END_POINTS = [protons * ACID_ML * ACID_MOLAR / BASE_MOLAR for protons in (1, 2)]
WINDOW = 21


def exact_ph(base_ml):
    """The pH at which the solution's charges balance."""
    acid = ACID_MOLAR * ACID_ML / (ACID_ML + base_ml)
    sodium = BASE_MOLAR * base_ml / (ACID_ML + base_ml)

    def charge(ph):
        h = 10**-ph
        return h + sodium - K_WATER / h - acid * (K1 * h + 2 * K1 * K2) / (h * h + K1 * h + K1 * K2)

    return brentq(charge, 0, 14)


def measure(seed=1):
    volume = np.arange(0.007, 10, 0.02)
    noise = np.random.default_rng(seed).normal(0, 0.003, volume.size)
    return volume, np.array([exact_ph(ml) for ml in volume]) + noise


def find_end_points(volume, ph):
    detector = ss.PeakDetector(WINDOW, kinds=["inflection"])
    events = [event for ml, reading in zip(volume, ph, strict=True) for event in detector.step(reading, ml)]
    # The flattest point of a buffer region is an inflection too; at an end point the curve is steep.
    return [event for event in events + detector.flush() if event.slope > 1]


def draw(volume, ph, end_points, path):
    top, bottom = axes = figure.panels(
        2, "An end point is where the curvature crosses zero", "base added (mL)"
    )
    top.plot(volume, ph, ".", color=figure.DATA, ms=3, label="readings")
    for point in end_points:
        top.plot(point.time, point.value, "o", color="tab:red")
        top.annotate(f"{point.time:.2f} mL", (point.time, point.value), (-52, 6), textcoords="offset points")
        bottom.axvline(point.time, color="tab:red", ls=":")
    top.set_ylabel("pH")
    bottom.plot(volume, centred(ph, volume, WINDOW, 3, deriv=2), color=figure.DERIVATIVE)
    bottom.axhline(0, color=figure.DATA, lw=0.8)
    bottom.set_yscale("symlog", linthresh=1)
    bottom.set_ylabel("second derivative (pH/mL²)")
    figure.save(axes, path)


def main():
    path = figure.picture_path(__doc__)
    volume, ph = measure()
    end_points = find_end_points(volume, ph)
    for point, truth in zip(end_points, TRUE_END_POINTS, strict=True):
        print(f"end point at {point.time:.3f} mL, pH {point.value:.2f}  (by stoichiometry {truth:.3f} mL)")
    if path:
        draw(volume, ph, end_points, path)


if __name__ == "__main__":
    main()
