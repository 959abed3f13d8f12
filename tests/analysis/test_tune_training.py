"""The simulations that tune's networks learn from, and whether the stored weights still fit them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import cumulative_simpson

from streamsmooth.analysis.tuning import network
from streamsmooth.analysis.tuning.recording import checked_recording
from streamsmooth.analysis.tuning.spectrum import Spectrum
from training.examples import errors_of_shares, examples, squared_error
from training.processes import FINE, Dice, Process

UNSEEN = 10**6  # training uses lower seeds


@pytest.mark.parametrize("seed", range(12))
def test_a_simulated_rate_adds_up_to_its_value(seed):
    process = Process(Dice(seed), 300)
    value = process.derivative(0)
    added = cumulative_simpson(process.derivative(1), dx=1 / FINE, initial=0)
    assert_allclose(value[0] + added, value, atol=5e-3 * np.ptp(value))


def test_an_example_gives_the_error_that_any_shares_would_have():
    rows, rng = np.arange(400), np.random.default_rng(0)
    spectrum = Spectrum(checked_recording(np.sin(rows / 9) + rng.normal(0, 0.1, 400), None), 1)
    truth = np.cos(rows / 9) / 9 / spectrum.scale
    example = errors_of_shares(spectrum, truth, 1)

    def directly(share):
        spread = np.interp(spectrum.frequency, spectrum.bands.frequency, share)
        return np.mean((spectrum.passed(spread, 1) + spectrum.trend.deriv()(rows) - truth)[21:-21] ** 2)

    share = rng.random(len(example["best"]))
    assert squared_error(example, share) == pytest.approx(
        directly(share) / directly(example["best"]), rel=0.01
    )


def test_on_unseen_simulations_the_networks_match_the_low_pass_filter_picked_with_the_truth():
    unseen = [each for seed in range(UNSEEN, UNSEEN + 150) for each in examples(seed) if each["poor"] < 0.85]
    shares = (network.judgement_of(each["clues"], each["power"]).share for each in unseen)
    ratios = np.sqrt(list(map(squared_error, unseen, shares)))
    assert len(ratios) > 250
    assert np.median(ratios) < 1.05
    assert np.mean(ratios > 1.5) < 0.1
