"""A long and perhaps narrow link that the kernel's own TCP crosses, inside a network namespace of its own."""

import fcntl
import math
import os
import queue
import struct
import sys
import threading
import time

from browsing import programs

NEAR, FAR = "192.0.2.1", "192.0.2.2"
OUTER_NAMESPACE = "FORECACHE_BENCH_OUTER_NAMESPACE"
TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x1, 0x1000
MAX_PACKETS = 16384


def enter_own_namespace() -> None:
    current = os.readlink("/proc/self/ns/net")
    if os.environ.get(OUTER_NAMESPACE, current) == current:
        unshare = ["unshare", "--net", *([] if os.geteuid() == 0 else ["--map-root-user"])]
        os.execvpe("unshare", [*unshare, sys.executable, *sys.argv], {**os.environ, OUTER_NAMESPACE: current})


class Link:
    """Makes FAR a late mirror of NEAR: each packet comes back with its addresses swapped, which no checksum notices.

    Packets from `origin_ports` also wait in a drop-tail queue of one round trip, which drains at `rate` bytes a second.
    """

    def __init__(self, round_trip: float, rate: float = math.inf) -> None:
        self.round_trip, self.rate = round_trip, rate
        self.origin_ports: set[int] = set()
        self.bytes_down = 0
        self.device = os.open("/dev/net/tun", os.O_RDWR)
        fcntl.ioctl(self.device, TUNSETIFF, struct.pack("16sH22x", b"slow", IFF_TUN | IFF_NO_PI))
        programs.run("ip", "address", "add", NEAR, "peer", FAR, "dev", "slow")
        for name in ("lo", "slow"):
            programs.run("ip", "link", "set", name, "up", "txqueuelen", str(MAX_PACKETS))
        self.up: queue.Queue[tuple[float, bytes]] = queue.Queue(MAX_PACKETS)
        self.down: queue.Queue[tuple[float, bytes]] = queue.Queue(MAX_PACKETS)
        threading.Thread(target=self.take, daemon=True).start()
        for way in (self.up, self.down):
            threading.Thread(target=self.deliver, args=[way], daemon=True).start()

    def take(self) -> None:
        free_at = 0.0
        while packet := os.read(self.device, 65536):
            if packet[0] >> 4 != 4:
                continue
            now, mirrored = time.monotonic(), packet[:12] + packet[16:20] + packet[12:16] + packet[20:]
            if int.from_bytes(packet[20:22], "big") not in self.origin_ports:
                self.up.put((now + self.round_trip / 2, mirrored))
            elif free_at < now + self.round_trip:
                free_at = max(free_at, now) + len(packet) / self.rate
                self.bytes_down += len(packet)
                self.down.put((free_at + self.round_trip / 2, mirrored))

    def deliver(self, way: queue.Queue[tuple[float, bytes]]) -> None:
        while True:
            due, packet = way.get()
            if (wait := due - time.monotonic()) > 0:
                time.sleep(wait)
            os.write(self.device, packet)

    def wait_until_idle(self) -> None:
        before = -1
        while before != self.bytes_down:
            before = self.bytes_down
            time.sleep(1 + 4 * self.round_trip)
