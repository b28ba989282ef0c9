#!/usr/bin/env python3
"""What a page takes beside downloads, how downloads share, and what a narrow link carries, beside Squid.

    benches/narrow_link.py target/release/forecache [--megabits 2] [--round-trip 600] [--pages 5]

Needs Linux, unshare, ip, nginx, squid and /dev/net/tun, as root. It runs in a network namespace of its own, for about
ten minutes.
"""

import argparse
import itertools
import socket
import statistics
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPResponse
from pathlib import Path

import rig
from browsing import programs
from browsing.link import FAR, NEAR, Link, enter_own_namespace

HOST = "site.test"
READER, DOWNLOADER = "127.0.0.2", "127.0.0.3"
OBJECT_SIZE, PARTS, BROWSER_CONNECTIONS = 20_000, 19, 6
SERIAL = itertools.count()


@contextmanager
def origin(link: Link) -> Iterator[int]:
    """nginx with its packaged rules for compression. It closes idle connections, so that each page starts cold."""
    with rig.scratch() as home:
        port = rig.free_port()
        (home / "object").write_bytes(bytes(OBJECT_SIZE))
        (home / "list.html").write_text("".join(f"<li>package {n * 7919 % 10007}</li>\n" for n in range(20_000)))
        with open(home / "large", "wb") as large:
            large.truncate(1 << 30)
        site = f"""access_log off; gzip on; gzip_vary on; keepalive_timeout 1s;
            types {{ text/html html; }} default_type application/octet-stream;
            server {{ listen {NEAR}:{port}; listen 127.0.0.1:{port}; root {home}; expires 1h; }}"""
        link.origin_ports.add(port)
        with rig.server(rig.nginx(home, site), None, port, home):
            yield port


@dataclass
class Route:
    link: Link
    origin_port: int
    proxy_port: int

    def connect(self, client: str) -> HTTPConnection:
        return HTTPConnection("127.0.0.1", self.proxy_port, timeout=300, source_address=(client, 0))

    def ask(self, connection: HTTPConnection, path: str, **fields: str) -> HTTPResponse:
        connection.request("GET", f"http://{HOST}:{self.origin_port}{path}", headers=fields)
        response = connection.getresponse()
        if response.status not in (200, 206):
            raise SystemExit(f"{path} gave {response.status}")
        return response

    def page_seconds(self) -> float:
        """A page that the proxy has not seen, and then its parts over a browser's connections."""

        def fetch(count: int) -> None:
            with closing(self.connect(READER)) as connection:
                for _ in range(count):
                    self.ask(connection, f"/object?{next(SERIAL)}").read()

        time.sleep(2 + 8 * self.link.round_trip)
        began = time.monotonic()
        fetch(1)
        with ThreadPoolExecutor(BROWSER_CONNECTIONS) as pool:
            shares = (len(range(first, PARTS, BROWSER_CONNECTIONS)) for first in range(BROWSER_CONNECTIONS))
            list(pool.map(fetch, shares))
        return time.monotonic() - began

    @contextmanager
    def downloads(self, clients: list[str]) -> Iterator[list[int]]:
        """Gives the bytes that each has had so far."""
        received, done = [0] * len(clients), threading.Event()

        def download(index: int) -> None:
            with closing(self.connect(clients[index])) as connection:
                response = self.ask(connection, f"/large?{next(SERIAL)}")
                while not done.is_set() and (data := response.read1(1 << 16)):
                    received[index] += len(data)
                connection.sock.shutdown(socket.SHUT_RDWR)

        with ThreadPoolExecutor(len(clients)) as pool:
            running = [pool.submit(download, index) for index in range(len(clients))]
            try:
                time.sleep(10 + 30 * self.link.round_trip)
                yield received
            finally:
                done.set()
            for each in running:
                each.result()
        self.link.wait_until_idle()

    def bytes_on_link(self, path: str, read: int | None, requests: list[dict[str, str]]) -> int:
        before = self.link.bytes_down
        for fields in requests:
            with closing(self.connect(READER)) as connection, self.ask(connection, path, **fields) as response:
                response.read(read)
        self.link.wait_until_idle()
        return self.link.bytes_down - before


def spread(seconds: list[float]) -> str:
    return f"{statistics.median(seconds):.1f} (worst {max(seconds):.1f})"


def measure(route: Route, pages: int) -> dict[str, str]:
    figures = {"A page alone, s": spread([route.page_seconds() for _ in range(pages)])}
    with route.downloads([DOWNLOADER] * 8):
        figures["The page beside eight downloads, s"] = spread([route.page_seconds() for _ in range(pages)])
    with route.downloads([READER, *[DOWNLOADER] * 8]) as received:
        before, seconds = list(received), 30
        time.sleep(seconds)
        one, *eight = ((now - then) / seconds / 125_000 for now, then in zip(received, before, strict=True))
    figures["A client with one download, Mbit/s"] = f"{one:.2f}"
    figures["Its neighbour with eight, Mbit/s"] = f"{sum(eight):.2f}"

    ranges = [{"Range": f"bytes={start}-{start + 4095}"} for start in range(1_000_000, 500_000_000, 50_000_000)]
    codings = [{}, {"Accept-Encoding": "gzip, deflate, br, zstd"}, {"Accept-Encoding": "gzip"}]
    for name, carried in {
        "Ten ranges of 4 KiB": route.bytes_on_link(f"/large?{next(SERIAL)}", None, ranges),
        "A download abandoned after 1,000 KB": route.bytes_on_link(f"/large?{next(SERIAL)}", 1_000_000, [{}]),
        "440 KB of HTML for three clients": route.bytes_on_link("/list.html", None, codings),
    }.items():
        figures[f"{name}, KB on the link"] = f"{carried / 1000:,.0f}"
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("binary", type=Path)
    parser.add_argument("--megabits", type=float, default=2)
    parser.add_argument("--round-trip", type=int, metavar="MS", default=600)
    parser.add_argument("--pages", type=int, choices=range(1, 50), metavar="N", default=5)
    arguments = parser.parse_args()
    enter_own_namespace()
    link = Link(arguments.round_trip / 1000, arguments.megabits * 125_000)
    with ExitStack() as stack:
        port = stack.enter_context(origin(link))
        proxies = {
            "forecache": stack.enter_context(programs.forecache(arguments.binary.resolve(), [HOST], FAR)).port,
            "Squid": stack.enter_context(programs.squid(HOST, FAR)),
        }
        columns = [measure(Route(link, port, proxy), arguments.pages) for proxy in proxies.values()]
    print(f"| Case | {' | '.join(proxies)} |\n|---|---|---|")
    for case in columns[0]:
        print(f"| {case} | {' | '.join(column[case] for column in columns)} |")


if __name__ == "__main__":
    main()
