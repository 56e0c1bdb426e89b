"""Requests to Open-Meteo that keep to its limits, are tried again, and never show the key."""

import http.client
import ipaddress
import re
import time
import urllib.error
import urllib.request
import zlib
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TypeVar
from urllib.parse import quote_plus, urlencode, urlsplit

import msgspec

from stream_stlf.exceptions import WeatherError
from stream_stlf.settings.values import HOUR, MINUTE, seconds
from stream_stlf.settings.weather import ProviderSettings

OUTCOMES = ("ok", "limited", "refused", "failed")

_BACKOFF = (1.0, 3.0)
"""The waits between the attempts of one request."""
_FREE_CALLS_A_MINUTE = 600
_LARGEST_ANSWER = 2**26
_Parsed = TypeVar("_Parsed")


class RefusedError(WeatherError):
    """The server has rejected this request, and would do so again. It may take others."""


class NotInPlanError(RefusedError):
    """The lower paid plan has neither the archive nor previous runs."""


class LimitedError(WeatherError):
    """A rate limit is used up, for `wait` seconds."""

    def __init__(self, text: str, wait: float) -> None:
        super().__init__(text)
        self.wait = wait


class Transport:
    """`pause` does all the waiting, and ends the request by returning True. `counts` has the attempts by outcome."""

    def __init__(self, settings: ProviderSettings, pause: Callable[[float], bool | None] = time.sleep) -> None:
        self._settings, self._pause = settings, pause
        self._timeout, self._not_before = seconds(settings.weather_timeout), 0.0
        self.counts: Counter[str] = Counter()
        self.is_free = not settings.key() and not settings.weather_url

    def server(self, host: str) -> str:
        """The server for one of Open-Meteo's hosts. Paying customers have hosts of their own."""
        public = f"https://{'' if self.is_free else 'customer-'}{host}.open-meteo.com"
        return (self._settings.weather_url or public).rstrip("/")

    def get(
        self, host: str, path: str, parameters: Mapping[str, object], calls: float, parse: Callable[[bytes], _Parsed]
    ) -> _Parsed:
        """The parsed answer to a request that counts as so many `calls`. Raises `WeatherError`."""
        wait, backoff = self._not_before - time.monotonic(), list(_BACKOFF)
        while True:
            if self._pause(max(wait, 0.0)):
                raise WeatherError("stopped")
            try:
                parsed = self._attempt(self.server(host), path, parameters, parse)
            except WeatherError as error:
                outcome = "limited" if isinstance(error, LimitedError) else "failed"
                self.counts["refused" if isinstance(error, RefusedError) else outcome] += 1
                wait = error.wait if isinstance(error, LimitedError) else 0.0
                if isinstance(error, RefusedError) or not backoff or wait > 2 * MINUTE:
                    raise
                wait = max(wait, backoff.pop(0))
            else:
                self.counts["ok"] += 1
                self._not_before = time.monotonic() + self.is_free * MINUTE * calls / _FREE_CALLS_A_MINUTE
                return parsed

    def _attempt(
        self, server: str, path: str, parameters: Mapping[str, object], parse: Callable[[bytes], _Parsed]
    ) -> _Parsed:
        key = self._settings.key()

        def told(what: str, detail: object) -> str:
            # A server or a proxy may repeat the whole request in its complaint.
            text = str(detail).replace(quote_plus(key), "***").replace(key, "***") if key else str(detail)
            return f"the weather service at {server} {what}: {' '.join(text.split())[:200]}"

        query = urlencode({**parameters, **({"apikey": key} if key else {})}, safe=",")
        try:
            status, retry_after, body = self._download(f"{server}{path}?{query}")
        except (OSError, http.client.HTTPException, zlib.error, ValueError) as error:
            raise WeatherError(told("cannot be reached", getattr(error, "reason", error))) from None
        if status == http.HTTPStatus.OK:
            try:
                return parse(body)
            except (ValueError, msgspec.DecodeError) as error:
                raise WeatherError(told("gave an answer that is not Open-Meteo's", error)) from None
        reason = f"HTTP {status}"
        with suppress(msgspec.DecodeError, ValueError):
            reason += ", " + msgspec.json.decode(body, type=_Complaint).reason
        if status == http.HTTPStatus.TOO_MANY_REQUESTS:
            raise LimitedError(told("limits requests", reason), _wait(reason, retry_after))
        if status == http.HTTPStatus.FORBIDDEN:
            raise NotInPlanError(told("refused the request", reason))
        if status < http.HTTPStatus.INTERNAL_SERVER_ERROR and status != http.HTTPStatus.REQUEST_TIMEOUT:
            raise RefusedError(told("refused the request", reason))
        raise WeatherError(told("failed", reason))

    def _download(self, url: str) -> tuple[int, str, bytes]:
        """The status, the header Retry-After, and the body."""
        deadline = time.monotonic() + self._timeout
        request = urllib.request.Request(url, headers={"Accept": "application/json", "Accept-Encoding": "gzip"})
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({} if _is_loopback(url) else None))
        try:
            answer = opener.open(request, timeout=self._timeout)
        except urllib.error.HTTPError as refusal:
            answer = refusal
        with answer:
            body = bytearray()
            while piece := answer.read1(2**16):
                body += piece
                if time.monotonic() > deadline or len(body) > _LARGEST_ANSWER:
                    raise TimeoutError("the answer did not end")
            if answer.headers.get("Content-Encoding") == "gzip":
                body = bytearray(zlib.decompressobj(wbits=31).decompress(body, _LARGEST_ANSWER))
            return answer.status, answer.headers.get("Retry-After", ""), bytes(body)


class _Complaint(msgspec.Struct):
    reason: str


def _wait(reason: str, retry_after: str) -> float:
    """Open-Meteo names the limit that is used up. One for the day is tried hourly, as its end is not published."""
    if retry_after.isdecimal():
        return min(float(retry_after), HOUR)
    if not (named := re.search("(?i)minutely|hourly|daily", reason)):
        return 0.0
    period = MINUTE if named[0].lower() == "minutely" else HOUR
    return period - time.time() % period + 1


def _is_loopback(url: str) -> bool:
    host = urlsplit(url).hostname or ""
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"
