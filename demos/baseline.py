"""Measure an absorption band on a curved baseline, which the second derivative flattens."""

import numpy as np

from demos import figure
from demos.centred import centred

WAVELENGTH = np.arange(400.0, 600.0, 0.25)
CENTRE, HALF_WIDTH, TRUE_HEIGHT = 490.0, 5.0, 0.2
UNIT_BAND = 1 / (1 + ((WAVELENGTH - CENTRE) / HALF_WIDTH) ** 2)
NEAR_BAND = abs(WAVELENGTH - CENTRE) < 2 * HALF_WIDTH


def measure(seed=1, turbidity=2.0):
    baseline = turbidity * np.exp(-(WAVELENGTH - 400) / 90)
    return baseline + TRUE_HEIGHT * UNIT_BAND + np.random.default_rng(seed).normal(0, 5e-4, WAVELENGTH.size)


def curvature(spectrum):
    return centred(spectrum, WAVELENGTH, 33, 2, deriv=2)


def band_height(spectrum):
    """Peak to valley of the second derivative, against that of a standard of height 1."""
    return np.ptp(curvature(spectrum)[NEAR_BAND]) / np.ptp(curvature(UNIT_BAND)[NEAR_BAND])


def draw(spectrum, path):
    top, bottom = axes = figure.panels(2, "The second derivative flattens a baseline", "wavelength (nm)")
    top.plot(WAVELENGTH, spectrum, color=figure.RESULT, label="band on a baseline")
    top.plot(WAVELENGTH, TRUE_HEIGHT * UNIT_BAND, ":", color=figure.TRUTH, label="the band alone")
    top.set_ylabel("absorbance")
    bottom.plot(WAVELENGTH, curvature(spectrum), color=figure.DERIVATIVE, label="band on a baseline")
    bottom.plot(
        WAVELENGTH, curvature(TRUE_HEIGHT * UNIT_BAND), ":", color=figure.TRUTH, label="the band alone"
    )
    bottom.set_ylabel("second derivative (1/nm²)")
    figure.save(axes, path)


def main():
    path = figure.picture_path(__doc__)
    spectrum = measure()
    print(f"true height                 {TRUE_HEIGHT:.3f}")
    print(f"absorbance at the band      {np.interp(CENTRE, WAVELENGTH, spectrum):.3f}")
    print(f"from the second derivative  {band_height(spectrum):.3f}")
    if path:
        draw(spectrum, path)


if __name__ == "__main__":
    main()
