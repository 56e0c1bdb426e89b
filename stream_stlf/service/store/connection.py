"""Reaching Redis, whether one server, a cluster, or a primary that Sentinels name."""

import functools
import hashlib
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import resources
from typing import Any, TypeVar

import redis
from redis.backoff import NoBackoff
from redis.exceptions import AuthenticationError, NoScriptError, RedisClusterException, RedisError, ResponseError
from redis.retry import Retry

from stream_stlf.exceptions import SettingsError, StlfError
from stream_stlf.service.store.keys import Keys
from stream_stlf.service.tls import tls_context
from stream_stlf.settings.servers import RedisSettings

REDIS_ERRORS = (RedisError, RedisClusterException)
_TIMEOUT = 5.0
_PIECE = 100_000
_SENTINEL_PORT, _SENTINEL_TIMEOUT, _ASK_SENTINELS_EVERY = 26379, 1.0, 2.0

_Answer = TypeVar("_Answer")


class Connection:
    """A client that connects on first use, and never retries: the caller knows what is safe to repeat.

    Threads may share it.
    """

    def __init__(self, settings: RedisSettings) -> None:
        self.address, self._settings, self._url = settings.address, settings, settings.url
        self.keys, self.connects = Keys(settings.namespace), 0
        """Sockets opened so far. Behind a new one there may be a server that has lost data."""
        self.sharded = False
        """Whether the keys of one command must share a slot."""
        self._nodes = list(self._url.nodes)
        """Where to knock: the nodes that were named and those of their cluster, the last to answer first."""
        self._primary, self._asked_at = "", 0.0
        self._passwords = settings.password(), settings.sentinel_password()
        self._options: dict[str, Any] = {"socket_timeout": _TIMEOUT, "socket_connect_timeout": _TIMEOUT}
        files = {"ssl_ca_certs": settings.redis_ca, "ssl_certfile": settings.redis_cert}
        self._options |= {name: path for name, path in (files | {"ssl_keyfile": settings.redis_key}).items() if path}
        if settings.redis_ca or settings.redis_cert:  # The library would read them only when it connects.
            tls_context(settings.redis_ca, settings.redis_cert, settings.redis_key, "--redis-")
        try:
            redis.Redis.from_url(self._url.of(self._nodes[0]), **self._options).connection_pool.make_connection()
        except (TypeError, ValueError, RedisError) as error:
            raise SettingsError(f"the options in the Redis URL are not valid: {error}") from None
        self._client: Any = None
        self._choosing = threading.Lock()

    @property
    def client(self) -> Any:
        """A `redis.Redis`, or a `redis.RedisCluster` if the server says that it is part of one."""
        if self._primary and self._client and time.monotonic() - self._asked_at > _ASK_SENTINELS_EVERY:
            # A primary that the Sentinels have replaced may never learn of it, and go on taking writes.
            self._asked_at = time.monotonic()
            with suppress(RedisError):
                if self._first_answer(self._ask_sentinel) != self._primary:
                    self.close()
            self._asked_at = time.monotonic()
        if (client := self._client) is None:
            with suppress(SettingsError):  # A password's file may be missing while it is rotated.
                self._passwords = self._settings.password(), self._settings.sentinel_password()
            if self._url.primary_name:
                self._primary, self._asked_at = self._first_answer(self._ask_sentinel), time.monotonic()
                client = self._connect(self._primary)
            else:
                client = self._first_answer(self._connect)
            # Threads may connect at once. The first wins: a client that is replaced closes its sockets while in use.
            with self._choosing:
                client = self._client = self._client or client
        return client

    def ping(self) -> None:
        """Raise unless every primary answers."""
        client = self.client
        client.ping(**({"target_nodes": client.PRIMARIES} if isinstance(client, redis.RedisCluster) else {}))

    def run(self, name: str, keys: Sequence[str | bytes], arguments: Sequence[Any] = ()) -> Any:
        """Run the Lua script `name` of this package."""
        source, digest = script(name)
        try:
            return self.client.evalsha(digest, len(keys), *keys, *arguments)
        except NoScriptError:
            return self.client.eval(source, len(keys), *keys, *arguments)

    def close(self) -> None:
        """Close the sockets. The next use connects afresh, and so follows a failover."""
        client, self._client = self._client, None
        if isinstance(client, redis.RedisCluster):
            self._learn_nodes(client)
        if client is not None:
            client.close()

    def _first_answer(self, ask: Callable[[str], _Answer]) -> _Answer:
        failures: list[Exception] = []
        for node in self._nodes:
            try:
                answer = ask(node)
            except REDIS_ERRORS as error:
                failures.append(error)
            else:
                self._nodes = list(dict.fromkeys([node, *self._nodes]))
                return answer
        raise next((error for error in failures if isinstance(error, AuthenticationError)), failures[0])

    def _ask_sentinel(self, node: str) -> str:
        url = f"{self._url.scheme}://{node}" + ("" if node.rpartition(":")[2].isdigit() else f":{_SENTINEL_PORT}")
        options = self._options | dict.fromkeys(("socket_timeout", "socket_connect_timeout"), _SENTINEL_TIMEOUT)
        sentinel: Any = redis.Redis.from_url(url, password=self._passwords[1], **options)
        with sentinel:
            found = sentinel.execute_command("SENTINEL", "GET-MASTER-ADDR-BY-NAME", self._url.primary_name)
        if not found:
            raise ResponseError(f"the Sentinel knows no primary named {self._url.primary_name!r}")
        return _node(found[0].decode(), int(found[1]))

    def _connect(self, node: str) -> Any:
        url, options = self._url.of(node), self._options | {"password": self._passwords[0]}
        client: Any = redis.Redis.from_url(url, command_packer=_Packer(), redis_connect_func=self._greet, **options)
        mode = _mode(client)
        if mode == "cluster":
            client.close()
            retry = Retry(NoBackoff(), 0)
            client = redis.RedisCluster.from_url(url, retry=retry, redis_connect_func=self._count, **options)
            self.sharded = True
            self._learn_nodes(client)
        elif mode == "sentinel":
            raise SettingsError(f"{node} is a Sentinel; write --redis redis+sentinel://{self.address}/NAME")
        elif len(self._url.nodes) > 1 and not self._url.primary_name:
            raise ResponseError(f"{node} is not part of a cluster, and --redis names several nodes")
        return client

    def _learn_nodes(self, cluster: Any) -> None:
        nodes = [_node(each.host, each.port) for each in cluster.get_nodes()]
        known = dict.fromkeys([*self._nodes, *nodes])
        self._nodes = [node for node in known if node in nodes or node in self._url.nodes]

    def _greet(self, socket: Any) -> None:
        socket.on_connect()
        self._count(socket)

    def _count(self, _: Any) -> None:
        self.connects += 1


def _node(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _mode(client: Any) -> str:
    """`standalone`, `cluster` or `sentinel`. A bare HELLO needs Redis 6.2, and an ACL may close INFO."""
    with suppress(ResponseError):
        hello = client.execute_command("HELLO")
        facts = hello if isinstance(hello, dict) else dict(zip(hello[::2], hello[1::2], strict=True))
        return str(facts.get(b"mode", b"standalone").decode())
    with suppress(ResponseError):
        return str(client.info("server").get("redis_mode", "standalone"))
    return "standalone"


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
    """A `Connection` for a command that runs once: a failure of Redis becomes a message for the user."""
    connection = Connection(settings)
    try:
        yield connection
    except REDIS_ERRORS as error:
        raise StlfError(f"Redis at {connection.address}: {error}") from None
    finally:
        connection.close()


@functools.cache
def script(name: str) -> tuple[bytes, str]:
    """The source of the Lua script `name`, and its digest."""
    source = resources.files(__package__).joinpath(f"{name}.lua").read_bytes()
    return source, hashlib.sha1(source, usedforsecurity=False).hexdigest()
