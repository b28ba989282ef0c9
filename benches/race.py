#!/usr/bin/env python3
"""Race forecache against Squid, nginx, Varnish and Traffic Server in one run, on loopback.

Needs Debian's wrk, nginx-light, squid, varnish and trafficserver, and two cores. Each proxy gets one
core, with its access log on; wrk and the nginx origin share the other. The figure is the proxy's own
CPU time, over all its processes, per request or per MiB tunnelled: that holds steady on a noisy
machine, and when wrk is the bottleneck. Rounds are interleaved and the median is kept. A hit case
that reaches the origin is reported as invalid.
"""

import argparse
import contextlib
import socket
import statistics
import time
from pathlib import Path

import rig

# name: (origin path, distinct URLs, connections)
CASES = {
    "hit-1k": ("/fresh/1k", 2000, 64),
    "hit-100k": ("/fresh/100k", 200, 32),
    "hit-10m": ("/fresh/10m", 4, 8),
    "pass-1k": ("/no-store/1k", 2000, 64),
    "tunnel": ("/no-store/10m", 1, 1),
}
CAN_TUNNEL = {"forecache", "squid", "ats"}


def tunnel(port: int, origin: int, seconds: int) -> int:
    """The MiB carried, or 0 if a transfer was cut short."""
    buffer, total, end = bytearray(1 << 20), 0, time.time() + seconds
    while time.time() < end:
        received = 0
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port), timeout=10) as conn:
            conn.sendall(f"CONNECT 127.0.0.1:{origin} HTTP/1.1\r\nHost: 127.0.0.1:{origin}\r\n\r\n".encode())
            if b" 200" in conn.recv(4096):
                conn.sendall(f"GET {CASES['tunnel'][0]} HTTP/1.0\r\n\r\n".encode())
                while count := conn.recv_into(buffer):
                    received += count
        if received < rig.FILES["10m"]:
            return 0
        total += received
    return total >> 20


def measure(case: str, proxy: rig.Server, origin: int, seconds: int, root: Path) -> tuple[float, float] | None:
    """CPU microseconds per unit and units per second, unless the run was not a clean one."""
    path, urls, connections = CASES[case]
    seen, cpu = rig.origin_requests(origin), proxy.cpu_seconds()
    if case == "tunnel":
        done, is_clean = tunnel(proxy.port, origin, seconds), True
    else:
        load = rig.wrk(proxy.port, origin, path, f"at % {urls}", connections, seconds, root)
        done, reached = load.requests, rig.origin_requests(origin) - seen - 1
        is_clean = load.is_clean and (reached <= done / 100 if case.startswith("hit") else reached >= done * 0.99)
    return ((proxy.cpu_seconds() - cpu) * 1e6 / done, done / seconds) if is_clean and done else None


def race(case: str, proxies: dict[str, rig.Server], origin: int, args: argparse.Namespace, root: Path) -> str:
    runs: dict[str, list[tuple[float, float] | None]] = {n: [] for n in proxies if case != "tunnel" or n in CAN_TUNNEL}
    for name in runs:
        measure(case, proxies[name], origin, 1, root)  # fills the cache
    for _ in range(args.rounds):
        for name, results in runs.items():
            results.append(measure(case, proxies[name], origin, args.seconds, root))
    valid = {name: [result for result in results if result] for name, results in runs.items() if all(results)}
    cost = {name: statistics.median(result[0] for result in results) for name, results in valid.items()}
    cells = [
        f"{cost[name]:.1f} ({statistics.median(result[1] for result in valid[name]):.0f})"
        if name in valid
        else ("invalid" if name in runs else "-")
        for name in proxies
    ]
    ours = cost.pop("forecache", None)
    ratio = f"{ours / min(cost.values()):.2f}" if ours and cost else "-"
    return f"{case:10}" + "".join(f"{cell:>18}" for cell in [*cells, ratio])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("product", help="the forecache binary")
    parser.add_argument("--peers", default="squid,nginx,varnish,ats")
    parser.add_argument("--cases", default=",".join(CASES))
    parser.add_argument("--seconds", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    rig.become_the_load()
    with rig.scratch("/dev/shm") as root, contextlib.ExitStack() as stack:
        origin, home = rig.free_port(), rig.folder(root, "origin")
        stack.enter_context(rig.server(rig.origin_command(home, origin), rig.LOAD_CORE, origin, home))
        proxies = {}
        for name in ["forecache", *args.peers.split(",")]:
            port, home = rig.free_port(), rig.folder(root, name)
            if name == "forecache":
                command = rig.forecache_command(args.product, home, port, rig.free_port(), ["cache.memory=512MiB"])
            else:
                command = rig.peer_command(name, home, port, origin)
            proxies[name] = stack.enter_context(rig.server(command, rig.PROXY_CORE, port, home))
        print("CPU microseconds per request (per MiB for tunnel), and in brackets units per second")
        print(f"{'':10}" + "".join(f"{name:>18}" for name in [*proxies, "ours / best peer"]))
        for case in args.cases.split(","):
            print(race(case, proxies, origin, args, root), flush=True)


if __name__ == "__main__":
    main()
