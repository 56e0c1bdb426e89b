"""A stand-in for Open-Meteo on loopback, written from its OpenAPI description and the page on previous runs."""

import gzip
import json
import math
import re
import threading
import time
from datetime import UTC, date, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

HOUR, DAY = 3600, 86_400
_VARIABLE = r"(temperature_2m|relative_humidity_2m|wind_speed_100m|wind_direction_10m|shortwave_radiation)"
_PARAMETERS = {"latitude", "longitude", "hourly", "start_date", "end_date", "past_days", "forecast_days", "apikey"}
_ARCHIVE_DELAY = 5 * DAY


def synthetic(name, stamp, latitude, days_before):
    """Weather from which a test can tell its hour, its place and the age of its forecast. Wind is in m/s."""
    if name == "temperature_2m":
        return round(latitude / 10 + 5 * math.sin(stamp / 40_000) + days_before, 1)
    return {"relative_humidity_2m": 70, "wind_speed_100m": 5, "wind_direction_10m": 200}.get(name, stamp // HOUR % 1000)


class OpenMeteo(ThreadingHTTPServer):
    """`weather` gives each value, or None. Each of `faults` replaces one answer: a status, a body, and headers."""

    daemon_threads = True

    def __init__(self, weather=synthetic):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.weather, self.now, self.faults, self.requests = weather, time.time, [], []
        self.has_history = True
        """False is the lower paid plan."""
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.closing = threading.Event()
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def __exit__(self, *_):
        self.closing.set()
        self.shutdown()
        self.server_close()

    def answer(self, path, query):
        if unknown := query.keys() - _PARAMETERS - {"wind_speed_unit", "timeformat", "timezone"}:
            raise ValueError(f"unknown parameters {unknown}")
        today = int(self.now() // DAY)
        if path == "/v1/archive" or "start_date" in query:
            first, last = (
                (date.fromisoformat(query[key]) - date(1970, 1, 1)).days for key in ("start_date", "end_date")
            )
        else:
            first, last = today - int(query.get("past_days", 0)), today + int(query.get("forecast_days", 7)) - 1
        if last > today + (0 if path == "/v1/archive" else 15) or int(query.get("past_days", 0)) > 92 or first > last:
            raise ValueError("the dates are out of allowed range")
        stamps = range(first * DAY, (last + 1) * DAY, HOUR)
        known_until = self.now() - _ARCHIVE_DELAY if path == "/v1/archive" else math.inf
        places = []
        for latitude, longitude in zip(query["latitude"].split(","), query["longitude"].split(","), strict=True):
            spelled = [datetime.fromtimestamp(stamp, UTC).strftime("%Y-%m-%dT%H:%M") for stamp in stamps]
            hourly = {"time": list(stamps) if query.get("timeformat") == "unixtime" else spelled}
            for column in query["hourly"].split(","):
                if not (parts := re.fullmatch(rf"{_VARIABLE}(?:_previous_day([1-7]))?", column)):
                    raise ValueError(f"invalid String value {column}")
                unit = 3.6 if parts[1] == "wind_speed_100m" and query.get("wind_speed_unit") != "ms" else 1
                values = (self.weather(parts[1], at, float(latitude), int(parts[2] or 0)) for at in stamps)
                hourly[column] = [
                    None if value is None or at > known_until else value * unit
                    for at, value in zip(stamps, values, strict=True)
                ]
            places.append({"latitude": float(latitude), "longitude": float(longitude), "hourly": hourly})
        return places if len(places) > 1 else places[0]


def complaint(status, reason, **headers):
    return status, json.dumps({"error": True, "reason": reason}), headers


SILENCE = "no answer at all"


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        url, server = urlsplit(self.path), self.server
        server.requests.append((url.path, query := dict(parse_qsl(url.query))))
        try:
            reply = server.faults.pop(0) if server.faults else None
            if not server.has_history and (url.path == "/v1/archive" or "previous_day" in query["hourly"]):
                reply = complaint(403, "This API requires the API Professional or Enterprise plan.")
            reply = reply or (200, json.dumps(server.answer(url.path, query)), {})
        except (KeyError, ValueError) as error:
            reply = complaint(400, str(error))
        if reply is SILENCE:
            server.closing.wait()
            return
        status, body, headers = reply[0], reply[1].encode(), reply[2]
        if "gzip" in self.headers.get("Accept-Encoding", ""):
            body, headers = gzip.compress(body, 1), headers | {"Content-Encoding": "gzip"}
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(body)}).items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
