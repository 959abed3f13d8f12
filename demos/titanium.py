"""Smooth de Boor's titanium heat data at three values of p, from the straight line to the interpolant."""

import argparse
import json
import os
from pathlib import Path

import numpy as np

import streamsmooth as ss
from demos import figure

SETTINGS = {0: "tab:green", 0.00009: figure.RESULT, 1: figure.DERIVATIVE}


def load(path):
    inputs = json.loads(Path(path).read_text())["inputs"]
    return np.array(inputs["x"], dtype=float), np.array(inputs["y"], dtype=float)


def draw(x, y, splines, path):
    top, bottom = axes = figure.panels(2, "p trades closeness against bending", "temperature")
    fine = np.linspace(x[0], x[-1], 1000)
    top.plot(x, y, "o", color="0.4", ms=3, label="titanium data", zorder=3)
    for spline, colour in zip(splines, SETTINGS.values(), strict=True):
        top.plot(fine, spline(fine), color=colour, label=f"p = {spline.p:g}")
        bottom.plot(fine, spline(fine, nu=2), color=colour)
    top.set_ylabel("property")
    bottom.set_ylabel("second derivative")
    figure.save(axes, path)


def main():
    folder = os.environ.get("STREAMSMOOTH_REFERENCE_DATA")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data",
        nargs="?",
        default=folder and Path(folder, "vectors", "titanium.json"),
        help='a file {"inputs": {"x": [...], "y": [...]}}; by default, vectors/titanium.json in the folder '
        "that STREAMSMOOTH_REFERENCE_DATA names",
    )
    parser.add_argument("--plot", metavar="OUT.png", help="draw the result into this file")
    given = parser.parse_args()
    if not (given.data and Path(given.data).is_file()):
        parser.error(
            "the data is not part of streamsmooth: give its path, or set STREAMSMOOTH_REFERENCE_DATA"
        )
    x, y = load(given.data)
    splines = [ss.csaps(x, y, p) for p in SETTINGS]
    for spline in splines:
        print(f"p = {spline.p:<6g} sum of squared residuals {np.sum((y - spline(x)) ** 2):.4f}")
    if given.plot:
        draw(x, y, splines, given.plot)


if __name__ == "__main__":
    main()
