#!/usr/bin/env python3
"""The time that warm sockets save a visit to three HTTPS hosts, one after another, across a delayed link.

    benches/warm_sockets.py target/release/forecache [--round-trip 100] [--rounds 10]

Needs Linux, unshare, ip, openssl and /dev/net/tun. It runs in a network namespace of its own.
"""

import argparse
import socket
import ssl
import statistics
import time
from contextlib import ExitStack
from http.client import HTTPSConnection
from pathlib import Path

import rig
from browsing import programs, site
from browsing.link import FAR, NEAR, Link, enter_own_namespace

HOSTS = ["www.test", "static.test", "api.test"]
VISITS_TO_LEARN = 2


def round_trip(port: int) -> float:
    started = time.monotonic()
    with socket.create_connection((FAR, port), programs.PATIENCE):
        return (time.monotonic() - started) * 1000


def visit(proxy: programs.Forecache, client: int, port: int, trust: ssl.SSLContext) -> float:
    """Each visit has a client address of its own, or the end of one would be learned as leading to the next."""
    started = time.monotonic()
    for host in HOSTS:
        source = (f"127.0.1.{client + 1}", 0)
        tunnel = HTTPSConnection(
            "127.0.0.1", proxy.port, timeout=programs.PATIENCE, source_address=source, context=trust
        )
        tunnel.set_tunnel(host, port)
        tunnel.request("GET", "/")
        if tunnel.getresponse().read() != site.PAGE:
            raise SystemExit(f"{host} gave the wrong page")
        tunnel.close()
    return (time.monotonic() - started) * 1000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("binary", type=Path)
    parser.add_argument("--round-trip", type=int, metavar="MS", default=100)
    parser.add_argument("--rounds", type=int, choices=range(1, 200), metavar="N", default=10)
    arguments = parser.parse_args()
    enter_own_namespace()
    Link(arguments.round_trip / 1000)
    with ExitStack() as stack:
        certificate = programs.make_certificate(stack.enter_context(rig.scratch()), HOSTS)
        tls, trust = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.create_default_context(cafile=certificate.ca)
        tls.load_cert_chain(certificate.leaf, certificate.key)
        port = stack.enter_context(site.origin(NEAR, 0, 0, tls)).port
        proxies = {
            name: stack.enter_context(programs.forecache(arguments.binary.resolve(), HOSTS, FAR, setting))
            for name, setting in [("Off", "https.warm_sockets = 0"), ("On", "")]
        }
        times: dict[str, list[float]] = {name: [] for name in proxies}
        for client in range(VISITS_TO_LEARN + arguments.rounds):
            for name, proxy in proxies.items():
                times[name].append(visit(proxy, client, port, trust))

        print(f"Measured round trip: {statistics.median(round_trip(port) for _ in range(5)):.0f} ms\n")
        print("| Warm sockets | Visit, ms | Saved, ms | Opened | Used | Wasted |\n|---|---|---|---|---|---|")
        for name, proxy in proxies.items():
            measured, counts = times[name][VISITS_TO_LEARN:], proxy.counts("warm_sockets")
            median = statistics.median(measured)
            saved = statistics.median(times["Off"][VISITS_TO_LEARN:]) - median
            spread = f"{median:,.0f} ({min(measured):,.0f} to {max(measured):,.0f})"
            print(f"| {name} | {spread} | {saved:.0f} | {counts['opened']} | {counts['used']} | {counts['wasted']} |")


if __name__ == "__main__":
    main()
