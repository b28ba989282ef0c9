#!/usr/bin/env python3
"""Memory, cost and latency under load, in bounded runs on loopback.

Needs Debian's wrk, nginx-light and openssl, two cores, 20,000 descriptors, 6 GiB of memory and 10 GiB of disk.
The proxy gets one core; wrk and the nginx origin share the other.
"""

import argparse
import contextlib
import json
import os
import shutil
import signal
import socket
import statistics
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import rig

LONGEST_WAIT_SECONDS = 600
# With a full disk tier each miss makes a file and deletes one, so the file system sets the pace.
SLOWEST_FILL_PER_SECOND = 1000


@dataclass
class Bench:
    product: str
    root: Path
    origin: int
    admin: int

    @contextlib.contextmanager
    def proxy(self, *settings: str, keep: bool = False) -> Iterator[rig.Server]:
        if not keep:
            shutil.rmtree(self.root / "data", ignore_errors=True)
        port, home = rig.free_port(), rig.folder(self.root, "data")
        command = rig.forecache_command(self.product, home, port, self.admin, list(settings))
        with rig.server(command, rig.PROXY_CORE, port, home) as running:
            yield running

    def stats(self) -> Any:
        return json.loads(rig.page(self.admin, "/api/stats"))

    def await_retraining(self, proxy: rig.Server) -> None:
        began = time.time()
        deadline = began + LONGEST_WAIT_SECONDS
        while not (model := self.stats()["model"]) or model["age_seconds"] + 1 > time.time() - began:
            if time.time() > deadline:
                raise SystemExit("no model was trained")
            # A log that has not grown is not learned from again.
            with self.ask(proxy, "/fresh/2k") as conn:
                conn.recv(8192)
            time.sleep(0.5)

    def load(
        self, proxy: rig.Server, file: str, number: str, seconds: int = 4, connections: int = 64
    ) -> tuple[rig.Load, float]:
        """With the CPU microseconds per request."""
        cpu = proxy.cpu_seconds()
        load = rig.plain_load(proxy.port, self.origin, f"/fresh/{file}", number, connections, seconds, self.root)
        if not load.is_clean:
            raise SystemExit("a request failed")
        return load, (proxy.cpu_seconds() - cpu) * 1e6 / load.requests

    def fill(self, proxy: rig.Server, file: str, count: int, start: int = 0) -> None:
        """Asks for every URL numbered from `start` to `count`."""
        deadline = time.time() + max(LONGEST_WAIT_SECONDS, (count - start) / SLOWEST_FILL_PER_SECOND)
        while start < count:
            if time.time() > deadline:
                raise SystemExit(f"only {start} of {count} URLs were asked for in time")
            load, _ = self.load(proxy, file, f"math.min({start} + at - 2, {count - 1})", seconds=1)
            start += load.requests

    def ask(self, proxy: rig.Server, path: str) -> socket.socket:
        conn = socket.create_connection(("127.0.0.1", proxy.port), timeout=60)
        conn.sendall(f"GET http://127.0.0.1:{self.origin}{path} HTTP/1.1\r\n\r\n".encode())
        return conn


def memory(bench: Bench) -> None:
    with bench.proxy("cache.memory=64MiB", "learn.interval=30s") as proxy:
        for start, count in ((0, 200_000), (200_000, 2_000_000)):
            bench.fill(proxy, "2k", count, start)
            with contextlib.ExitStack() as idle:
                for number in range(5000):
                    idle.enter_context(bench.ask(proxy, f"/fresh/2k?{number}")).recv(8192)
                bench.await_retraining(proxy)
                print(f"{count} objects, 5000 idle connections and a retraining: peak RSS {proxy.peak_mib()} MiB")


