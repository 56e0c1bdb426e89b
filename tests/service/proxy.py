"""TCP proxies on loopback that stand between a worker and a real server, to break or bend what passes."""

import base64
import hashlib
import hmac
import socket
import struct
import threading
from contextlib import suppress

from kafka.protocol.consumer import FetchRequest, FetchResponse, ListOffsetsRequest, ListOffsetsResponse
from kafka.protocol.metadata import ApiVersionsRequest, MetadataRequest, MetadataResponse
from kafka.protocol.sasl import (
    SaslAuthenticateRequest,
    SaslAuthenticateResponse,
    SaslHandshakeRequest,
    SaslHandshakeResponse,
)

OFFSET_OUT_OF_RANGE, SASL_AUTHENTICATION_FAILED, PRODUCE = 1, 58, 0


class Proxy:
    """Passes bytes to `target`, a port. `cut` drops connections, `silence` swallows all, `mend` ends both."""

    def __init__(self, target=None, tls=None):
        self.target, self._tls, self._mode = target, tls, "open"
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"
        self._sockets = set()
        self.mute_reply_to = None
        """Once a request holds these bytes, it reaches the server but its connection never answers again."""
        self.muted = 0
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        self._mode = "cut"
        self._drop()

    def silence(self):
        self._mode = "silent"

    def mend(self):
        if self._mode != "open":
            self._drop()
        self._mode = "open"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        _shut(self._listener)
        self.cut()

    def _drop(self):
        for each in list(self._sockets):
            _shut(each)

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=(self._listener.accept()[0],), daemon=True).start()

    def _serve(self, client):
        ends = [client]
        with suppress(OSError, EOFError):
            if self._tls:
                ends[0] = self._tls.wrap_socket(client, server_side=True)
            if self._mode != "cut":
                ends.append(socket.create_connection(("127.0.0.1", self.target)))
                for end in ends:
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._sockets.update(ends)
                self._relay(*ends)
        self._sockets.difference_update(ends)
        for end in ends:
            _shut(end)

    def _relay(self, client, server):
        muted = threading.Event()

        def replies():
            with suppress(OSError):
                while data := server.recv(1 << 20):
                    if self._mode == "open" and not muted.is_set():
                        client.sendall(data)
            _shut(client)

        threading.Thread(target=replies, daemon=True).start()
        while (data := client.recv(1 << 20)) and self._mode != "cut":
            if self.mute_reply_to and self.mute_reply_to in data:
                self.mute_reply_to, self.muted = None, self.muted + 1
                muted.set()
            if self._mode == "open":
                server.sendall(data)


class KafkaProxy(Proxy):
    """Adds what the embedded broker lacks: retention, added partitions, refused writes, TLS and SASL."""

    def __init__(self, target=None, tls=None, passwords=None):
        self.earliest = {}
        """By partition: records before this offset have expired."""
        self.partitions = None
        """Show only this many partitions of each topic."""
        self.refuse_writes = False
        self._passwords = passwords
        super().__init__(target, tls)

    def _relay(self, client, server):
        login = _Login(self._passwords) if self._passwords else None
        while self._mode != "cut":
            request = _frame(client)
            key, version = struct.unpack_from(">hh", request, 4)
            if self._mode == "silent":
                continue
            if self.refuse_writes and key == PRODUCE:
                return
            if login and not login.done and key != ApiVersionsRequest.API_KEY:
                client.sendall(login.answer(key, version, request))
                continue
            server.sendall(request)
            client.sendall(self._bent(key, version, request, _frame(server)))

    def _bent(self, key, version, request, reply):
        if key == MetadataRequest.API_KEY and self.partitions:
            response = _decoded(MetadataResponse, reply, version)
            for topic in response.topics:
                topic.partitions = [each for each in topic.partitions if each.partition_index < self.partitions]
        elif key == ListOffsetsRequest.API_KEY and self.earliest:
            response = _decoded(ListOffsetsResponse, reply, version)
            for each in (each for topic in response.topics for each in topic.partitions):
                each.offset = max(each.offset, self.earliest.get(each.partition_index, 0))
        elif key == FetchRequest.API_KEY and self.earliest:
            asked = [each for topic in _decoded(FetchRequest, request, version).topics for each in topic.partitions]
            expired = {each.partition for each in asked if each.fetch_offset < self.earliest.get(each.partition, 0)}
            response = _decoded(FetchResponse, reply, version)
            for each in (each for topic in response.responses for each in topic.partitions):
                if each.partition_index in expired:
                    each.error_code, each.records = OFFSET_OUT_OF_RANGE, b""
        else:
            return reply
        return response.encode(header=True, framed=True)


class _Login:
    """The server's side of SASL PLAIN (RFC 4616) and SCRAM (RFC 5802). Anything else ends the connection."""

    def __init__(self, passwords):
        self._passwords, self._conversation, self.done = passwords, None, False

    def answer(self, key, version, request):
        if key == SaslHandshakeRequest.API_KEY:
            mechanism = _decoded(SaslHandshakeRequest, request, version).mechanism
            self._conversation = self._plain() if mechanism == "PLAIN" else self._scram(f"sha{mechanism[-3:]}")
            next(self._conversation)
            response = SaslHandshakeResponse(error_code=0, mechanisms=[mechanism], version=version)
        elif key == SaslAuthenticateRequest.API_KEY and self._conversation:
            said = self._conversation.send(bytes(_decoded(SaslAuthenticateRequest, request, version).auth_bytes))
            response = SaslAuthenticateResponse(
                error_code=SASL_AUTHENTICATION_FAILED if said is None else 0,
                error_message="wrong user or password" if said is None else None,
                auth_bytes=said or b"",
                session_lifetime_ms=0,
                version=version,
            )
        else:
            raise EOFError
        response.with_header(correlation_id=struct.unpack_from(">i", request, 8)[0])
        return response.encode(header=True, framed=True)

    def _plain(self):
        _, user, password = (yield).decode().split("\0")
        self.done = self._passwords.get(user) == password
        yield b"" if self.done else None

    def _scram(self, digest):
        first = (yield).removeprefix(b"n,,")
        user, nonce = (part[2:] for part in first.split(b","))
        challenge = b"r=%ssalted,s=%s,i=4096" % (nonce, base64.b64encode(b"salt"))
        final, _, proof = (yield challenge).rpartition(b",p=")
        salted = hashlib.pbkdf2_hmac(digest, self._passwords.get(user.decode(), "").encode(), b"salt", 4096)
        client_key, transcript = hmac.digest(salted, b"Client Key", digest), b",".join([first, challenge, final])
        signature = hmac.digest(hashlib.new(digest, client_key).digest(), transcript, digest)
        self.done = base64.b64decode(proof) == bytes(a ^ b for a, b in zip(client_key, signature, strict=True))
        verifier = hmac.digest(hmac.digest(salted, b"Server Key", digest), transcript, digest)
        yield b"v=" + base64.b64encode(verifier) if self.done else None


def _decoded(kind, frame, version):
    return kind.decode(frame, version=version, header=True, framed=True)


def _frame(source):
    size = _exactly(source, 4)
    return size + _exactly(source, int.from_bytes(size, "big"))


def _exactly(source, count):
    data = bytearray()
    while len(data) < count:
        if not (more := source.recv(min(count - len(data), 1 << 20))):
            raise EOFError
        data += more
    return bytes(data)


def _shut(end):
    with suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
    end.close()
