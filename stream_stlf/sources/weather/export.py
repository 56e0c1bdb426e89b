"""Sites' messages as a file that every command reads."""

from collections.abc import Iterable
from typing import TextIO

from stream_stlf.core.codec import encode
from stream_stlf.core.messages import SiteWeather, format_stamp, rows_of
from stream_stlf.files import csv_line
from stream_stlf.sources.weather.open_meteo import VARIABLES


def write_table(messages: Iterable[SiteWeather], out: TextIO) -> None:
    """Write CSV with a row for each point: `site,issued,timestamp,temperature,...`."""
    out.write(csv_line(["site", "issued", "timestamp", *VARIABLES]))
    for message in messages:
        site, issued = message.site, format_stamp(message.issued)
        for stamp, point in zip(message.stamps, rows_of(message.weather, len(message.stamps)), strict=True):
            out.write(csv_line([site, issued, format_stamp(stamp), *map(point.get, VARIABLES)]))


def write_lines(messages: Iterable[SiteWeather], out: TextIO) -> None:
    """Write JSON Lines, each a message as it travels on Kafka."""
    out.writelines(f"{encode(message).decode()}\n" for message in messages)
