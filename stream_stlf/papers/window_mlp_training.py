"""Training the sliding-window network, with the paper's Table 1 settings."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stream_stlf.models.base import Parameters
from stream_stlf.models.window import Window
from stream_stlf.papers.network_training import fit_network, validation_days
from stream_stlf.papers.window_mlp import WindowMlp
from stream_stlf.training.levenberg_marquardt import Tuning

_MIN_DAYS = 7


def fit(model: WindowMlp, window: Window, rng: np.random.Generator) -> Parameters | None:
    width = model.options.window
    rows = np.flatnonzero(window.observed()[width:])
    if len(rows) < _MIN_DAYS * window.per_day:
        return None
    examples = sliding_window_view(window.loads(), width + 1)[rows]
    validating, tuning = validation_days(rows // window.per_day), Tuning(model.options.epochs)
    return {"weights": fit_network(model.sizes, examples[:, :-1], examples[:, -1:], validating, rng, tuning)}
