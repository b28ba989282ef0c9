#!/usr/bin/env python3
"""How long Chromium takes to load a known page whose parts have expired, through Squid and through forecache.

    benches/page_load.py target/release/forecache [--rounds 5]

Needs chromium, certutil, squid, nginx and openssl.
"""

import argparse
import re
import statistics
import time
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import rig
from browsing import programs, site

HOST = "site.test"
DELAY = 0.3
LIFETIME = 4
VISITS_TO_LEARN = 3


@dataclass
class Route:
    """One way to the page."""

    name: str
    url: str
    origin: site.Origin
    proxy_port: int
    trusted: Path
    earlier_visits: int
    prefetcher: programs.Forecache | None = None
    last_load: float = 0.0
    times: list[int] = field(default_factory=list)
    statuses: list[int] = field(default_factory=list)

    def load(self) -> int:
        """Waits for the parts to expire, and gives the milliseconds until the page's load event."""
        expires = self.origin.lifetime == LIFETIME
        if expires:
            time.sleep(max(0.0, self.last_load + LIFETIME + 1 - time.monotonic()))
        self.origin.part_statuses.clear()
        page = programs.chromium(self.url, self.proxy_port, self.trusted)
        self.last_load = time.monotonic()
        title = re.search(r"<title>(\d+) (\d+)</title>", page)
        if not title or int(title[2]) != len(site.PARTS):
            raise SystemExit(f"{self.name}: the page did not load whole: {page[:300]}")
        if expires and len(self.origin.part_statuses) < len(site.PARTS):
            raise SystemExit(f"{self.name}: some parts had not expired")
        return int(title[1])

    def measure(self) -> None:
        self.times.append(self.load())
        self.statuses += self.origin.part_statuses


def start(stack: ExitStack, binary: Path) -> list[list[Route]]:
    """The routes of each scheme, with Squid's first."""
    certificate = programs.make_certificate(stack.enter_context(rig.scratch()), [HOST])
    expiring, lasting = (stack.enter_context(site.origin("127.0.0.1", DELAY, life)) for life in (LIFETIME, 3600))
    plain, fresh = (f"http://{HOST}:{origin.port}/" for origin in (expiring, lasting))
    secure = f"https://{HOST}:{stack.enter_context(programs.https_front(expiring.port, certificate))}/"
    squid, ca = stack.enter_context(programs.squid(HOST)), certificate.ca

    def forecache(*settings: str) -> programs.Forecache:
        return stack.enter_context(programs.forecache(binary, [HOST], "127.0.0.1", *settings))

    passive, default = forecache("prefetch.predictor = 'none'"), forecache()
    decrypting = forecache(f"https.intercept = ['{HOST}']", f"upstream.extra_roots = '{ca}'")
    own_ca = decrypting.data / "ca/ca.pem"
    return [
        [
            Route("HTTP, Squid", plain, expiring, squid, ca, 1),
            Route("HTTP, forecache without prefetch", plain, expiring, passive.port, ca, 1),
            Route("HTTP, forecache", plain, expiring, default.port, ca, VISITS_TO_LEARN, default),
            Route("HTTP, the limit: every part fresh in Squid", fresh, lasting, squid, ca, 1),
        ],
        [
            Route("HTTPS, Squid tunnelling", secure, expiring, squid, ca, 0),
            Route(
                "HTTPS, forecache intercepting", secure, expiring, decrypting.port, own_ca, VISITS_TO_LEARN, decrypting
            ),
        ],
    ]


def row(route: Route, baseline: Route) -> str:
    median, loads = statistics.median(route.times), len(route.times)
    cells = [
        route.name,
        f"{median:,.0f} ({min(route.times):,} to {max(route.times):,})",
        f"{statistics.median(baseline.times) / median:.2f}",
        f"{route.statuses.count(304) / loads:g} + {route.statuses.count(200) / loads:g}",
    ]
    if route.prefetcher:
        counts = route.prefetcher.counts("prefetch")
        cells += [f"{counts['used']} of {counts['fetched']}", f"{counts['wasted_bytes'] + counts['unused_bytes']:,}"]
    else:
        cells += ["", ""]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("binary", type=Path)
    parser.add_argument("--rounds", type=int, choices=range(1, 100), metavar="N", default=5)
    arguments = parser.parse_args()
    with ExitStack() as stack:
        schemes = start(stack, arguments.binary.resolve())
        routes = [route for scheme in schemes for route in scheme]
        for visit in range(VISITS_TO_LEARN):
            for route in routes:
                if visit < route.earlier_visits:
                    route.load()
        # The routes take turns, so that a slow spell of the machine falls on all alike.
        for _ in range(arguments.rounds):
            for route in routes:
                route.measure()
        print(
            "| Route | Load, ms | Speed against Squid | Parts revalidated + fetched | Prefetches used | Bytes wasted |"
        )
        print("|---|---|---|---|---|---|")
        for scheme in schemes:
            print("\n".join(row(route, scheme[0]) for route in scheme))


if __name__ == "__main__":
    main()
