"""Reaching Redis, whether one server or a cluster."""

import functools
import hashlib
import ssl
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import resources
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.exceptions import NoScriptError, RedisClusterException, RedisError
from redis.retry import Retry

from stream_stlf.exceptions import SettingsError, StlfError
from stream_stlf.settings.servers import RedisSettings

REDIS_ERRORS = (RedisError, RedisClusterException)
_TIMEOUT = 5.0
_PIECE = 100_000


class Connection:
    """Connects on first use, and never retries: the caller knows what is safe to repeat. Threads may share it."""

    def __init__(self, settings: RedisSettings) -> None:
        self.address = settings.address
        self._url = settings.redis
        self._options: dict[str, Any] = {"socket_timeout": _TIMEOUT, "socket_connect_timeout": _TIMEOUT}
        if password := settings.password():
            self._options["password"] = password
        files = {"ssl_ca_certs": settings.redis_ca, "ssl_certfile": settings.redis_cert}
        self._options |= {name: path for name, path in (files | {"ssl_keyfile": settings.redis_key}).items() if path}
        try:
            if settings.redis_ca or settings.redis_cert:
                context = ssl.create_default_context(cafile=settings.redis_ca)
                if settings.redis_cert:
                    context.load_cert_chain(settings.redis_cert, settings.redis_key, password="")
        except OSError as error:
            raise SettingsError(f"cannot load --redis-ca, --redis-cert or --redis-key: {error}") from None
        try:
            redis.Redis.from_url(self._url, **self._options).connection_pool.make_connection()
        except (TypeError, ValueError, RedisError) as error:
            raise SettingsError(f"the options in the Redis URL are not valid: {error}") from None
        self._client: Any = None

    @property
    def client(self) -> Any:
        """A `redis.Redis`, or a `redis.RedisCluster` if the server says that it is part of one."""
        if (client := self._client) is None:
            client = redis.Redis.from_url(self._url, command_packer=_Packer(), **self._options)
            hello = client.execute_command("HELLO")  # type: ignore[no-untyped-call]
            facts = hello if isinstance(hello, dict) else dict(zip(hello[::2], hello[1::2], strict=True))
            if facts.get(b"mode") == b"cluster":
                client.close()
                client = redis.RedisCluster.from_url(self._url, retry=Retry(NoBackoff(), 0), **self._options)
            self._client = client
        return client

    @property
    def clustered(self) -> bool:
        return isinstance(self.client, redis.RedisCluster)

    def run(self, name: str, keys: Sequence[str | bytes], arguments: Sequence[Any] = ()) -> Any:
        """Run the Lua script `name` of this package."""
        source, digest = script(name)
        try:
            return self.client.evalsha(digest, len(keys), *keys, *arguments)
        except NoScriptError:
            return self.client.eval(source, len(keys), *keys, *arguments)

    def close(self) -> None:
        """The next use connects afresh, and so follows a failover."""
        client, self._client = self._client, None
        if client is not None:
            client.close()


class _Packer:
    """Writes a command in pieces that fit the cache. hiredis would copy each snapshot several times."""

    def pack(self, name: str | bytes, *arguments: Any) -> list[bytes]:
        words = [*name.split(), *arguments]
        pieces, parts, size = list[bytes](), [b"*%d\r\n" % len(words)], 0
        for word in words:
            value = word if isinstance(word, bytes) else str(word).encode()
            parts.append(b"$%d\r\n" % len(value))
            size += len(value)
            if size < _PIECE:
                parts += (value, b"\r\n")
            else:
                pieces += (b"".join(parts), value)
                parts, size = [b"\r\n"], 0
        return [*pieces, b"".join(parts)]


@contextmanager
def connected(settings: RedisSettings) -> Iterator[Connection]:
    """For a command that runs once: a failure of Redis becomes a message for the user."""
    connection = Connection(settings)
    try:
        yield connection
    except REDIS_ERRORS as error:
        raise StlfError(f"Redis at {connection.address}: {error}") from None
    finally:
        connection.close()


@functools.cache
def script(name: str) -> tuple[bytes, str]:
    source = resources.files(__package__).joinpath(f"{name}.lua").read_bytes()
    return source, hashlib.sha1(source, usedforsecurity=False).hexdigest()
