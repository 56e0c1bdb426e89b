"""A client of a schema registry that has Confluent's REST API."""

import base64
import http.client
import urllib.error
import urllib.request
from http import HTTPStatus
from urllib.parse import quote

import msgspec

from stream_stlf.exceptions import MessageError, SettingsError
from stream_stlf.service.tls import tls_context
from stream_stlf.settings.mapping import MappingSettings
from stream_stlf.sources.ingest.refusals import IngestReason, RegistryOutage

_TIMEOUT = 5.0
_LARGEST_ANSWER = 2**23
_NOT_REGISTERED = (40401, 40402, 40403)
"""The registry's own codes for an unknown subject, version and schema."""
_OF_THE_PATH, _NO_SUCH_SCHEMA = (400, 404, 422), f"schemas/ids/{2**31 - 1}"


class Reference(msgspec.Struct, frozen=True):
    """Another schema, which defines a type that this one uses."""

    subject: str
    version: int

    @property
    def path(self) -> str:
        """Where the registry has it. A version that was deleted is still served to those who refer to it."""
        return f"subjects/{quote(self.subject, safe='')}/versions/{self.version}?deleted=true"


class Registered(msgspec.Struct, rename="camel"):
    """A schema as the registry gives it."""

    schema: str
    schema_type: str | None = None
    references: list[Reference] | None = None


class _Failure(msgspec.Struct):
    error_code: int = 0


class Registry:
    """The registry of the settings. Its secrets are read at once, and again for each request, so they can rotate."""

    def __init__(self, settings: MappingSettings) -> None:
        self._settings, self._url = settings, (settings.registry or "").rstrip("/")
        self._opener()
        self._request("")

    def get(self, path: str) -> Registered:
        """The schema at a path. Raises `MessageError` if a working registry has none there, or `RegistryOutage`."""
        status, body = self._ask(path)
        if status == HTTPStatus.OK:
            try:
                return msgspec.json.decode(body, type=Registered)
            except (msgspec.DecodeError, UnicodeError):
                raise self._outage("its answer is not a schema") from None
        # A path that it does not know at all gets a plain error, as every path does behind a wrong URL.
        if _is_unregistered(status, body) or (status in _OF_THE_PATH and _is_unregistered(*self._ask(_NO_SUCH_SCHEMA))):
            if self._settings.registry_user and self._ask("subjects")[1].strip() == b"[]":
                raise self._outage("it shows this user no subject at all; Karapace answers so when an ACL is missing")
            raise MessageError(IngestReason.BAD_SCHEMA, f"the registry has no {path}")
        raise self._outage(f"HTTP Error {status}: {http.client.responses.get(status, '')}")

    def _ask(self, path: str) -> tuple[int, bytes]:
        try:
            try:
                answer = self._opener().open(self._request(path), timeout=_TIMEOUT)
            except urllib.error.HTTPError as refusal:
                answer = refusal
            with answer:
                return answer.status, answer.read(_LARGEST_ANSWER)
        except (OSError, http.client.HTTPException, SettingsError, UnicodeError) as error:
            raise self._outage(str(error)) from None

    def _outage(self, cause: str) -> RegistryOutage:
        return RegistryOutage(f"the schema registry at {self._url}: {cause}")

    def _request(self, path: str) -> urllib.request.Request:
        accepted = "application/vnd.schemaregistry.v1+json, application/json"
        request = urllib.request.Request(f"{self._url}/{path}", headers={"Accept": accepted})
        if user := self._settings.registry_user:
            login = base64.b64encode(f"{user}:{self._settings.registry_password()}".encode()).decode()
            request.add_unredirected_header("Authorization", f"Basic {login}")
        return request

    def _opener(self) -> urllib.request.OpenerDirector:
        settings = self._settings
        if not self._url.startswith("https:"):  # A proxy would see the login.
            return urllib.request.build_opener(urllib.request.ProxyHandler({}))
        context = tls_context(settings.registry_ca, settings.registry_cert, settings.registry_key, "registry_")
        return urllib.request.build_opener(urllib.request.HTTPSHandler(context=context))


def _is_unregistered(status: int, body: bytes) -> bool:
    try:
        return status == HTTPStatus.NOT_FOUND and msgspec.json.decode(body, type=_Failure).error_code in _NOT_REGISTERED
    except (msgspec.DecodeError, UnicodeError):
        return False
