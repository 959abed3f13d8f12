"""Fit a * sin(b * x) to data of which a fifth is far off: plainly, with outliers excluded, and robustly."""

import numpy as np

import streamsmooth as ss
from demos import figure

COLOURS = {"plain": "tab:red", "excluded": figure.DERIVATIVE, "bisquare": figure.RESULT}


def wave(x, a, b):
    return a * np.sin(b * x)


def measure(seed=1):
    """A unit sine whose noise grows with the signal, and whose outliers all point outwards."""
    rng = np.random.default_rng(seed)
    x = np.arange(0, 2 * np.pi, 0.1)
    y = np.sin(x) * (1 + rng.normal(size=x.size))
    wild = rng.choice(x.size, round(x.size / 5), replace=False)
    y[wild] += 5 * np.sign(np.sin(x[wild]))
    return x, y


def three_fits(x, y):
    plain = ss.fit(x, y, wave, start=[1, 1])
    far_off = np.abs(plain.residuals) > 1.5 * np.std(plain.residuals, ddof=1)
    return {
        "plain": plain,
        "excluded": ss.fit(x, y, wave, start=[1, 1], exclude=far_off),
        "bisquare": ss.fit(x, y, wave, start=[1, 1], robust="bisquare"),
    }


def draw(x, y, fits, path):
    top, bottom = axes = figure.panels(
        2, "Outliers drag a plain fit away from the true sine", "x", height=2.5
    )
    left_out = fits["excluded"].weights == 0
    top.plot(x, y, ".", color="0.5", label="data")
    top.plot(x[left_out], y[left_out], "o", mfc="none", color=COLOURS["excluded"], label="left out")
    top.plot(x, np.sin(x), ":", color=figure.TRUTH, label="truth")
    for name, result in fits.items():
        top.plot(x, result(x), color=COLOURS[name], label=name)
    for name, marker in (("excluded", "o"), ("bisquare", "x")):
        bottom.plot(x, fits[name].residuals, marker, mfc="none", ms=4, color=COLOURS[name], label=name)
    bottom.axhline(0, color=figure.DATA, lw=0.8)
    top.set_ylabel("y")
    bottom.set_ylabel("residual")
    figure.save(axes, path)


def main():
    path = figure.picture_path(__doc__)
    x, y = measure()
    fits = three_fits(x, y)
    print("truth     a = 1.000, b = 1.000")
    for name, result in fits.items():
        print("{:9} a = {:.3f}, b = {:.3f}".format(name, *result.coefficients))
    if path:
        draw(x, y, fits, path)


if __name__ == "__main__":
    main()
