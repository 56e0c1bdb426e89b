"""Choosing ARIMA's orders stepwise, after Hyndman and Khandakar, by the Bayesian information criterion."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from stream_stlf.core.arrays import Doubles
from stream_stlf.models.arima import factor_sizes
from stream_stlf.models.window import Window
from stream_stlf.settings.models import ArimaSettings
from stream_stlf.training.arima import Estimate, estimate

_MOST = {"order": (4, 3), "daily": (2, 2), "weekly": (1, 1)}
"""The highest autoregressive and moving-average order of each factor."""


@dataclass(frozen=True)
class Candidate:
    """A model that the search tried. `criterion` is its BIC: the lower, the better."""

    options: ArimaSettings
    estimate: Estimate
    criterion: float


def search_orders(first: ArimaSettings, window: Window, weekly: bool = True, rounds: int = 10) -> list[Candidate]:
    """Every model tried, the best first. They keep the differences of `first`. Empty if that cannot be estimated.

    Each round moves to the best model that is one step away, until none is better.
    """
    factors = ("order", "daily", "weekly") if weekly else ("order", "daily")
    # All are judged on the same readings: those that the longest model can predict.
    seasons = {"order": 1, "daily": window.per_day, "weekly": 7 * window.per_day}
    orders = {name: getattr(first, name) for name in factors}
    skip = sum(seasons[name] * (max(p, _MOST[name][0]) + d) for name, (p, d, _) in orders.items())
    judged = window.observed()[min(skip, window.age * 3 // 4) :]
    count, scale = int(judged.sum()), float(window.loads().var())
    tried: dict[ArimaSettings, Candidate | None] = {}

    def consider(options: ArimaSettings, near: Candidate | None) -> None:
        if options in tried:
            return
        found = estimate(options, window, {"partials": _nearest_partials(near, options)} if near else None)
        tried[options] = None
        if found and count and len(found.residuals) >= len(judged):
            variance = max(float(np.square(found.residuals[-len(judged) :]).sum()) / count / scale, 1e-14)
            tried[options] = Candidate(options, found, count * np.log(variance) + len(found.values) * np.log(count))

    def ranked() -> list[Candidate]:
        return sorted(filter(None, tried.values()), key=lambda candidate: candidate.criterion)

    consider(first, None)
    centre = None
    for _ in range(rounds):
        if not ranked() or ranked()[0] is centre:
            break
        centre = ranked()[0]
        for options in _neighbours(centre.options, factors):
            consider(options, centre)
    return ranked()


def _neighbours(options: ArimaSettings, factors: tuple[str, ...]) -> Iterator[ArimaSettings]:
    for name in factors:
        p, d, q = getattr(options, name)
        for more_p, more_q in ((1, 0), (0, 1), (-1, 0), (0, -1), (-1, -1), (1, -1), (-1, 1)):
            if 0 <= p + more_p <= _MOST[name][0] and 0 <= q + more_q <= _MOST[name][1]:
                yield replace(options, **{name: (p + more_p, d, q + more_q)})


def _nearest_partials(near: Candidate, options: ArimaSettings) -> Doubles:
    """A neighbour's estimate, as a start: each factor is cut short or extended."""
    factors = np.split(near.estimate.parameters["partials"], np.cumsum(factor_sizes(near.options))[:-1])
    sized = zip(factors, factor_sizes(options), strict=True)
    return np.concatenate([np.append(0.98 * partials, np.full(size, 0.05))[:size] for partials, size in sized])
