"""An origin with one uncacheable page, whose parts import one another."""

import random
import ssl
import struct
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

CHAINS = 2
DEPTH = 3
IMAGES = 6
TEXT_BYTES = 20_000
IMAGE_SIDE = 100

# The title becomes the milliseconds from the start of navigation to the load event, and the parts that had come.
STOPWATCH = """<script>addEventListener('load', () => {
  const parts = performance.getEntriesByType('resource').filter(part => part.responseStatus == 200);
  document.title = Math.round(performance.now()) + ' ' + parts.length;
})</script>"""


def png(seed: int) -> bytes:
    def chunk(kind: bytes, data: bytes) -> bytes:
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    chance = random.Random(seed)
    rows = b"".join(b"\0" + chance.randbytes(3 * IMAGE_SIDE) for _ in range(IMAGE_SIDE))
    header = struct.pack(">IIBBBBB", IMAGE_SIDE, IMAGE_SIDE, 8, 2, 0, 0, 0)
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")


def make_parts() -> dict[str, tuple[str, bytes]]:
    """The type and the body at each path."""
    parts = {f"/{number}.png": ("image/png", png(number)) for number in range(IMAGES)}
    for suffix, kind, keyword in [("css", "text/css", "@import"), ("js", "text/javascript", "import")]:
        for chain in range(CHAINS):
            for level in range(DEPTH):
                imports = f'{keyword} "/{chain}-{level + 1}.{suffix}";' if level + 1 < DEPTH else ""
                parts[f"/{chain}-{level}.{suffix}"] = (kind, f"{imports}/*{' ' * TEXT_BYTES}*/".encode())
    return parts


PARTS = make_parts()
PAGE = "".join(
    [
        f"<!doctype html><title></title><link rel=icon href=data:,>{STOPWATCH}",
        *(f"<link rel=stylesheet href=/{chain}-0.css>" for chain in range(CHAINS)),
        *(f"<script type=module src=/{chain}-0.js></script>" for chain in range(CHAINS)),
        *(f"<img src=/{number}.png>" for number in range(IMAGES)),
    ]
).encode()


class Origin(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, address: str, delay: float, lifetime: int) -> None:
        super().__init__((address, 0), Handler, bind_and_activate=False)
        # The inherited way to bind asks DNS for the address's name.
        self.socket.bind((address, 0))
        self.server_activate()
        self.port = int(self.socket.getsockname()[1])
        self.delay, self.lifetime = delay, lifetime
        self.part_statuses: list[int] = []

    def handle_error(self, request: object, client_address: object) -> None:
        """Browsers hang up on spare connections. A part that fails shows in the page's own count."""


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Origin

    def do_GET(self) -> None:
        time.sleep(self.server.delay)
        if self.path not in PARTS:
            self.answer(200, PAGE, {"Content-Type": "text/html", "Cache-Control": "no-store"})
            return
        kind, body = PARTS[self.path]
        fields = {
            "Content-Type": kind,
            "Cache-Control": f"max-age={self.server.lifetime}",
            "ETag": '"1"',
            "Last-Modified": "Wed, 01 Jan 2020 00:00:00 GMT",
            "Vary": "Accept" if kind == "image/png" else "Accept-Encoding",
        }
        is_current = self.headers["If-None-Match"] == fields["ETag"]
        status = 304 if is_current or self.headers["If-Modified-Since"] == fields["Last-Modified"] else 200
        self.server.part_statuses.append(status)
        self.answer(status, body, fields)

    def answer(self, status: int, body: bytes, fields: dict[str, str]) -> None:
        self.send_response(status)
        for name, value in fields.items():
            self.send_header(name, value)
        if status == 200:
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if status == 200:
            self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        pass


@contextmanager
def origin(address: str, delay: float, lifetime: int, tls: ssl.SSLContext | None = None) -> Iterator[Origin]:
    with Origin(address, delay, lifetime) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True, do_handshake_on_connect=False)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
