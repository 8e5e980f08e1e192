"""An OTLP receiver on loopback, which decodes with OpenTelemetry's own protos."""

import gzip
import socket
import ssl
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Literal

import grpc
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2 as otlp
from opentelemetry.proto.trace.v1.trace_pb2 import ResourceSpans, Span

from harness.credentials import Credentials

PROTOCOLS = ("grpc", "http/protobuf")
_SERVICE = otlp.DESCRIPTOR.services_by_name["TraceService"].full_name

Mood = Literal["well", "hanging", "unavailable"]


@dataclass
class Export:
    path: str
    headers: dict[str, str]
    """With their names in lower case."""
    body: bytes
    """Decompressed."""

    @property
    def resources(self) -> list[ResourceSpans]:
        return list(otlp.ExportTraceServiceRequest.FromString(self.body).resource_spans)

    @property
    def spans(self) -> list[Span]:
        scopes = (scope for resource in self.resources for scope in resource.scope_spans)
        return [span for scope in scopes for span in scope.spans]


class Collector:
    def __init__(self, protocol: str, tls: bool) -> None:
        self.protocol = protocol
        self.address = ""
        self.mood: Mood = "well"
        self.exports: list[Export] = []
        """Those that it accepted."""
        self.attempts = 0
        self.closing = threading.Event()
        self._scheme = "https" if tls else "http"

    @property
    def url(self) -> str:
        return f"{self._scheme}://{self.address}"

    @property
    def settings(self) -> dict[str, str]:
        """The variables that have a server send its spans here, with little delay."""
        return {
            "OTEL_EXPORTER_OTLP_ENDPOINT": self.url,
            "OTEL_EXPORTER_OTLP_PROTOCOL": self.protocol,
            "OTEL_BSP_SCHEDULE_DELAY": "20",
        }

    @property
    def spans(self) -> list[Span]:
        return [span for export in self.exports for span in export.spans]

    def accepts(self, export: Export) -> bool:
        mood = self.mood
        self.attempts += 1
        if mood == "hanging":
            self.closing.wait()
        if mood == "well":
            self.exports.append(export)
        return mood == "well"


@contextmanager
def _serve_grpc(collector: Collector, tls: Credentials | None, mutual: bool) -> Iterator[int]:
    def export(body: bytes, context: grpc.ServicerContext) -> bytes:
        headers = {name: str(value) for name, value in context.invocation_metadata()}
        if not collector.accepts(Export(f"/{_SERVICE}/Export", headers, body)):
            context.abort(grpc.StatusCode.UNAVAILABLE, "Try again later.")
        return otlp.ExportTraceServiceResponse().SerializeToString()

    handlers: dict[str, grpc.RpcMethodHandler[bytes, bytes]]
    handlers = {"Export": grpc.unary_unary_rpc_method_handler(export)}
    with ThreadPoolExecutor(32) as threads:
        server = grpc.server(threads, [grpc.method_handlers_generic_handler(_SERVICE, handlers)])
        if tls is None:
            port = server.add_insecure_port("127.0.0.1:0")
        else:
            pair = tls.read("server.key").encode(), tls.read("server.crt").encode()
            authority = tls.read("ca.crt").encode() if mutual else None
            secured = grpc.ssl_server_credentials([pair], authority, require_client_auth=mutual)
            port = server.add_secure_port("127.0.0.1:0", secured)
        server.start()
        try:
            yield port
        finally:
            collector.closing.set()
            server.stop(None).wait()


@contextmanager
def _serve_http(collector: Collector, tls: Credentials | None, mutual: bool) -> Iterator[int]:
    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def handle(self) -> None:
            with suppress(OSError):  # a refused handshake, or a sender that has given up
                super().handle()

        def do_POST(self) -> None:
            headers = {name.lower(): value for name, value in self.headers.items()}
            body = self.rfile.read(int(headers["content-length"]))
            if headers.get("content-encoding") == "gzip":
                body = gzip.decompress(body)
            if headers.get("content-type") != "application/x-protobuf":
                self.send_response(HTTPStatus.UNSUPPORTED_MEDIA_TYPE)
            elif collector.accepts(Export(self.path, headers, body)):
                self.send_response(HTTPStatus.OK)
            else:
                self.send_response(HTTPStatus.SERVICE_UNAVAILABLE)
            self.send_header("Content-Type", "application/x-protobuf")
            self.send_header("Content-Length", "0")
            self.end_headers()

        def log_message(self, *_: object) -> None:
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls is not None:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(tls.path("server.crt"), tls.path("server.key"))
            if mutual:
                context.load_verify_locations(tls.path("ca.crt"))
                context.verify_mode = ssl.CERT_REQUIRED
            server.socket = context.wrap_socket(
                server.socket, server_side=True, do_handshake_on_connect=False
            )
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server.server_port
        finally:
            collector.closing.set()
            server.shutdown()


@contextmanager
def collect(
    protocol: str = "http/protobuf", tls: Credentials | None = None, mutual: bool = False
) -> Iterator[Collector]:
    """With `mutual`, a sender must show a certificate."""
    collector = Collector(protocol, tls is not None)
    with (_serve_grpc if protocol == "grpc" else _serve_http)(collector, tls, mutual) as port:
        collector.address = f"127.0.0.1:{port}"
        yield collector


@contextmanager
def dead_collector(protocol: str) -> Iterator[Collector]:
    """Its port refuses connections. It stays bound, so that no other program can take it."""
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        collector = Collector(protocol, tls=False)
        collector.address = f"127.0.0.1:{unheard.getsockname()[1]}"
        yield collector
