"""From a life to the network's examples, through the very kernels that a meter runs."""

import numpy as np
from numpy.random import Generator

from stream_stlf.core.arrays import Singles
from stream_stlf.models.shared.inputs import LONGEST_LEAD, OF_LEAD, OF_ORIGIN, PARTS
from stream_stlf.models.shared.model import Shared
from stream_stlf.models.window import Window
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.training.pretraining.lives import Life

TARGET, WEIGHT, AGE, COLUMNS = range(OF_LEAD + OF_ORIGIN, OF_LEAD + OF_ORIGIN + 4)
"""An example is a row of inputs, then the load that came on their scale, its weight, and the meter's age in hours."""

_ORIGINS, _LEADS = 100, 5
_UNFORESEEN = 0.2
"""The share of origins whose weather forecast ends early, or is missing."""
_LARGEST, _HEAVIEST = 50.0, 3.0


def examples_of(life: Life, rng: Generator) -> Singles:
    """Random origins, more of them while the meter is young, each with random leads, more of them near."""
    window = Window.of(life.load, 24, life.weather, life.calendar, life.first)
    model, end = Shared(24, MeterSettings()), len(life.load) - LONGEST_LEAD
    young = np.exp(rng.uniform(np.log(24), np.log(end), _ORIGINS))
    ages = np.unique(np.where(rng.random(_ORIGINS) < 0.4, rng.uniform(end / 4, end, _ORIGINS), young).astype(int))
    reaches = rng.choice([4, 48, LONGEST_LEAD], (len(ages), _LEADS), p=[0.12, 0.68, 0.2])
    examples, units, learned = np.empty((len(ages), _LEADS, COLUMNS), np.float32), np.empty((len(ages), 1)), 0
    for k, (age, leads) in enumerate(zip(ages.tolist(), np.sort(rng.integers(1, reaches + 1)), strict=True)):
        view = window.until(window.first + age - 1)
        model.learn_last(view, age - learned)
        learned, view.foreseen = age, LONGEST_LEAD
        ahead = view.past().weather[:, view.now + 1 : view.now + LONGEST_LEAD + 3]
        observed = ahead.copy()
        if life.weather and rng.random() < _UNFORESEEN:
            view.foreseen = int(rng.choice([0, 0, 24, 48]))
            days = view.past().weather[:, view.now + 1 - 24 * min(age // 24, 7) : view.now + 1]
            usual = np.tile(days.reshape(len(days), -1, 24).mean(axis=1), 8)
            ahead[:, view.foreseen :] = usual[:, view.foreseen : ahead.shape[1]]
        common, rows, bases, units[k] = model.describe(view, leads)
        ahead[:] = observed
        examples[k, :, :OF_LEAD], examples[k, :, OF_LEAD:TARGET], examples[k, :, AGE] = rows, common, age
        examples[k, :, TARGET] = (life.load[age - 1 + leads] - bases) / units[k]
    # Errors count in the load's unit, and every life counts alike.
    examples[:, :, WEIGHT] = np.minimum(units / np.nanmean(np.abs(examples[:, :, TARGET] * units)), _HEAVIEST)
    rows = examples.reshape(-1, COLUMNS)
    is_sound = np.isfinite(rows).all(axis=1) & (np.abs(rows[:, [*range(PARTS), TARGET]]).max(axis=1) < _LARGEST)
    return np.asarray(rows[is_sound])
