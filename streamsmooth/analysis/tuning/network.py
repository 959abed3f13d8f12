"""A small neural network that reads the clues of all bands, and says how much of each is signal.

It stands in for Bayes' rule: `training/` fits it to simulated signals and sensors, whose truth is known.
The arithmetic is common to NumPy and PyTorch, so the same lines serve both for use and for training.
"""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streamsmooth.values.arrays import Floats

WEIGHTS = Path(__file__).with_name("network.npz")
REACHES = (1, 2, 4, 8, 1, 3, 6, 1)  # for each layer, how many bands away it looks


class Judgement(NamedTuple):
    """For each band. Powers are relative to the top octave's."""

    share: Any  # that is worth keeping
    noise: Any  # its power
    chance: Any  # that the band is mostly signal
    excess: Any  # the factor by which errors differ from `error_power`


@cache
def _weights() -> dict[str, Floats]:
    """The first axis has several networks, each trained from another start."""
    with np.load(WEIGHTS) as stored:
        return {name: stored[name].astype(np.float64) for name in stored}


def judgement_of(clues: Floats, power: Floats) -> Judgement:
    """The mean of the networks, which evens out the accidents of their training."""
    return Judgement(*np.mean(judge(_weights(), clues, power), axis=1))


def judge(weights: Mapping[str, Any], clues: Any, power: Any, library: Any = np) -> Judgement:
    """`clues` is (..., bands, clues), and `power` (..., bands) is relative to the top octave's."""
    state = clues @ weights["first"]
    for layer, reach in enumerate(REACHES):
        below = library.concatenate([0 * state[..., :reach, :], state[..., :-reach, :]], axis=-2)
        above = library.concatenate([state[..., reach:, :], 0 * state[..., :reach, :]], axis=-2)
        near = library.concatenate([below, state, above], axis=-1) @ weights[f"near{layer}"]
        whole = state.mean(axis=-2, keepdims=True) @ weights[f"whole{layer}"] + weights[f"bias{layer}"]
        state = state + (near + whole).clip(min=0) @ weights[f"out{layer}"]
    said = state @ weights["last"]
    noise = library.exp(said[..., 0].clip(-30, 50))
    odds = library.log(power / noise) + said[..., 1]
    # A derivative magnifies even a tiny share of a high band, so small shares fall away more steeply.
    share = 1 / (1 + library.exp(-(odds + 2 * (odds + 3).clip(max=0)).clip(-40, 40)))
    chance = 1 / (1 + library.exp(-said[..., 2].clip(-30, 30)))
    return Judgement(share, noise, chance, library.exp(said[..., 3].clip(-10, 10)))


def error_power(power: Any, share: Any, noise: Any) -> Any:
    """What is wrong once that share is kept: the noise that passes, and the signal that is lost."""
    return share**2 * noise.clip(max=power) + (1 - share) ** 2 * share * power
