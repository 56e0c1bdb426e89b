"""Everything that is served besides metrics and probes: the page's files and the API."""

import functools
import logging
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager

from redis.exceptions import AuthenticationError

from stream_stlf.engine.checks import warm_up
from stream_stlf.exceptions import SettingsError
from stream_stlf.service.monitoring.metrics import exporter
from stream_stlf.service.store.connection import REDIS_ERRORS, Connection
from stream_stlf.service.store.reader import Reader
from stream_stlf.service.web import api
from stream_stlf.service.web.access import Access
from stream_stlf.service.web.page import mount_page, wrapped
from stream_stlf.service.web.routes import Handler, Refusal, Request, Response, unavailable
from stream_stlf.service.web.server import HttpServer
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.settings.servers import RedisSettings
from stream_stlf.settings.web import WebSettings

log = logging.getLogger(__name__)


@contextmanager
def mounted(server: HttpServer, redis: RedisSettings, settings: WebSettings) -> Iterator[Connection]:
    """Serve the page and the API on `server`, through a connection of their own."""
    access = Access(settings, server.url)
    if access.open_to_network:
        log.warning("anyone who can reach %s can read the forecasts; STLF_API_TOKEN restricts the API", server.url)
    with closing(Connection(redis)) as connection:
        mount_page(server, wrapped(api.routes(Reader(connection)), functools.partial(_guarded, access)))
        yield connection


def _guarded(access: Access, respond: Handler, request: Request) -> Response:
    """The answer of a route that reads Redis, or why there is none."""
    try:
        access.check(request)
        return respond(request)
    except Refusal as refusal:
        return refusal.response
    except REDIS_ERRORS as error:
        # The error's text can name hosts and users, which are not the caller's business.
        return unavailable(f"Redis is not answering ({type(error).__name__})").response


def serve_alone(server: HttpServer, redis: RedisSettings, settings: WebSettings) -> None:
    """Serve for ever. An absent Redis is waited for; a password that it refuses at the start is an error."""

    def failure() -> Exception | None:
        try:
            connection.ping()
        except REDIS_ERRORS as error:
            return error
        return None

    with mounted(server, redis, settings) as connection:
        if error := failure():
            if isinstance(error, AuthenticationError):
                raise SettingsError(f"Redis at {redis.address}: {error}")
            log.warning("Redis at %s: %s; waiting", redis.address, error)
        server.metrics = exporter(server.traffic.collect)
        log.info("serving HTTP on %s", server.url)
        warm_up(FleetSettings())  # A history replays the meter's journal through the engine.
        server.readiness = lambda: f"Redis at {redis.address} is not answering" if failure() else None
        threading.Event().wait()
