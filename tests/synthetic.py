"""Synthetic loads with known structure, for the models' and the engine's tests."""

import numpy as np
from scipy.signal import lfilter

from stream_stlf.core.history import History

START = 1_704_067_200  # Monday 2024-01-01, UTC


def load_and_temperature(days, per_day=24, seed=0, noise=0.01):
    """About 100, with daily and weekly cycles, heating below 15 °C, and autocorrelated noise."""
    rng = np.random.default_rng(seed)
    day = np.arange(days * per_day) / per_day
    keep = np.exp(-1 / (2 * per_day))
    fronts = lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=len(day)))
    temperature = np.round(9 + 4 * np.sin(2 * np.pi * (day - 0.35)) + 4 * fronts, 2)
    shape = 1 - 0.25 * np.cos(2 * np.pi * day) - 0.08 * np.cos(4 * np.pi * day - 1)
    workday = np.where(day % 7 < 5, 1.0, 0.85)
    wobble = lfilter([1], [1, -0.8], rng.normal(0, noise, len(day)))
    return np.round(100 * (shape * workday + wobble) + 1.5 * np.maximum(15 - temperature, 0), 3), temperature


def state_size(state):
    """The bytes in a state's arrays, and 8 for each other value."""
    if isinstance(state, dict | list | tuple):
        return sum(map(state_size, state.values() if isinstance(state, dict) else state))
    return getattr(state, "nbytes", 8)


def history(days, per_day=24, seed=0, start=START, meter="m", weather=True):
    load, temperature = load_and_temperature(days, per_day, seed)
    stamps = start + np.arange(len(load)) * (86_400 // per_day)
    return History(meter, stamps, load, {"temperature": temperature} if weather else {})
