"""`stlf serve`."""

from stream_stlf.cli.app import command
from stream_stlf.service import shell
from stream_stlf.settings.servers import RedisSettings
from stream_stlf.settings.service import HttpSettings
from stream_stlf.settings.web import WebSettings


@command("serve")
def serve(redis: RedisSettings, http: HttpSettings, web: WebSettings) -> None:
    """Serve the live page and the API from Redis, without being a worker."""
    with shell.shell(http.http) as server:
        from stream_stlf.service.web.site import serve_alone

        serve_alone(server, redis, web)
