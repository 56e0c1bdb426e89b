"""ARMA by Durbin's method, on one daily series for each time of day: the rival in Baharudin and Kamel."""

import numpy as np

from stream_stlf.core.arrays import Doubles, Singles
from stream_stlf.models.burg import DAYS_AHEAD, SlotModel, burg, slot_series, step_slot, store_slot
from stream_stlf.models.window import Past, Window
from stream_stlf.numeric.kernels import add_scaled, copy_into, dot, inlined, kernel
from stream_stlf.settings.meter import MeterSettings

_SHRINK = 0.98


class Durbin(SlotModel):
    """x[n] = Σ a[k]·x[n−1−k] + e[n] + Σ b[k]·e[n−1−k], refitted for a time of day at each of its readings.

    It differs from `Burg` only in the model of a slot.
    """

    def __init__(self, per_day: int, settings: MeterSettings) -> None:
        options = settings.durbin.resolved()
        super().__init__(per_day, settings, options)
        self._orders = (options.max_ar, options.max_ma, options.long_order)

    def learn(self, window: Window) -> None:
        _learn(window.past(), self.history_days, self._season, self._orders, self.ahead, self.residuals)


@kernel
def durbin(series: Doubles, max_ar: int, max_ma: int, long_order: int, choose: bool) -> tuple[Doubles, Doubles]:
    """The coefficients a and b of a stationary, invertible model, for a series without mean.

    The residuals of a long autoregression stand in for e, which makes the model a linear regression. The orders are
    the largest allowed or, if `choose`, the best by Hannan and Quinn's criterion, which finds the true orders of a long
    series and is not much harsher than Akaike's on a short one.
    """
    long = np.empty(long_order)
    shocks = innovations(series, long[: burg(series, False, long)], np.zeros(0))
    start, size = max(max_ar, max_ma), max_ar + max_ma + 1
    rows = len(series) - start
    # The lags of x, the lags of e, and x itself.
    columns = np.empty((size, rows))
    for k in range(size):
        source, lag = (series, k + 1) if k < max_ar else (shocks, k + 1 - max_ar) if k < size - 1 else (series, 0)
        copy_into(columns[k], source[start - lag :])
    moments = np.empty((size, size))
    for i in range(size):
        for j in range(i + 1):
            moments[i, j] = moments[j, i] = dot(columns[i], columns[j])

    total = moments[-1, -1]
    best, best_criterion = (np.zeros(0), np.zeros(0)), np.inf
    for p in range(max_ar + 1):
        if p and not _sweep(moments, p - 1, total):
            break
        swept = moments.copy()
        for q in range(min(max_ma, rows - p - 3) + 1):
            if q and not _sweep(swept, max_ar + q - 1, total):
                break
            autoregressive, moving_average = swept[:p, -1].copy(), swept[max_ar : max_ar + q, -1].copy()
            _stabilise(autoregressive, 1.0)
            _stabilise(moving_average, -1.0)
            # The regression's own sum of squares would flatter large orders, which borrow the long model's overfit.
            errors = innovations(series, autoregressive, moving_average)[start:]
            criterion = np.log(max(dot(errors, errors) / total, 1e-12)) + 2.0 * np.log(np.log(rows)) * (p + q) / rows
            if criterion < best_criterion or not choose:
                best, best_criterion = (autoregressive, moving_average), criterion
    return best


@kernel
def innovations(series: Doubles, autoregressive: Doubles, moving_average: Doubles) -> Doubles:
    """The one-step errors, with everything before the series taken as zero."""
    errors = series.copy()
    for k in range(len(autoregressive)):
        add_scaled(errors[k + 1 :], -autoregressive[k], series)
    for n in range(len(errors)):
        for k in range(min(len(moving_average), n)):
            errors[n] -= moving_average[k] * errors[n - 1 - k]
    return errors


@kernel
def continuation(series: Doubles, autoregressive: Doubles, moving_average: Doubles, steps: int) -> Doubles:
    """The next `steps` values, with future errors at zero."""
    size, errors = len(series), innovations(series, autoregressive, moving_average)
    path = np.zeros(size + steps)
    copy_into(path[:size], series)
    for n in range(size, len(path)):
        for k in range(len(autoregressive)):
            path[n] += autoregressive[k] * path[n - 1 - k]
        for k in range(n - size, len(moving_average)):
            path[n] += moving_average[k] * errors[n - 1 - k]
    return path[size:]


@inlined
def _sweep(moments: Doubles, k: int, total: float) -> bool:
    """Bring regressor k into the regression, unless it adds nothing to those that are in.

    The last column then has their coefficients.
    """
    pivot, row = moments[k, k], moments[k]
    if not pivot > 1e-9 * total:
        return False
    for j in range(len(row)):
        row[j] /= pivot
    for i in range(len(moments)):
        if i != k:
            add_scaled(moments[i], -moments[i, k], row)
    return True


@kernel
def _stabilise(coefficients: Doubles, sign: float) -> None:
    """Least squares does not promise stability: push the roots of 1 − sign·Σ c·B^k out past the unit circle."""
    reduced = np.empty(len(coefficients))
    for _ in range(500):
        for k in range(len(reduced)):
            reduced[k] = sign * coefficients[k]
        if _is_stable(reduced):
            return
        for k in range(len(coefficients)):
            coefficients[k] *= _SHRINK ** (k + 1.0)
    coefficients[:] = 0.0


@inlined
def _is_stable(coefficients: Doubles) -> bool:
    """Levinson's recursion backwards, in place: every reflection must be below one in size."""
    for order in range(len(coefficients), 0, -1):
        reflection = coefficients[order - 1]
        if not abs(reflection) < 1.0:
            return False
        for k in range(order // 2):
            low, high = coefficients[k], coefficients[order - 2 - k]
            coefficients[k] = (low + reflection * high) / (1.0 - reflection * reflection)
            coefficients[order - 2 - k] = (high + reflection * low) / (1.0 - reflection * reflection)
    return True


@kernel
def _learn(
    past: Past, max_days: int, season: int, orders: tuple[int, int, int], ahead: Singles, residuals: Doubles
) -> None:
    days = step_slot(past, max_days, ahead, residuals)
    if not days:
        return
    series = np.empty(days - season)
    mean = slot_series(past.load, past.now, ahead.shape[1], season, series)
    (max_ar, max_ma, long_order), most = orders, len(series) // 4
    autoregressive, moving_average = durbin(
        series, min(max_ar, most), min(max_ma, most), min(long_order, len(series) // 3), True
    )
    store_slot(
        continuation(series, autoregressive, moving_average, DAYS_AHEAD), mean, past.load, past.now, season, ahead
    )
