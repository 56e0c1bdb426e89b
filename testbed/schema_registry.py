"""A stand-in for a schema registry, on loopback, written from Confluent's API reference and Python client."""

import base64
import io
import json
import re
import ssl
import struct
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import quote

import fastavro


class SchemaRegistry:
    """While `failure` is a status and a body, that is the answer to everything.

    Without `knows_guids` it is Confluent's up to 7.9, or Karapace. Without `has_acl` it is Karapace, hiding all.
    """

    def __init__(self, login=None, certificate=None):
        self.knows_guids = self.has_acl = True
        self.paths, self.requests, self.failure, self._count = {}, [], None, 0
        registry = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                path = self.path.partition("?")[0]
                registry.requests.append(path)
                if login and self.headers["Authorization"] != f"Basic {base64.b64encode(login.encode()).decode()}":
                    status, body = 401, '{"error_code": 401, "message": "Unauthorized"}'
                elif path == "/subjects":
                    subjects = [each.split("/")[2] for each in registry.paths if each.startswith("/subjects/")]
                    status, body = 200, json.dumps(subjects * registry.has_acl)
                elif (found := re.fullmatch(r"/schemas/(?:ids/(\d+)|guids/.+)", path)) and (
                    int(found[1]) >= 2**31 if found[1] else not registry.knows_guids
                ):
                    status, body = 404, '{"error_code": 404, "message": "HTTP 404 Not Found"}'
                elif path in registry.paths and registry.has_acl:
                    status, body = 200, json.dumps(registry.paths[path])
                elif path.startswith("/subjects/"):
                    status, body = 404, '{"error_code": 40401, "message": "Subject not found"}'
                elif found:
                    status, body = 404, '{"error_code": 40403, "message": "Schema not found"}'
                else:
                    status, body = 404, '{"error_code": 404, "message": "HTTP 404 Not Found"}'
                status, body = registry.failure or (status, body)
                self.send_response(status)
                self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                self.wfile.write(body.encode())

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            certificate.configure_cert(context)
            self._server.socket = context.wrap_socket(self._server.socket, server_side=True)
        self.url = f"http{'s' * bool(certificate)}://127.0.0.1:{self._server.server_port}"

    def register(self, schema, subject="telemetry-value", **more):
        """Returns the bytes that start a message of this schema."""
        self._count += 1
        entry = {"schema": json.dumps(schema), **more}
        self.paths[f"/schemas/ids/{self._count}"] = self.paths[f"/schemas/guids/{uuid.UUID(int=self._count)}"] = entry
        self.paths[f"/subjects/{quote(subject, safe='')}/versions/1"] = entry
        return struct.pack(">bI", 0, self._count)

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()


def record_of(name, **fields):
    return {"type": "record", "name": name, "fields": [{"name": key, "type": kind} for key, kind in fields.items()]}


def avro(schema, datum):
    out = io.BytesIO()
    fastavro.schemaless_writer(out, schema, datum)
    return out.getvalue()
