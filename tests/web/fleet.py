"""A small fleet with everything that the page and the API must cope with, and ways to ask for it."""

import csv
import io
import json
import re
import subprocess
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection
from typing import NamedTuple
from urllib.parse import quote, urlsplit

from stream_stlf.core.codec import encode
from stream_stlf.core.messages import Reading
from stream_stlf.service.web.server import HttpServer
from stream_stlf.service.web.site import mounted
from stream_stlf.settings.servers import RedisSettings
from stream_stlf.settings.web import WebSettings
from stream_stlf.simulators.replay import Record
from testbed.rig import PATIENCE, STLF, until
from tests.synthetic import load_and_temperature

HOUR = 3600
END = 1_711_670_400  # Friday 2024-03-29 00:00 UTC. Paris puts its clocks forward two days later.
HOURS = 24 * 24
SPIKE, GAP = HOURS - 20, range(HOURS - 60, HOURS - 56)
CONFIG = """
[meters.paris]
timezone = "Europe/Paris"
[meters.delhi]
timezone = "+0530"
quantiles = [0.5]
"""
AWKWARD = [
    '<img src=x onerror="document.title=1"></script>',
    "north/bay 7/forecast",
    "..",
    "-",
    "=HYPERLINK(1)",
    "変電所 Ü ⚡",
    "\u202eمحطة",
    'a"b,c\\d\nline',
    "50%41+&#?*[x]",
    "__proto__",
    "w" * 256,
]
FILLERS = [f"filler-{number:02d}" for number in range(45)]
METERS = ["paris", "delhi", "faulty", "idle", *AWKWARD, *FILLERS]


def loads(meter):
    """By hour, up to `END`; None in a gap."""
    if meter == "idle":
        return [0.0] * 60
    if meter in FILLERS:
        return [5.0, 6.0, 7.0]
    hours = 60 if meter in AWKWARD else HOURS
    values = load_and_temperature(24, seed=METERS.index(meter))[0][:hours].tolist()
    if meter == "faulty":
        values[SPIKE] = 5000.0
        values[GAP.start : GAP.stop] = [None] * len(GAP)
    return values


def reading(meter, stamp, load):
    return Record(stamp, meter.encode(), encode(Reading(meter, stamp, load, {"temperature": 4.5})))


def readings(meter):
    values = loads(meter)
    stamps = range(END - HOUR * len(values), END, HOUR)
    return [reading(meter, stamp, load) for stamp, load in zip(stamps, values, strict=True) if load is not None]


class Answer(NamedTuple):
    status: int
    headers: dict
    body: bytes

    @property
    def json(self):
        assert self.headers["Content-Type"] == "application/json"
        return json.loads(self.body)

    @property
    def rows(self):
        assert self.headers["Content-Type"] == "text/csv; charset=utf-8"
        return list(csv.DictReader(io.StringIO(self.body.decode(), newline="")))


def get(url, path, method="GET", **headers):
    """The path is sent as it is written."""
    with closing(HTTPConnection(urlsplit(url).netloc, timeout=PATIENCE)) as connection:
        connection.request(method, path, headers={name.replace("_", "-"): value for name, value in headers.items()})
        response = connection.getresponse()
        return Answer(response.status, dict(response.headers), response.read())


def at_once(url, paths):
    """Each path from a client of its own. All have asked before the first reads its answer."""
    with ExitStack() as stack:
        clients = [stack.enter_context(closing(HTTPConnection(urlsplit(url).netloc, timeout=PATIENCE))) for _ in paths]
        for client, path in zip(clients, paths, strict=True):
            client.request("GET", path)
        responses = [client.getresponse() for client in clients]
        return [Answer(response.status, dict(response.headers), response.read()) for response in responses]


def path_of(meter, kind):
    return f"/api/v1/meters/{quote(meter, safe='')}/{kind}"


@contextmanager
def site(redis, **settings):
    """The page and the API in this process. Yields their URL."""
    with HttpServer("127.0.0.1:0") as server, mounted(server, RedisSettings(redis=redis), WebSettings(**settings)):
        yield server.url


@contextmanager
def serve_process(folder, *flags):
    log = folder / "serve.log"
    with log.open("w") as out:
        process = subprocess.Popen([*STLF, "serve", "--http", "127.0.0.1:0", *map(str, flags)], stderr=out)
    try:
        found = until(lambda: re.search(r"serving HTTP on (\S+)", log.read_text()) or process.poll() is not None)
        assert found is not True, log.read_text()
        yield process, found[1]
    finally:
        process.kill()
        process.wait()
