"""What a route is: a path, and a plain function from a request to a response."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import orjson

JSON = "application/json"
ANY_TEXT = r"[\s\S]+"
"""For a part of a path that may hold slashes and line breaks, as a meter's id may."""


@dataclass(frozen=True)
class Request:
    """A GET or a HEAD."""

    path: str
    """As it was sent, still percent-encoded."""
    parts: Mapping[str, str]
    """What stood for each `{name}` in the route's path, decoded."""
    query: Mapping[str, str]
    headers: Mapping[str, str]
    """With names in lower case."""


@dataclass(frozen=True)
class Response:
    """A whole answer. The server compresses it for clients that want that."""

    body: bytes
    status: int = 200
    content_type: str = "text/plain; charset=utf-8"
    headers: Mapping[str, str] = field(default_factory=dict)


Handler = Callable[[Request], Response]


@dataclass(frozen=True)
class Route:
    """A path and its handler, which may block: each route has threads of its own, so a slow one holds up no other."""

    name: str
    """Its label in the metrics."""
    path: str
    """In aiohttp's notation, such as `/meters/{id}` or `/meters/{id:[0-9]+}`."""
    respond: Handler
    threads: int = 4
    parameters: tuple[str, ...] = ()
    """Those of the query that it knows. An answer names any others in the header `Stlf-Ignored`."""


class Refusal(Exception):
    """A request that gets no data. `code` is short and stable, for programs; `message` is for people."""

    def __init__(self, status: int, code: str, message: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(message)
        self.response = Response(orjson.dumps({"error": code, "message": message}), status, JSON, headers or {})


def unavailable(message: str) -> Refusal:
    """A refusal that asks the client to come back."""
    return Refusal(503, "unavailable", message, {"Retry-After": "5"})


NOT_FOUND = Route("unknown", f"/{{path:({ANY_TEXT})?}}", lambda _: Response(b"not found\n", 404))
