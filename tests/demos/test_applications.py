import sys

import numpy as np
import pytest
from PIL import Image

from demos import baseline, motion, noisy_peak, overlapping_bands, readme_picture, titration

SEEDS = range(8)


def test_the_peak_is_located_within_a_sample_and_better_than_by_its_highest_one():
    found, highest = [], []
    for seed in range(30):
        x, y = noisy_peak.measure(seed)
        (peak,) = noisy_peak.find_peaks(x, y)
        found.append(peak.time - noisy_peak.TRUE_POSITION)
        highest.append(x[y.argmax()] - noisy_peak.TRUE_POSITION)
    assert np.abs(found).max() < x[1] - x[0]
    assert np.linalg.norm(found) < np.linalg.norm(highest) / 4


@pytest.mark.parametrize("seed", SEEDS)
def test_both_end_points_match_the_stoichiometry(seed):
    faint, sharp = titration.find_end_points(*titration.measure(seed))
    assert faint.time == pytest.approx(4, abs=0.05)
    assert sharp.time == pytest.approx(8, abs=0.01)


@pytest.mark.parametrize("turbidity", [0, 1, 2, 4])
def test_the_band_height_does_not_depend_on_the_baseline(turbidity):
    heights = [baseline.band_height(baseline.measure(seed, turbidity)) for seed in SEEDS]
    assert heights == pytest.approx([baseline.TRUE_HEIGHT] * len(SEEDS), rel=0.03)


@pytest.mark.parametrize("seed", SEEDS)
def test_derivatives_resolve_two_bands_that_show_one_top(seed):
    spectrum = overlapping_bands.measure(seed)
    assert len(overlapping_bands.find_bands(spectrum, 0)) == 1
    for order in (2, 4):
        centres = [peak.time for peak in overlapping_bands.find_bands(spectrum, order)]
        assert centres == pytest.approx(overlapping_bands.TRUE_CENTRES, abs=0.06)


@pytest.mark.parametrize("seed", SEEDS)
def test_velocity_and_acceleration_are_within_five_percent(seed):
    times, estimates = motion.track(*motion.measure(seed))
    size = np.sqrt(np.mean(motion.truth(times) ** 2, axis=0))
    assert len(times) > 700
    assert (motion.errors(times, estimates) < 0.05 * size).all()


@pytest.mark.parametrize("demo", [noisy_peak, titration, baseline, overlapping_bands, motion, readme_picture])
def test_each_demo_draws_a_small_picture(demo, tmp_path, monkeypatch):
    path = tmp_path / "picture.png"
    monkeypatch.setattr(sys, "argv", ["demo", "--plot", str(path)])
    demo.main()
    with Image.open(path) as picture:
        assert len(picture.getcolors()) > 20
    assert path.stat().st_size < 80_000
