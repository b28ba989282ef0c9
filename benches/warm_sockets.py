#!/usr/bin/env python3
"""The time that warm sockets save a visit to three HTTPS hosts, one after another, across a delayed link.

    benches/warm_sockets.py target/release/forecache [--round-trip 100] [--rounds 10]

Needs Linux, unshare, ip, openssl and /dev/net/tun. It runs in a network namespace of its own.
"""

import argparse
import fcntl
import os
import queue
import socket
import ssl
import statistics
import struct
import sys
import threading
import time
from contextlib import ExitStack
from http.client import HTTPSConnection
from pathlib import Path

import rig
from browsing import programs, site

HOSTS = ["www.test", "static.test", "api.test"]
NEAR, FAR = "192.0.2.1", "192.0.2.2"
VISITS_TO_LEARN = 2
OUTER_NAMESPACE = "WARM_SOCKETS_OUTER_NAMESPACE"
TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x1, 0x1000


def enter_own_namespace() -> None:
    current = os.readlink("/proc/self/ns/net")
    if os.environ.get(OUTER_NAMESPACE, current) == current:
        unshare = ["unshare", "--net", *([] if os.geteuid() == 0 else ["--map-root-user"])]
        os.execvpe("unshare", [*unshare, sys.executable, *sys.argv], {**os.environ, OUTER_NAMESPACE: current})


def start_link(one_way: float) -> None:
    """Makes FAR a late mirror of NEAR: each packet comes back with its addresses swapped, which no checksum notices."""
    device = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", b"slow", IFF_TUN | IFF_NO_PI))
    programs.run("ip", "address", "add", NEAR, "peer", FAR, "dev", "slow")
    for name in ("lo", "slow"):
        programs.run("ip", "link", "set", name, "up")
    on_the_way: queue.Queue[tuple[float, bytes]] = queue.Queue(maxsize=4096)

    def take() -> None:
        while packet := os.read(device, 65536):
            if packet[0] >> 4 == 4:
                on_the_way.put((time.monotonic() + one_way, packet[:12] + packet[16:20] + packet[12:16] + packet[20:]))

    def deliver() -> None:
        while True:
            due, packet = on_the_way.get()
            time.sleep(max(0.0, due - time.monotonic()))
            os.write(device, packet)

    for work in (take, deliver):
        threading.Thread(target=work, daemon=True).start()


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
    start_link(arguments.round_trip / 2000)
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
