#!/usr/bin/env python3
"""Time and peak memory of `train` and `simulate` on synthetic logs of growing length.

    benches/scale.py target/release/forecache [--lines 1000000,10000000]
"""
import argparse
import os
import random
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

CLIENTS = 500
PARTS = 4


def log_lines(count: int) -> Iterator[str]:
    """Pages with their images, at 50 requests a second. The number of distinct URLs grows with the log."""
    chance = random.Random(1)
    pages = [0] * CLIENTS
    for load in range(count // (PARTS + 1)):
        client = chance.randrange(CLIENTS)
        reads_on = chance.random() < 0.5
        page = pages[client] = pages[client] + 1 if reads_on else int((count / 10) ** chance.random())
        for part in range(PARTS + 1):
            url = f"http://site{page // 50}.test/articles/{page}" + (f"/{part}.png" if part else "")
            size = 500 << (page * 7 + part * 3) % 9
            ended = 1_700_000_000 + load / 10 + part / 5
            address = f"10.0.{client // 256}.{client % 256}"
            yield f"{ended:.3f} 80 {address} TCP_MISS/200 {size} GET {url} - HIER_DIRECT/192.0.2.1 -\n"


def measure(command: list[str]) -> tuple[float, float]:
    """Seconds of processor time, and peak resident MiB."""
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status != 0:
        raise SystemExit(f"{' '.join(command)} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("binary")
    parser.add_argument("--lines", default="1000000,10000000")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        log, model = Path(folder, "access.log"), Path(folder, "model.json")
        for count in map(int, args.lines.split(",")):
            with log.open("w") as file:
                file.writelines(log_lines(count))
            for name, arguments in {
                "train": ["train", str(log), "--out", str(model)],
                "simulate lru": ["simulate", str(log), "--policy", "lru", "--sizes", "2%"],
                "simulate default": ["simulate", str(log), "--policy", "two-tier", "--sizes", "2%"],
            }.items():
                seconds, mebibytes = measure([args.binary, *arguments])
                print(f"{count:>10} lines  {name:17} {seconds:6.1f} s {mebibytes:6.0f} MiB", flush=True)


if __name__ == "__main__":
    main()
