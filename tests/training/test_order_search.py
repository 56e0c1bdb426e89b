import numpy as np
import pytest
from scipy.signal import lfilter

from stream_stlf.models.window import Window
from stream_stlf.settings.models import ArimaSettings
from stream_stlf.training.order_search import search_orders

DAILY = np.r_[1, np.zeros(23), -0.6]


@pytest.mark.parametrize(
    ("ar", "ma", "orders"),
    [
        ([1, -1.2, 0.5], [1], ((2, 0, 0), (0, 0, 0))),
        (np.convolve([1, -0.7], DAILY), [1], ((1, 0, 0), (1, 0, 0))),
        ([1], np.convolve([1, 0.5], DAILY), ((0, 0, 1), (0, 0, 1))),
    ],
)
def test_finds_the_orders_of_a_known_seasonal_process(ar, ma, orders):
    window = Window.of(100 + lfilter(ma, ar, np.random.default_rng(0).normal(size=24 * 120)), 24)
    first = ArimaSettings(order=(2, 0, 1), daily=(1, 0, 1), weekly=(0, 0, 0))
    best = search_orders(first, window, weekly=False)[0].options
    assert (best.order, best.daily, best.weekly) == (*orders, (0, 0, 0))


def test_a_constant_load_has_no_candidates():
    assert search_orders(ArimaSettings(), Window.of(np.ones(24 * 40), 24)) == []
