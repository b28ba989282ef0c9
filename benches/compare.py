#!/usr/bin/env python3
"""Compare the CPU time per request of two builds of forecache, on loopback.

Needs Debian's wrk and nginx-light, and two cores. The builds take turns of a second on one core, in
alternating order, so that a change in the machine's speed falls on both. The figure is the median of
the rounds' ratios. Compare a build with itself to see the noise.
"""

import argparse
import contextlib
import itertools
import statistics
from pathlib import Path

import race
import rig

# Every request of this case is for a new URL, whose response is stored and evicts another.
MISS = "miss-2k"
TURNS = itertools.count(1)


def cost(case: str, proxy: rig.Server, origin: int, root: Path) -> float:
    """CPU microseconds for a request, or for a MiB of a tunnel, over one turn."""
    if case == MISS:
        before = proxy.cpu_seconds()
        load = rig.wrk(proxy.port, origin, "/fresh/2k", f"at + {next(TURNS)}0000000", 64, 1, root)
        if load.is_clean and load.requests:
            return (proxy.cpu_seconds() - before) * 1e6 / load.requests
    elif measured := race.measure(case, proxy, origin, 1, root):
        return measured[0]
    raise SystemExit(f"{case}: a turn had errors, or did not take the path that it is meant to")


def compare(case: str, builds: list[str], origin: int, rounds: int, root: Path) -> str:
    settings = ["cache.memory=64MiB", "cache.disk=0"] if case == MISS else ["cache.memory=512MiB"]
    with contextlib.ExitStack() as stack:
        proxies = []
        for index, build in enumerate(builds):
            port = rig.free_port()
            home = rig.folder(root, f"{case}-{index}")
            command = rig.forecache_command(build, home, port, rig.free_port(), settings)
            proxies.append(stack.enter_context(rig.server(command, rig.PROXY_CORE, port, home)))
        for proxy in proxies:
            with contextlib.suppress(SystemExit):  # the turn that fills the cache is no hit
                cost(case, proxy, origin, root)
        costs: list[list[float]] = [[], []]
        for number in range(rounds):
            for index in (0, 1) if number % 2 else (1, 0):
                costs[index].append(cost(case, proxies[index], origin, root))
    old, new = costs
    lower, median, upper = statistics.quantiles(ours / theirs for ours, theirs in zip(new, old, strict=True))
    medians = f"{statistics.median(old):10.1f}{statistics.median(new):10.1f}"
    return f"{case:10}{medians}{median:10.3f}   {lower:.3f} to {upper:.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("old", help="the binary to compare with")
    parser.add_argument("new", help="the binary that is judged")
    parser.add_argument("--cases", default=",".join([*race.CASES, MISS]))
    parser.add_argument("--rounds", type=int, default=20)
    args = parser.parse_args()
    rig.become_the_load()
    with rig.scratch("/dev/shm") as root:
        origin = rig.free_port()
        home = rig.folder(root, "origin")
        with rig.server(rig.origin_command(home, origin), rig.LOAD_CORE, origin, home):
            print(f"{'':10}{'old, µs':>10}{'new, µs':>10}{'ratio':>10}   middle half")
            for case in args.cases.split(","):
                print(compare(case, [args.old, args.new], origin, args.rounds, root), flush=True)


if __name__ == "__main__":
    main()
