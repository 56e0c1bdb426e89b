"""A synthetic feed in which most meters have their weather from a site."""

import dataclasses
import random
from fnmatch import fnmatchcase

from stream_stlf.core.messages import SiteWeather
from stream_stlf.settings.values import HOUR

SITES = {"*[1-4]": {"site": "north"}, "*[5-8]": {"site": "south"}}
"""The settings, by pattern of the meter's id."""
CONFIG = "".join(f'[meters."{pattern}"]\nsite = "{each["site"]}"\n' for pattern, each in SITES.items())


def site_messages(site, stamps, temperature, every=6, past=12, ahead=48):
    """From an hourly series: so many hours of observations and of forecast, whose error grows with the lead."""
    rng, messages = random.Random(site), []
    for now in range(0, len(stamps), every):
        rows, drift = range(max(0, now - past), min(len(stamps), now + ahead)), rng.gauss(0, 0.05)
        values = tuple(round(float(temperature[row]) + drift * max(0, row - now), 1) for row in rows)
        messages.append(
            SiteWeather(site, int(stamps[now]), tuple(int(stamps[r]) for r in rows), {"temperature": values})
        )
    assert stamps[1] - stamps[0] == HOUR
    return tuple(messages)


def with_sites(histories):
    """Hourly histories, in which the meters of `SITES` send no temperature of their own."""
    weather = {}
    for history in histories:
        site = next((each["site"] for pattern, each in SITES.items() if fnmatchcase(history.meter, pattern)), None)
        if site and site not in weather:
            weather[site] = site_messages(site, history.stamps, history.weather["temperature"])
        yield dataclasses.replace(history, weather={}, site_weather=weather[site]) if site else history


def is_of_a_site(record):
    return (record.value or b"").startswith(b'{"site"')
