"""Training the network on the pinball loss. This needs the extra `torch`."""

from collections.abc import Callable

import numpy as np
import torch

from stream_stlf.core.arrays import Singles
from stream_stlf.models.shared.experts import HIGHEST, LOW
from stream_stlf.models.shared.inputs import PARTS
from stream_stlf.models.shared.network import LEVELS, MEDIAN, OUTPUTS, PART_GAIN, REACH_GAIN, SHIFT_GAIN, WIDTH, Weights
from stream_stlf.training.pretraining.examples import TARGET, WEIGHT

_BATCH = 1024
_PEAK_RATE, _DECAY = 6e-3, 0.1
_LEVELS = torch.tensor(LEVELS, dtype=torch.float32)
_OUTWARDS = np.arange(len(LEVELS)) - MEDIAN
_FROM_GAPS = torch.tensor(
    np.array([side * (side * _OUTWARDS > k) for side in (1, -1) for k in range(MEDIAN)]), dtype=torch.float32
)
"""[gap, level]: a quantile is the median plus, or less, the gaps between the two."""


def fit(examples: Singles, epochs: int, seed: int, say: Callable[[str], None]) -> Weights:
    """AdamW, at a rate that rises and then falls."""
    generator, rows = torch.Generator().manual_seed(seed), torch.from_numpy(examples)
    layers = [
        ((2 * torch.rand(inputs + 1, outputs, generator=generator) - 1) / inputs**0.5).requires_grad_()
        for inputs, outputs in ((TARGET, WIDTH), (WIDTH, WIDTH), (WIDTH, OUTPUTS))
    ]
    optimiser = torch.optim.AdamW(layers, weight_decay=_DECAY, fused=True)
    steps = -(-len(rows) // _BATCH)
    rate = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, _PEAK_RATE, total_steps=max(epochs * steps, 20), pct_start=0.1
    )
    for epoch in range(epochs):
        total = 0.0
        for chosen in torch.randperm(len(rows), generator=generator).split(_BATCH):
            loss = _losses(layers, rows[chosen]).mean()
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            rate.step()
            total += loss.item()
        say(f"epoch {epoch + 1} of {epochs}: loss {total / steps:.4f}")
    return Weights(*(layer.detach().numpy() for layer in layers))


def losses(weights: Weights, examples: Singles) -> Singles:
    """The weighted pinball loss of each example."""
    return np.asarray(_losses([torch.from_numpy(layer) for layer in weights], torch.from_numpy(examples)).numpy())


def quantiles(layers: list[torch.Tensor], examples: torch.Tensor) -> torch.Tensor:
    """What `network.respond` computes, on the inputs' scale."""
    parts = examples[:, :PARTS]
    z = torch.cat([parts / (1 + parts.abs() / 3), examples[:, PARTS:TARGET]], 1)
    for depth, layer in enumerate(layers):
        z = torch.addmm(layer[-1], z.relu() if depth else z, layer[:-1])
    weights, shift, spacing = z.split([PARTS, 1, 4 * MEDIAN], 1)
    median = PART_GAIN * (weights * parts).sum(1, keepdim=True) + SHIFT_GAIN * shift
    gaps, shares = (((spacing + torch.sqrt(spacing * spacing + 1)) / 2) ** 2).chunk(2, 1)
    reach = REACH_GAIN * torch.cat([parts[:, HIGHEST, None] - median, median - parts[:, LOW, None]], 1).relu()
    return median + (gaps + shares * reach.repeat_interleave(MEDIAN, 1)) @ _FROM_GAPS


def _losses(layers: list[torch.Tensor], examples: torch.Tensor) -> torch.Tensor:
    miss = examples[:, TARGET, None] - quantiles(layers, examples)
    return (miss * _LEVELS + (-miss).relu()).mean(1) * examples[:, WEIGHT]
