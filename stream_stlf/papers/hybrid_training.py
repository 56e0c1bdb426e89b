"""Training the hybrid: select and estimate its SARIMA, then teach the network that model's errors a day ahead."""

import numpy as np
from msgspec.structs import replace

from stream_stlf.core.arrays import Doubles, Mask, Singles
from stream_stlf.models.arima import Arima
from stream_stlf.models.base import Parameters
from stream_stlf.models.window import Window
from stream_stlf.papers.hybrid import Hybrid, network_inputs, options_of, orders_of
from stream_stlf.papers.network import respond
from stream_stlf.papers.network_training import fit_network, validation_days
from stream_stlf.settings.models import ArimaSettings
from stream_stlf.training.levenberg_marquardt import Tuning
from stream_stlf.training.order_search import Candidate, search_orders

_MIN_DAYS = 5
_MAX_EXAMPLES = 84 * 24
"""The paper's largest set. An epoch costs in proportion, and half-hours beside each other say much the same."""


def fit(model: Hybrid, window: Window, rng: np.random.Generator) -> Parameters | None:
    """SARIMA's parameters, the network's weights and its share of each lead. None with too few days."""
    per_day, chosen = window.per_day, _select_sarima(model, window)
    if chosen is None:
        return None
    sarima = model.build_sarima(chosen.options)
    first = max(window.now + 1 - len(chosen.estimate.residuals), window.first + 1)
    paths = _day_paths(sarima, chosen.estimate.parameters, window, first)
    targets = np.arange(first + per_day, window.now + 1)
    actual, observed = window.load[targets].astype(np.float64), window.flags[targets] == 0
    rows = np.flatnonzero(observed)
    if len(rows) < _MIN_DAYS * per_day or not np.isfinite(paths).all():
        return None

    inputs = network_inputs(window, window.first_day * per_day + targets, paths[: len(targets)])
    values = paths[: len(targets), -1]
    validating = validation_days(targets // per_day)
    if not 0 < validating[rows].sum() < len(rows) / 2:
        return None
    rows = np.sort(rng.permutation(rows)[:_MAX_EXAMPLES])
    outputs = np.column_stack([actual, actual - values])
    tuning = Tuning(model.options.epochs, damping=100.0, max_validation_failures=3)
    weights = fit_network(model.sizes, inputs[rows], outputs[rows], validating[rows], rng, tuning)

    day_ahead = values + respond(weights, model.sizes, inputs)[:, 1]
    shares = _shares(paths, day_ahead, actual, validating & observed)
    return chosen.estimate.parameters | {"orders": orders_of(chosen.options), "weights": weights, "shares": shares}


def _select_sarima(model: Hybrid, window: Window) -> Candidate | None:
    """The best SARIMA, differenced at its longest season if that lowers the variance. None with too few days.

    A model that is serving has had a full search, so the next goes one step from its orders.
    """
    load, weekly = window.loads(), model.options.weekly
    if window.age < 14 * window.per_day:
        return None
    season = window.per_day * (7 if weekly else 1)
    differenced = int(np.var(load[season:] - load[:-season]) < load.var())
    if weekly:
        first = ArimaSettings(order=(2, 0, 1), daily=(1, 0, 1), weekly=(1 - differenced, differenced, 1))
    else:
        first = ArimaSettings(order=(2, 0, 1), daily=(1, differenced, 1), weekly=(0, 0, 0))
    rounds = 5
    if model.parameters is not None and (model.parameters["orders"][:, 1] == orders_of(first)[:, 1]).all():
        first, rounds = options_of(model.parameters["orders"]), 1
    found = search_orders(replace(first, weather=model.options.weather), window, weekly, rounds)
    return found[0] if found else None


def _day_paths(sarima: Arima, parameters: Parameters, window: Window, first: int) -> Singles:
    """A row of the next day's forecasts for each origin from `first` to the window's last but one."""
    view, path = window.until(first - 1), np.empty(window.horizon, np.float32)
    sarima.adopt(parameters, view)
    paths = np.empty((max(window.now - first, 0), window.per_day), np.float32)
    for row in paths:
        view.now += 1
        sarima.learn(view)
        sarima.forecast(view, path)
        row[:] = path[: window.per_day]
    return paths


def _shares(paths: Singles, day_ahead: Doubles, actual: Doubles, judged: Mask) -> Doubles:
    """For each lead, how far to move from SARIMA's value towards the day-ahead forecast: least squares, in [0, 1]."""
    per_day, rows = paths.shape[1], np.flatnonzero(judged)
    leads = np.arange(per_day)
    newest = paths[rows[:, None] + per_day - 1 - leads, leads]
    moves, errors = day_ahead[rows, None] - newest, actual[rows, None] - newest
    energies = np.square(moves).sum(axis=0)
    shares = np.divide((moves * errors).sum(axis=0), energies, out=np.zeros(per_day), where=energies > 0).clip(0.0, 1.0)
    shares[-1] = 1.0
    return np.asarray(shares)
