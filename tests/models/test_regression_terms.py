"""The regression's table of terms."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from stream_stlf.core.calendar import Day, local_calendar
from stream_stlf.engine.meter import Meter
from stream_stlf.models.regression import correction, design, terms
from stream_stlf.models.regression.model import Regression
from stream_stlf.models.regression.recipes import AtTarget, Known, daily
from stream_stlf.models.window import Window
from stream_stlf.settings.meter import MeterSettings
from tests.engine.meters import fed, published, readings, with_load
from tests.synthetic import history, load_and_temperature


@pytest.fixture
def add_term(monkeypatch):
    def forget_table():
        for cached in (design.design, design.days_around, design._daily_recipes, design._daily_values, correction.plan):
            cached.cache_clear()

    def add(stage, place, *term):
        table = list(getattr(terms, stage))
        table.insert(place, terms.Term(*term))
        monkeypatch.setattr(terms, stage, table)
        forget_table()

    yield add
    forget_table()


@pytest.mark.parametrize("table", [terms.BASELINE, terms.CORRECTION])
def test_names_are_unique(table):
    assert len({term.name for term in table}) == len(table)


def test_weather_terms_are_what_their_recipes_say_in_the_past_and_ahead():
    load, temperature = load_and_temperature(40)
    temperature, wind = np.round(2 * temperature, 2), np.round(np.abs(temperature - 9), 2)
    whole = Window.of(load, 24, {"wind_speed": wind, "temperature": temperature})
    window, model = whole.until(30 * 24 + 5), Regression(24, MeterSettings())
    model.catch_up(window)
    hours, day = (pd.Series(temperature).ewm(alpha=1 - np.exp(-1 / each), adjust=False).mean() for each in (3, 18))
    off = (np.arange(len(load)) // 24 + 3) % 7 >= 5
    expected = {
        "air": (temperature - 16) / 5,
        "lasting heat": np.maximum(hours - 22, 0) * np.maximum(day - 18, 0) / 25,
        "day off cooling": off * np.maximum(hours - 16, 0) / 5,
        "wind chill": (wind - 4) * 0.3 * np.maximum(12 - day, 0) / 5,
    }
    found, days = model._design, design.days_around(window.calendar, 30)
    assert "humid heat" not in found.names
    for lead, stride, count in ((1, 1, 169), (-15 * 24, 24, 16)):
        rows = np.empty((len(found.program.steps), count), np.float32)
        design.evaluate(found.program, window.past(), days, model.slots.lags, lead, stride, rows)
        for name, values in expected.items():
            row = rows[found.program.rows[found.names.index(name) - len(found.calendar)]]
            np.testing.assert_allclose(row, np.asarray(values)[window.now + lead :: stride][:count], atol=1e-4)


def test_a_span_of_dates_may_cross_the_new_year():
    days = [date(2023, 12, 23), date(2023, 12, 24), date(2024, 1, 1), date(2024, 1, 2)]
    within = [Day(local_calendar(), (day - date(1970, 1, 1)).days).within((12, 24), (1, 1)) for day in days]
    assert within == [False, True, True, False]


def test_one_entry_adds_a_term_which_a_stored_meter_learns_from_zero(add_term):
    source = history(150)
    market = source.stamps // 86_400 % 5 == 0
    feed = list(with_load(source, source.load + 8 * market).readings())
    before = fed(feed[: 40 * 24], models="regression")
    without = published(fed(feed[40 * 24 : -168], Meter.restore(blob := before.snapshot())))["forecast"]

    add_term("BASELINE", 3, "market day", "Every fifth day", 0.3, daily(lambda day: day.number % 5 == 0))
    add_term("CORRECTION", 0, "target usual load", "", 1, AtTarget(Known.USUAL_LOAD, less=Known.WEEK_OLD_LOAD))
    meter = Meter.restore(blob)
    np.testing.assert_allclose(meter.pipeline.refresh()[0, :168], published(before)["forecast"], rtol=1e-5)
    learned = published(fed(feed[40 * 24 : -168], meter))["forecast"]
    usual = published(fed(readings(150)[:-168], models="regression"))["forecast"]
    errors = [np.abs(np.subtract(each, usual) - 8 * market[-168:]).mean() for each in (learned, without)]
    assert errors[0] < 0.5 * errors[1]
