"""Fitting the network's weights to examples."""

import numpy as np
import torch

from streamsmooth.analysis.tuning.network import REACHES, error_power, judge
from training.examples import squared_error

_WIDTH, _HIDDEN, _BATCH = 48, 64, 96
_LEARNING_RATE, _DECAY = 4e-3, 0.15
# A record counts by its squared error over the best filter's. Beyond this ratio it counts by the logarithm,
# so that a few hopeless records do not make the network timid with all others.
_HOPELESS = 10.0
_NOTHING_WORKS = 0.85  # a best error of this share of the signal


def fitted(groups, epochs, seed):
    """Each group holds examples with the same number of bands, as arrays by name."""
    torch.manual_seed(seed)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    rng, weights = np.random.default_rng(seed), _first_weights(groups[0]["clues"].shape[-1])
    groups = [{name: torch.from_numpy(array) for name, array in group.items()} for group in groups]
    optimiser = torch.optim.AdamW(weights.values(), weight_decay=_DECAY, betas=(0.9, 0.98), fused=True)
    steps = epochs * sum(1 for _ in _batches(groups, rng))
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, _LEARNING_RATE, steps, pct_start=0.1, anneal_strategy="linear", cycle_momentum=False
    )
    for epoch in range(epochs):
        batches, total = list(_batches(groups, rng)), 0
        for index in rng.permutation(len(batches)):
            group, rows = batches[index]
            parts = losses(weights, {name: array[rows] for name, array in group.items()}).sum(axis=1)
            optimiser.zero_grad()
            (parts.sum() / _BATCH).backward()
            # The error of a noiseless record's fourth derivative can overflow.
            if torch.nn.utils.clip_grad_norm_(weights.values(), 1.0, foreach=True).isfinite():
                optimiser.step()
                total = total + parts.detach().numpy()
            schedule.step()
        means = np.round(total / sum(len(rows) for _, rows in batches), 3)
        print(f"network {seed}, pass {epoch + 1} of {epochs}: losses {means}", flush=True)
    return {name: weight.detach().numpy().astype(np.float16) for name, weight in weights.items()}


def losses(weights, batch):
    """A row for each thing that the network says, and a column for each example."""
    said = judge(weights, batch["clues"], batch["power"], torch)
    error = squared_error(batch, said.share)
    implied = error_power(batch["power"], said.share, said.noise).detach()  # it must not bend them
    expected = (implied * said.excess * batch["gain"]).sum(axis=-1)
    is_signal = (2 * batch["noise"] < batch["power"]).float()
    surprise = torch.nn.functional.binary_cross_entropy(said.chance, is_signal, reduction="none")
    return torch.stack(
        [
            _HOPELESS * torch.log1p(error / _HOPELESS) * _importance(batch["poor"]),
            0.3 * _misfit(said.noise, batch["noise"]).mean(axis=-1),
            0.5 * surprise.mean(axis=-1),
            0.1 * _misfit(expected + 0.01, error.detach() + 0.01),
        ]
    )


def _importance(poor):
    """Twice the best error matters more where that is a large part of the signal, unless nothing works."""
    return torch.where(poor < _NOTHING_WORKS, (poor / 0.1).clip(0.1, 2) ** 0.4, 0.02)


def _misfit(said, true):
    """Of the logarithm: like its square when near, and like its size when far."""
    return torch.sqrt((torch.log(said) - torch.log(true)) ** 2 + 0.25) - 0.5


def _batches(groups, rng):
    for group in groups:
        size = len(group["power"])
        for rows in np.array_split(rng.permutation(size), -(-size // _BATCH)):
            yield group, torch.from_numpy(rows)


def _first_weights(clues):
    shapes = {"first": (clues, _WIDTH, 1.0), "last": (_WIDTH, 4, 0.3)}
    for layer in range(len(REACHES)):
        shapes[f"near{layer}"], shapes[f"whole{layer}"] = (3 * _WIDTH, _HIDDEN, 1.0), (_WIDTH, _HIDDEN, 0.3)
        shapes[f"bias{layer}"], shapes[f"out{layer}"] = (1, _HIDDEN, 0.0), (_HIDDEN, _WIDTH, 0.3)
    return {
        name: (torch.randn(rows, columns) * size / rows**0.5).requires_grad_()
        for name, (rows, columns, size) in shapes.items()
    }