def flat(bench: Bench) -> None:
    with bench.proxy("cache.disk=0") as proxy:
        bench.fill(proxy, "1k", 10_000)
        held = bench.stats()["memory"]
        each = (held["short_term_bytes"] + held["long_term_bytes"]) // held["objects"]
    with contextlib.ExitStack() as stack:
        proxies = {}
        for count in (10_000, 100_000, 1_000_000):
            own = replace(bench, root=rig.folder(bench.root, str(count)), admin=rig.free_port())
            proxies[count] = stack.enter_context(own.proxy(f"cache.memory={each * count * 102 // 100}", "cache.disk=0"))
            bench.fill(proxies[count], "1k", count)

        def costs(number: Callable[[int, int], str]) -> list[float]:
            """The median for each proxy. They take turns, so that a noisy spell falls on all alike."""
            rounds = [[bench.load(proxies[n], "1k", number(n, turn), 1)[1] for n in proxies] for turn in range(9)]
            return [statistics.median(column) for column in zip(*rounds, strict=True)]

        hits = costs(lambda count, turn: f"(at * 7919 + {turn * 104_729}) % {count}")
        for count, proxy in proxies.items():
            bench.fill(proxy, "1k", count * 11 // 10, count)
        misses = costs(lambda count, turn: f"{(2 + turn) * 1_000_000} + at")
        for count, hit, miss in zip(proxies, hits, misses, strict=True):
            print(f"{count} objects of {each} bytes: {hit:.1f} us a hit, {miss:.1f} us a miss that evicts")


def retraining(bench: Bench) -> None:
    for interval in ("0", "1s"):
        with bench.proxy(f"learn.interval={interval}") as proxy:
            bench.load(proxy, "1k", "math.random(1, 20000)")
            load, _ = bench.load(proxy, "1k", "math.random(1, 20000)", seconds=15)
            trained = "a model was trained" if bench.stats()["model"] else "no model was trained"
            print(f"learn.interval={interval}: p99 {load.p99} at {load.requests // 15} requests a second; {trained}")


def connections(bench: Bench) -> None:
    with bench.proxy() as proxy:
        bench.fill(proxy, "1k", 2000)
        load, _ = bench.load(proxy, "1k", "at % 2000", seconds=10, connections=10_000)
        print(f"10000 connections: {load.requests} requests, no error, p99 {load.p99}, peak RSS {proxy.peak_mib()} MiB")


def large(bench: Bench) -> None:
    size = 4 << 30
    with open(bench.root / "origin/4g", "wb") as file:
        file.truncate(size)

    def download(proxy: rig.Server, delay: float) -> None:
        time.sleep(delay)
        with bench.ask(proxy, "/fresh/4g") as conn:
            buffer, left = bytearray(1 << 20), size - len(conn.recv(4096).partition(b"\r\n\r\n")[2])
            while left:
                if not (count := conn.recv_into(buffer)):
                    raise SystemExit("the body was cut short")
                left -= count

    with bench.proxy("cache.memory=64MiB") as proxy, ThreadPoolExecutor() as clients:
        list(clients.map(download, [proxy] * 4, [0, 0, 0.5, 2]))
        fetched = bench.stats()["origin_bytes"] / size
        print(f"4 GiB to 4 clients, cache.memory 64 MiB: fetched {fetched:.2f} times, peak RSS {proxy.peak_mib()} MiB")


def start(bench: Bench) -> None:
    with bench.proxy() as proxy:
        bench.fill(proxy, "2k", 200_000)
        stored = bench.stats()["disk"]["objects"]
        os.kill(proxy.pid, signal.SIGTERM)
        os.waitid(os.P_PID, proxy.pid, os.WEXITED | os.WNOWAIT)
    began = time.time()
    with bench.proxy(keep=True) as proxy, bench.ask(proxy, "/fresh/2k?123456") as conn:
        answer = "hit" if b"; hit" in conn.recv(8192) else "miss"
        print(f"a start with {stored} objects on disk: first answer, a {answer}, after {time.time() - began:.2f} s")
        deadline = time.time() + LONGEST_WAIT_SECONDS
        while "the disk cache holds" not in (bench.root / "data/output").read_text() and time.time() < deadline:
            time.sleep(0.1)
        print(f"its index was whole after {time.time() - began:.1f} s, at a peak RSS of {proxy.peak_mib()} MiB")
    with bench.proxy() as proxy, bench.ask(proxy, "/fresh/2k") as conn:
        conn.recv(8192)
        print(f"with an empty cache: {proxy.peak_mib()} MiB")


RUNS: dict[str, Callable[[Bench], None]] = {
    run.__name__: run for run in (memory, flat, retraining, connections, large, start)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("product", help="the forecache binary")
    parser.add_argument("--runs", default=",".join(RUNS))
    args = parser.parse_args()
    rig.become_the_load()
    with rig.scratch() as root, rig.origin(root) as origin:
        for name in args.runs.split(","):
            RUNS[name](Bench(args.product, root, origin.port, rig.free_port()))


if __name__ == "__main__":
    main()
