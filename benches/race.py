#!/usr/bin/env python3
"""Race forecache against Squid, nginx, Varnish and Traffic Server in one run, on loopback.

Needs Debian's wrk, nginx-light, squid-openssl, varnish, trafficserver, socat and openssl, two cores
and 5 GiB of disk. Each proxy gets one core, with its access log on; wrk and the nginx origin share
the other. The figure is the proxy's own CPU time, over all its processes, per request or per MiB:
that holds steady on a noisy machine, and when wrk is the bottleneck. Rounds are interleaved and the
median is kept. A hit case that reaches the origin is reported as invalid.
"""

import argparse
import statistics
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import contenders
import rig
import workloads
from workloads import CASES, Cost


def median_cost(costs: list[Cost | None]) -> float | None:
    """`None` unless every round was a clean one."""
    valid = [cost for cost in costs if cost]
    return statistics.median(valid) if len(valid) == len(costs) else None


def race(turns: dict[str, Callable[[int], Cost | None]], args: argparse.Namespace) -> dict[str, float | None]:
    """Each turn takes its length in seconds."""
    for turn in turns.values():
        turn(3)  # fills the cache
    costs: dict[str, list[Cost | None]] = {name: [] for name in turns}
    for _ in range(args.rounds):
        for name, turn in turns.items():
            costs[name].append(turn(args.seconds))
    return {name: median_cost(found) for name, found in costs.items()}


def run(case: str, origin: rig.Origin, args: argparse.Namespace, root: Path) -> dict[str, float | None]:
    setup = CASES[case].setup
    names = ["forecache", *(name for name in args.peers.split(",") if name in CASES[case].peers)]
    with ExitStack() as stack:
        turns = {}
        for name in names:
            contender = contenders.Contender(name, args.product, setup, origin, rig.folder(root, name))
            turns[name] = stack.enter_context(workloads.turns(case, contender))
        return race(turns, args)


def row(case: str, costs: dict[str, float | None], columns: list[str]) -> str:
    cells = [f"{costs[name]:.1f}" if costs.get(name) else "invalid" if name in costs else "-" for name in columns]
    peers = [cost for name, cost in costs.items() if cost and name != "forecache"]
    ours, note = costs["forecache"], ""
    bar = min(peers, default=0.0)
    if bar and case == "fill-2g":
        hashing = workloads.sha256_microseconds_per_mib()
        bar, note = bar + hashing, f"  with {hashing:.1f} added to the peer's for SHA-256"
    ratio = f"{ours / bar:.2f}" if ours and bar else "-"
    return f"{case:10}" + "".join(f"{cell:>12}" for cell in [*cells, ratio]) + note


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("product", help="the forecache binary")
    parser.add_argument("--peers", default=",".join(contenders.PEERS))
    parser.add_argument("--cases", default=",".join(CASES))
    parser.add_argument("--seconds", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    rig.become_the_load()
    columns = ["forecache", *args.peers.split(",")]
    print("CPU microseconds per request, or per MiB for tunnel and fill-2g")
    print(f"{'':10}" + "".join(f"{name:>12}" for name in [*columns, "ours / best"]))
    with rig.scratch() as home, rig.origin(home) as origin:
        for case in args.cases.split(","):
            with contenders.scratch(CASES[case].setup) as root:
                print(row(case, run(case, origin, args, root), columns), flush=True)


if __name__ == "__main__":
    main()
