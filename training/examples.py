"""Simulated records as `tune` sees them, each with the error that any choice of shares would have."""

import numpy as np
from scipy import fft, signal

from streamsmooth.analysis.tuning.clues import Clues
from streamsmooth.analysis.tuning.recording import MIN_SAMPLES, checked_recording
from streamsmooth.analysis.tuning.spectrum import Spectrum
from training.processes import FINE, Dice, Process
from training.sensors import measure

_ORDERS = {0: 0.6, 1: 1.0, 2: 0.8, 3: 0.2, 4: 0.15}  # the chance that a record which has one is used for it
_GOOD_ENOUGH = 0.002  # of a derivative's size; smaller errors hardly count


def examples(seed):
    dice = Dice(seed)
    samples = round(dice.scale(*dice.pick({(MIN_SAMPLES + 2, 150): 10, (150, 2000): 87, (2000, 20_000): 3})))
    process = Process(dice, samples)
    if not process.derivative(0).std() > 0:
        return []
    points, values, drifts = measure(dice, process, samples)
    orders = [n for n, use in _ORDERS.items() if process.has_derivative(n) and dice.chance(use)]
    orders = [order for order in orders if order or not drifts]
    if not orders or np.ptp(values) == 0:
        return []
    record = checked_recording(values, points / FINE)
    found, spectrum = [], None
    for order in orders:
        if spectrum is None or spectrum.rises.any():  # without steps, it is the same for higher orders
            spectrum = Spectrum(record, order)
            clues = Clues(spectrum)
            noise = _in_bands(spectrum, (values - process.derivative(0)[points]) / spectrum.scale)
        truth = process.derivative(order)[points] * spectrum.step**order / spectrum.scale
        if not order:
            truth -= spectrum.offset / spectrum.scale + spectrum.stairs
        bands = spectrum.bands
        found.append(
            {
                "clues": clues.for_derivative(order),
                "power": bands.power / bands.top,
                "noise": np.maximum(noise / bands.top, 1e-3),
                **errors_of_shares(spectrum, truth, order),
            }
        )
    return [{name: np.float32(value) for name, value in example.items()} for example in found]


def squared_error(example, share):
    """With these shares, in units of the best low-pass filter's. Arrays may have axes for many examples."""
    root, departure = example["root"], (share - example["best"])[..., None, :]
    return (((root[..., :-1] * departure).sum(axis=-1) + root[..., -1]) ** 2).sum(axis=-1)


def _in_bands(spectrum, noise):
    gridded = np.bincount(np.round(spectrum.places).astype(int), noise * ~spectrum.wild, spectrum.size)
    taper = signal.windows.tukey(spectrum.size, 0.3)
    return spectrum.bands.means(np.abs(fft.rfft(gridded * taper, spectrum.length)) ** 2) / (taper @ taper)


def errors_of_shares(spectrum, truth, order):
    """What `squared_error` needs: the shares of the low-pass filter that is `best` for the truth, and `root`.

    `gain` turns a band's power into that unit of error, and `poor` is that error over the derivative's size.
    """
    bands = spectrum.bands
    scored = slice(len(truth) // 20 + 1, -(len(truth) // 20) - 1)
    hats = np.array([np.interp(spectrum.frequency, bands.frequency, row) for row in np.eye(len(bands.power))])
    parts = spectrum.passed(hats, order)[:, scored]
    wanted = (truth - spectrum.trend.deriv(order)(spectrum.places))[scored]
    cuts = np.geomspace(bands.frequency[0] / 4, 12, 60)[:, None]
    shares = np.concatenate([1 / (1 + (bands.frequency / cuts) ** (2 * order + n)) for n in (3, 8)])
    misses = shares @ parts - wanted
    best = np.einsum("ij,ij->i", misses, misses).argmin()
    unit = np.mean(misses[best] ** 2) + (_GOOD_ENOUGH * truth[scored].std()) ** 2 * (order > 0) + 1e-14
    columns = np.vstack((parts, misses[best])).T / np.sqrt(unit * len(wanted))
    root = np.linalg.qr(columns, "r")
    root = np.pad(root, ((0, columns.shape[1] - len(root)), (0, 0)))
    gain = spectrum.gain(order) * bands.top / unit
    poor = np.sqrt(unit / (truth[scored].var() + 0.01 * truth[scored].mean() ** 2 * (order > 0) + 1e-30))
    return {"root": root, "best": shares[best], "gain": gain, "poor": poor}
