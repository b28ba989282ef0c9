"""The cases of the CPU benchmarks, and one measured turn of each."""

import contextlib
import functools
import hashlib
import shutil
import socket
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import rig
from contenders import PEERS, Contender, Running, Setup

LAYER_MIB = 2048


@dataclass(frozen=True)
class Case:
    path: str
    urls: int = 1
    connections: int = 1
    setup: Setup = Setup.MEMORY
    peers: tuple[str, ...] = PEERS


CASES = {
    "hit-1k": Case("/fresh/1k", 2000, 64),
    "hit-100k": Case("/fresh/100k", 200, 32),
    "hit-10m": Case("/fresh/10m", 4, 8),
    "pass-1k": Case("/no-store/1k", 2000, 64),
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


@contextlib.contextmanager
def turns(case: str, contender: Contender) -> Iterator[Callable[[int], Cost | None]]:
    """Gives a function that measures for some seconds. Its result is `None` unless the turn was a clean one."""
    if case == "fill-2g":
        yield lambda _seconds: fill(contender)
        return
    with contender.running() as proxy:
        yield functools.partial(measure, case, proxy)


def measure(case: str, proxy: Running, seconds: int) -> Cost | None:
    wanted = CASES[case]
    seen, cpu = rig.origin_requests(proxy.origin.port), proxy.server.cpu_seconds()
    if case == "tunnel":
        done, is_clean = tunnel(proxy.server.port, proxy.origin.port, seconds), True
    else:
        load = proxy.load(wanted.path, f"at % {wanted.urls}", wanted.connections, seconds)
        done, reached = load.requests, rig.origin_requests(proxy.origin.port) - seen - 1
        took_its_path = reached <= done / 100 if wanted.path.startswith("/fresh/") else reached >= done * 0.99
        is_clean = load.is_clean and took_its_path
    return (proxy.server.cpu_seconds() - cpu) * 1e6 / done if is_clean and done else None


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
