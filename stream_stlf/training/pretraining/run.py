"""From histories to weights, and a report on the meters that were held back."""

from collections.abc import Callable, Sequence

import numpy as np

from stream_stlf.core.arrays import Singles
from stream_stlf.core.history import History
from stream_stlf.exceptions import FileError
from stream_stlf.models.shared.network import Weights, weights_in
from stream_stlf.settings.analysis import PretrainSettings
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.training.pretraining import fitting
from stream_stlf.training.pretraining.examples import AGE, COLUMNS, examples_of
from stream_stlf.training.pretraining.lives import SHORTEST_HOURS, Life, hourly, stretch, varied

_AGES = {"week 1": 7, "weeks 2-3": 21, "later": np.inf}
"""By the day on which each ends."""
_LIVES_HELD_BACK = 200

Say = Callable[[str], None]


def pretrain(histories: Sequence[History], fleet: FleetSettings, settings: PretrainSettings, say: Say) -> Weights:
    """The same files, settings and seed give the same weights on one kind of processor."""
    rng = np.random.default_rng(settings.seed)
    meters = [life for each in histories if len((life := hourly(each, fleet.of(each.meter))).load) >= SHORTEST_HOURS]
    held = min(int(np.ceil(settings.held_back * len(meters))), len(meters) - 1)
    meters = [meters[k] for k in rng.permutation(len(meters))]
    examples = _examples(meters[held:], settings.lives, rng, say, vary=True) if meters else None
    if examples is None or not len(examples):
        raise FileError(f"no meter has {SHORTEST_HOURS // 24} days of load that varies, with few gaps")
    say(f"training on {len(examples):,} examples from {len(meters) - held} meters")
    weights = fitting.fit(examples, settings.epochs, settings.seed, say)
    if held:
        _report(weights, _examples(meters[:held], _LIVES_HELD_BACK, rng, lambda _: None, vary=False), held, say)
    return weights


def _examples(meters: list[Life], lives: int, rng: np.random.Generator, say: Say, vary: bool) -> Singles:
    found = [np.empty((0, COLUMNS), np.float32)]
    for number in range(lives):
        if number % 1000 == 0:
            say(f"running the experts: {number:,} of {lives:,} lives are done")
        if life := stretch(meters[number % len(meters)], rng):
            found.append(examples_of(varied(life, meters, rng) if vary else life, rng))
    return np.concatenate(found)


def _report(weights: Weights, examples: Singles, meters: int, say: Say) -> None:
    say(f"pinball loss on the {meters} meters that were held back:")
    new, shipped = (fitting.losses(each, examples) for each in (weights, weights_in(None)))
    ages = np.searchsorted(list(_AGES.values()), examples[:, AGE] / 24)
    for number, name in enumerate(_AGES):
        if (chosen := ages == number).any():
            ours, theirs = new[chosen].mean(), shipped[chosen].mean()
            say(f"  {name:<10} new {ours:.4f}  shipped {theirs:.4f}  new over shipped {ours / theirs:.3f}")
