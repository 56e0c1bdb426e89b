"""Who may read the page and the API."""

import re
from typing import Annotated

from stream_stlf.exceptions import SettingsError
from stream_stlf.settings.group import Group, about
from stream_stlf.settings.servers import secret


class WebSettings(Group, frozen=True, kw_only=True):
    api_token_file: Annotated[
        str | None, about("A file with the bearer token that the API asks for; else STLF_API_TOKEN holds it.", "FILE")
    ] = None
    http_hosts: Annotated[
        tuple[str, ...], about("Host names, besides localhost, that an open API on loopback answers to.", "A,B")
    ] = ()

    def __post_init__(self) -> None:
        for host in self.http_hosts:
            if not re.fullmatch(r"[\w.-]+", host):
                raise SettingsError(f"http-hosts: {host!r} is not a host name; leave out the scheme and the port")

    def token(self) -> str | None:
        """None leaves the API open. An empty file is refused, so that a mistake cannot open it."""
        token = secret(self.api_token_file, "STLF_API_TOKEN")
        if token is not None and not re.fullmatch(r"[!-~]+", token):
            raise SettingsError("the API token must be one or more ASCII letters, digits or signs, without spaces")
        return token
