"""Write the fixture of the present format, once, just before its release: `python -m tests.formats.write`.

All its meters are synthetic. `test_migrations.py` says what the files are.
"""

import gzip
import io
import json
import math
import random
from pathlib import Path

from stream_stlf import Forecaster
from stream_stlf.core.messages import Effect, OutsideForecast, Reading, SiteWeather, WeatherForecast, format_stamp
from stream_stlf.core.place import Place
from stream_stlf.engine.meter import Meter
from stream_stlf.engine.offline import feed
from stream_stlf.engine.storage.migrations import FORMAT
from stream_stlf.engine.weather.site import NO_SITE
from stream_stlf.models.registry import MODELS
from stream_stlf.service.store.maintenance import write_export
from stream_stlf.service.store.stored import Offsets, SiteChange, StoredMeter, journal_entry
from stream_stlf.settings.meter import MeterSettings

START, HOUR, DAY = 1_727_049_600, 3600, 86_400
JOURNAL = 3
"""Each meter's last so many messages are in its journal."""


def usual(stamp):
    hour = (stamp - START) / HOUR
    return 500 + 120 * math.sin(2 * math.pi * (hour - 8) / 24) - 80 * (hour // 24 % 7 >= 5)


def air(stamp):
    return round(10 + 4 * math.sin(stamp / 111_000) + 3 * math.sin(2 * math.pi * stamp / DAY), 1)


def readings(days, every=HOUR, load=usual, weather=lambda stamp: {"temperature": air(stamp)}):
    rng = random.Random(0)
    stamps = range(START, START + round(days * DAY), every)
    return [Reading("", stamp, round(load(stamp) + rng.gauss(0, 4)), weather(stamp)) for stamp in stamps]


def coming_days(stamp):
    stamps = tuple(range(stamp, stamp + 3 * DAY, 3 * HOUR))
    return stamps, {"temperature": tuple(map(air, stamps))}


def with_forecasts(messages):
    for each in messages:
        yield each
        if each.stamp % DAY == 0:
            yield WeatherForecast("", *coming_days(each.stamp))


def with_vendor(messages):
    for each in messages:
        yield each
        if each.stamp % DAY == 22 * HOUR:
            stamps = tuple(range(each.stamp + HOUR, each.stamp + 2 * DAY, HOUR))
            yield OutsideForecast("", "vendor", each.stamp, stamps, tuple(round(usual(at), 1) for at in stamps))


def all_weather(stamp):
    others = {"humidity": 60 + air(stamp), "wind_speed": air(stamp + DAY), "wind_direction": stamp // HOUR % 360}
    return others | {"temperature": air(stamp), "irradiance": 10 * air(stamp + HOUR), "plan": stamp // DAY % 3}


def variety():
    """By name: the settings, and the messages."""
    naive, week, corrected = {"models": "naive"}, readings(7), []
    for row, each in enumerate(week):
        corrected += [each, *([Reading("", each.stamp - 5 * HOUR, 555.0, {})] if row > 100 and row % 2 else [])]
    everything = {
        "models": tuple(MODELS), "timezone": "Europe/Paris", "holidays": "FR", "location": (45.8, 4.8),
        "inputs": ("plan",), "limit": 600, "lower_limit": 330, "schedule": "10:00", "quantiles": (0.05, 0.5, 0.95),
        "spans": [(START + 9 * DAY, START + 10 * DAY, "fair"), (START + 12 * DAY, START + 12 * DAY + HOUR, "ignore")],
    }  # fmt: skip
    presets = {"models": "burg,arima,pnarima", "burg": {"preset": "paper"}}
    presets |= {name: {"preset": "thesis"} for name in ("arima", "pnarima")}
    totals = [Reading("", each.stamp, sum(one.load for one in week[:row]), {}) for row, each in enumerate(week)]
    transfer, outage = Effect("", "transfer", START + 9 * DAY, kind="add", value=70.0), START + 12 * DAY + 5 * HOUR
    moved = readings(12, load=lambda stamp: usual(stamp) + 70 * (stamp >= transfer.start))
    effects = [transfer, *moved[:-1], Effect("", "outage", outage, outage + 3 * HOUR, "set"), moved[-1]]
    light = {"models": "shared", "point": "mean", "unit": "kW", "silent_after": "27h", "limit": 600}
    rivalled = {"models": "naive,shared", "blend": ("vendor",), "schedule": "10:00", "gate": "arrival"}
    replaced = readings(30, load=lambda stamp: usual(stamp) if stamp < START + 20 * DAY else 9 * usual(3 * stamp))
    return {
        "light": (light, readings(40, HOUR // 4)),
        "effects": ({"models": "naive,shared", "schedule": "10:00"}, effects),
        "outside": (rivalled, list(with_vendor(readings(12)))),
        "portfolio": (naive, [Reading("", each.stamp, each.load, {}, share=0.9) for each in week]),
        "started again": ({"models": "naive,shared"}, replaced),
        "every model": (everything, list(with_forecasts(readings(70, weather=all_weather)))),
        "presets": (presets, readings(45)),
        "half-hourly": ({"models": "regression"}, readings(30, HOUR // 2)),
        "fast samples": (naive, readings(3.01, 300)),
        "new level": (naive, readings(24, load=lambda stamp: usual(stamp) * (1000 if stamp > START + 20 * DAY else 1))),
        "stuck": (naive, [*readings(20)[:-12], *(Reading("", each.stamp, 500.0, {}) for each in readings(20)[-12:])]),
        "training due": ({"models": "naive,arima"}, readings(22)),
        "corrections": ({"models": "naive,burg"}, corrected),
        "history arriving": (naive, week[100:] + week[:20]),
        "register": (naive | {"values": "register"}, totals),
        "opening": (naive, week[:20]),
        "one reading": (naive, week[:4]),
    }


def stored(name, settings, messages):
    meter = Meter(name, MeterSettings.parse(settings))
    for message in messages[:-JOURNAL]:
        feed(meter, message)
    first, sent = len(messages) - JOURNAL, 1000 * START
    meter.place = Place("topic", {0: first}, sent, heard=sent)
    entries = ([Offsets(at, 0, at, at + 1, sent, sent), messages[at]] for at in range(first, len(messages)))
    return StoredMeter(name, meter.snapshot(), tuple(map(journal_entry, entries)))


def at_a_site():
    """Its journal refers to a version of its site, which an export would fold into the snapshot."""
    meter, site = Meter("at a site", MeterSettings.parse({"models": "regression", "site": "north"})), NO_SITE
    *earlier, last = readings(20, weather=lambda stamp: {})
    for each in earlier:
        if each.stamp % DAY == 0:
            site = site.after(SiteWeather("north", each.stamp, *coming_days(each.stamp - DAY)))
        feed(meter, each, site)
    blob = site.after(SiteWeather("north", last.stamp, *coming_days(last.stamp - DAY))).snapshot()
    version = "a"
    return StoredMeter(meter.id, meter.snapshot(), (journal_entry([SiteChange(version), last]),), {version: blob})


def published(each):
    meter = Meter.restore(each.snapshot)
    documents = meter.pipeline and {
        "forecast": json.loads(meter.forecast_json()),
        "errors": json.loads(meter.errors_json()),
        "history": meter.history(),
        "schedule": json.loads(meter.schedule_json() or "null"),
        "training_due": meter.training_due,
        "members": dict(zip(meter.settings.models, meter.pipeline.refresh()[:, :24].tolist(), strict=True)),
    }
    return {"snapshot": documents, "journal": json.loads(each.restore().forecast_json())}


def main():
    folder = Path(__file__).with_name(f"format{FORMAT}")
    folder.mkdir()
    meters, export = [stored(name, *each) for name, each in variety().items()], io.BytesIO()
    write_export(meters, export)
    meters.append(at_a_site())
    documents = json.dumps({each.meter: published(each) for each in meters}).encode()
    for name, data in (("variety", export.getvalue()), ("variety.json", documents), ("packed", meters[-1].pack())):
        (folder / f"{name}.gz").write_bytes(gzip.compress(data, mtime=0))

    forecaster = Forecaster(models="naive,burg", site="north", timezone="Europe/Paris")
    forecaster.site_weather("north", format_stamp(START), {format_stamp(START): {"temperature": 9.0}})
    for each in readings(16):
        forecaster.learn("m", format_stamp(each.stamp), each.load)
    forecaster.save(folder / "forecaster.stlf")


if __name__ == "__main__":
    main()
