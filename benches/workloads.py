"""The cases of the CPU benchmarks, and the measuring of them."""

import contextlib
import functools
import hashlib
import itertools
import shutil
import socket
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import rig
from contenders import PEERS, Contender, Running, Setup

LAYER_MIB = 2048
LOADS = itertools.count(1)
WARM_UP_SECONDS = 2


@dataclass(frozen=True)
class Case:
    path: str
    # `None` if none is asked for twice.
    urls: int | None = 1
    connections: int = 1
    setup: Setup = Setup.MEMORY
    peers: tuple[str, ...] = PEERS


CASES = {
    "hit-1k": Case("/fresh/1k", 2000, 64),
    "hit-100k": Case("/fresh/100k", 200, 32),
    "hit-10m": Case("/fresh/10m", 4, 8),
    "pass-1k": Case("/no-store/1k", 2000, 64),
    # Each request is for a new URL, whose response is stored and evicts another.
    "miss-2k": Case("/fresh/2k", None, 64, Setup.EVICTING, ()),
    "tunnel": Case("/no-store/10m", peers=("squid", "ats")),
    "disk-1k": Case("/fresh/1k", 2000, 64, Setup.DISK, ("nginx",)),
    "disk-100k": Case("/fresh/100k", 200, 32, Setup.DISK, ("nginx",)),
    "disk-10m": Case("/fresh/10m", 4, 8, Setup.DISK, ("nginx",)),
    "https-1k": Case("/fresh/1k", 2000, 64, Setup.TLS, ("squid", "nginx")),
    "https-10m": Case("/fresh/10m", 4, 8, Setup.TLS, ("squid", "nginx")),
    "fill-2g": Case("/v2/layer/blobs/", setup=Setup.LARGE, peers=("nginx",)),
}


# CPU microseconds for one request, or for one MiB.
Cost = float


def rounds(case: str, field: list[Contender], count: int, seconds: int) -> list[list[Cost] | None]:
    """Each contender's cost in each round, or `None` for one that had a round which was not clean."""
    if case == "fill-2g":
        measured = [[fill(contender) for contender in field] for _ in range(count + 1)][1:]
    else:
        with contextlib.ExitStack() as stack:
            proxies = [stack.enter_context(contender.running()) for contender in field]
            for proxy in proxies:
                drive(case, proxy, WARM_UP_SECONDS)
            measured = [measure(case, proxies, seconds) for _ in range(count)]
    clean = ([cost for cost in costs if cost] for costs in zip(*measured, strict=True))
    return [costs if len(costs) == count else None for costs in clean]


def ratios(ours: list[Cost], theirs: list[Cost]) -> str:
    """Round by round: the median, and the range."""
    each = [one / other for one, other in zip(ours, theirs, strict=True)]
    return f"{statistics.median(each):.2f} ({min(each):.2f} to {max(each):.2f})"


def measure(case: str, proxies: list[Running], seconds: int) -> list[Cost | None]:
    """One round, in which each proxy runs for `seconds` in all."""
    origin = proxies[0].origin.port
    seen = rig.origin_requests(origin)
    before = [proxy.server.cpu_seconds() for proxy in proxies]
    with rig.taking_turns([proxy.server for proxy in proxies]), ThreadPoolExecutor(len(proxies)) as pool:
        done = list(pool.map(lambda proxy: drive(case, proxy, seconds * len(proxies)), proxies))
    spent = [proxy.server.cpu_seconds() - cpu for proxy, cpu in zip(proxies, before, strict=True)]
    took_its_path = has_taken_its_path(case, done, rig.origin_requests(origin) - seen - 1)
    return [cpu * 1e6 / count if count and took_its_path else None for cpu, count in zip(spent, done, strict=True)]


def has_taken_its_path(case: str, done: list[int], reached_origin: int) -> bool:
    wanted = CASES[case]
    if wanted.urls and wanted.path.startswith("/fresh/"):
        return reached_origin <= min(filter(None, done), default=0) / 100
    return case == "tunnel" or reached_origin >= sum(done) * 0.99


def drive(case: str, proxy: Running, seconds: int) -> int:
    """The requests made or the MiB carried, or 0 after any error."""
    if case == "tunnel":
        return tunnel(proxy.server.port, proxy.origin.port, seconds)
    wanted = CASES[case]
    number = f"at % {wanted.urls}" if wanted.urls else f"at + {next(LOADS)}0000000"
    load = proxy.load(wanted.path, number, wanted.connections, seconds)
    return load.requests if load.is_clean else 0


def read_to_end(conn: socket.socket) -> int:
    buffer, received = bytearray(1 << 20), 0
    while count := conn.recv_into(buffer):
        received += count
    return received


def tunnel(port: int, origin: int, seconds: int) -> int:
    """The MiB carried, or 0 if a transfer was cut short."""
    total, end = 0, time.time() + seconds
    while time.time() < end:
        received = 0
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port), timeout=10) as conn:
            conn.sendall(f"CONNECT 127.0.0.1:{origin} HTTP/1.1\r\nHost: 127.0.0.1:{origin}\r\n\r\n".encode())
            if b" 200" in conn.recv(4096):
                conn.sendall(f"GET {CASES['tunnel'].path} HTTP/1.0\r\n\r\n".encode())
                received = read_to_end(conn)
        if received < rig.FILES["10m"]:
            return 0
        total += received
    return total >> 20


@functools.cache
def hash_layer() -> tuple[str, float]:
    """The digest of a layer of zeros, and the CPU seconds that OpenSSL takes for it."""
    hasher, mib, began = hashlib.sha256(), bytes(1 << 20), time.process_time()
    for _ in range(LAYER_MIB):
        hasher.update(mib)
    return f"sha256:{hasher.hexdigest()}", time.process_time() - began


def sha256_microseconds_per_mib() -> float:
    return hash_layer()[1] * 1e6 / LAYER_MIB


def fill(contender: Contender) -> Cost | None:
    """One download of an image's layer into an empty cache."""
    origin, (digest, _) = contender.origin, hash_layer()
    with open(origin.home / digest, "ab") as layer:
        layer.truncate(LAYER_MIB << 20)
    host = f"127.0.0.1:{origin.port}"
    request = f"GET http://{host}{CASES['fill-2g'].path}{digest} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n"
    with contender.running() as proxy:
        cpu = proxy.server.cpu_seconds()
        with socket.create_connection(("127.0.0.1", proxy.server.port), timeout=60) as conn:
            conn.sendall(request.encode())
            received = read_to_end(conn)
        time.sleep(0.5)  # for the last writes
        cpu = proxy.server.cpu_seconds() - cpu
    stored = sum(file.stat().st_size for file in (contender.home / "cache").rglob("*") if file.is_file())
    shutil.rmtree(contender.home / "cache")
    return cpu * 1e6 / LAYER_MIB if min(received, stored) >= LAYER_MIB << 20 else None
