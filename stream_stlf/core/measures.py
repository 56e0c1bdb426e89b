"""Error measures. Percentages are in %, and a measure that is undefined is NaN."""

import numpy as np

from stream_stlf.core.arrays import Array, Doubles

MEASURES = ("count", "mae", "rmse", "mape", "wape", "max_ape", "peak_mape", "r", "coverage", "pinball", "bias")
OF_QUANTILES = ("coverage", "pinball")
"""The share of loads between the outer two quantiles, and the mean pinball loss over all."""


def point_measures(actual: Doubles, forecast: Array, days: Array) -> dict[str, float]:
    """All `MEASURES` but those `OF_QUANTILES`. `days` labels each load's local day, for the daily peaks.

    Loads of zero have no percentage error, and are left out of `mape`, `max_ape` and `peak_mape`.

    >>> found = point_measures(np.array([0.0, 10.0, 20.0]), np.array([1.0, 12.0, 17.0]), np.zeros(3))
    >>> [round(found[name], 1) for name in ("mae", "mape", "wape", "max_ape", "peak_mape")]
    [2.0, 17.5, 20.0, 20.0, 15.0]
    """
    if not len(actual):
        return {name: np.nan for name in MEASURES if name not in OF_QUANTILES} | {"count": 0}
    errors, sizes = np.abs(forecast - actual), np.abs(actual)
    order = np.lexsort((-actual, days))
    peaks = order[np.unique(days[order], return_index=True)[1]]
    percentages, at_peaks = (
        100 * errors[rows][sizes[rows] > 0] / sizes[rows][sizes[rows] > 0] for rows in (order, peaks)
    )
    varies = np.ptp(actual) > 0 and np.ptp(forecast) > 0
    return {
        "count": len(actual),
        "mae": float(errors.mean()),
        "rmse": float(np.sqrt((errors**2).mean())),
        "mape": float(percentages.mean()) if len(percentages) else np.nan,
        "wape": float(100 * errors.sum() / sizes.sum()) if sizes.any() else np.nan,
        "max_ape": float(percentages.max()) if len(percentages) else np.nan,
        "peak_mape": float(at_peaks.mean()) if len(at_peaks) else np.nan,
        "r": float(np.corrcoef(actual, forecast)[0, 1]) if varies else np.nan,
        "bias": float(100 * (forecast - actual).sum() / sizes.sum()) if sizes.any() else np.nan,
    }


def quantile_measures(actual: Doubles, bands: Array, levels: Array) -> dict[str, float]:
    """`bands` has a row for each load and a column for each of the rising `levels`."""
    if not len(actual):
        return {"coverage": np.nan, "pinball": np.nan}
    # Compared at the precision of the bands, a load that equals its bound is covered.
    rounded, excess = actual.astype(bands.dtype), actual[:, None] - bands
    return {
        "coverage": float(((bands[:, 0] <= rounded) & (rounded <= bands[:, -1])).mean()) if len(levels) > 1 else np.nan,
        "pinball": float(np.maximum(levels * excess, (levels - 1) * excess).mean()),
    }


COMPARED = ("mae", "wape")
"""An outside source's row also has these as `blend_*`: ours, on the very intervals that it is scored on."""
