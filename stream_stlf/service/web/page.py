"""The page's files. They are light to import, so that the page can be served before anything else is loaded."""

import functools
import hashlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from importlib import resources
from urllib.parse import quote

from stream_stlf import charts
from stream_stlf.service.web.routes import ANY_TEXT, JSON, NOT_FOUND, Handler, Refusal, Request, Response, Route
from stream_stlf.service.web.server import HttpServer

_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
)
_HEADERS = {"Content-Security-Policy": _POLICY, "Referrer-Policy": "no-referrer", "Cache-Control": "private, no-cache"}
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


def mount_page(server: HttpServer, api: Iterable[Route] = ()) -> None:
    """Serve the page and its `api`. While the server has `progress`, that is the API's only answer."""

    def once_started(respond: Handler, request: Request) -> Response:
        if progress := server.progress:
            return Refusal(503, "starting", progress, {"Retry-After": "2"}).response
        return respond(request)

    data = wrapped([replace(NOT_FOUND, path=f"/api/{{path:({ANY_TEXT})?}}"), *api], once_started)
    files = [Route("page", path, _file) for path in ("/", "/static/{name}", "/api/v1/openapi.json")]
    routes = [replace(each, respond=functools.partial(_naming_ignored, each)) for each in (*data, *files)]
    server.mount(wrapped([*routes, NOT_FOUND], _for_browsers))


def wrapped(routes: list[Route], wrapper: Callable[[Handler, Request], Response]) -> list[Route]:
    """The routes, each answered by `wrapper`, which is given its handler."""
    return [replace(route, respond=functools.partial(wrapper, route.respond)) for route in routes]


def _naming_ignored(route: Route, request: Request) -> Response:
    response = route.respond(request)
    if request.path.startswith("/api/") and (
        unknown := [name for name in request.query if name not in route.parameters]
    ):
        named = ", ".join(quote(name[:64], safe="") for name in unknown[:20])
        return replace(response, headers={**response.headers, "Stlf-Ignored": named})
    return response


def _for_browsers(respond: Handler, request: Request) -> Response:
    """The answer with the page's security policy and a tag, or a 304 if the client has that tag."""
    response = respond(request)
    headers = {**_HEADERS, **response.headers}
    if response.status != 200:
        return replace(response, headers=headers)
    # Weak, because the server may compress the body.
    headers["ETag"] = tag = f'W/"{hashlib.blake2b(response.body, digest_size=12).hexdigest()}"'
    if tag.removeprefix("W/") in request.headers.get("if-none-match", ""):
        return replace(response, body=b"", status=304, headers=headers)
    return replace(response, headers=headers)


def _file(request: Request) -> Response:
    return _files().get(request.path) or NOT_FOUND.respond(request)


@functools.cache
def _files() -> dict[str, Response]:
    """A fixed table, so that no request ever names a file. None of it holds data, and none needs the token."""
    folder = resources.files(__package__)
    bodies = {
        f"/static/{file.name}": file.read_bytes() for file in folder.joinpath("static").iterdir() if file.is_file()
    }
    bodies |= {"/static/charts.js": charts.script().encode(), "/static/charts.css": charts.style().encode()}
    files = {
        path: Response(body, content_type=f"{kind}; charset=utf-8")
        for path, body in bodies.items()
        if (kind := _TYPES.get(path.rpartition(".")[2]))
    }
    files["/"] = files.pop("/static/index.html")
    files["/api/v1/openapi.json"] = Response(folder.joinpath("openapi.json").read_bytes(), content_type=JSON)
    return files
