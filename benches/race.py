#!/usr/bin/env python3
"""Race forecache against Squid, nginx, Varnish and Traffic Server in one run, on loopback.

Needs Debian's wrk, nginx-light, squid-openssl, varnish, trafficserver, socat and openssl, two cores
and 5 GiB of disk. Each proxy gets one core, with its access log on; wrk and the nginx origin share
the other. The figure is the proxy's own CPU time, over all its processes, per request or per MiB:
that holds steady when wrk is the bottleneck. The proxies take short turns, so that a change in the
machine's speed falls on all. A hit case that reaches the origin is reported as invalid.
"""

import argparse
import statistics
from pathlib import Path

import contenders
import rig
import workloads
from workloads import CASES, Cost


def run(case: str, origin: rig.Origin, args: argparse.Namespace, root: Path) -> dict[str, list[Cost] | None]:
    setup = CASES[case].setup
    names = ["forecache", *(name for name in args.peers.split(",") if name in CASES[case].peers)]
    field = [contenders.Contender(name, args.product, setup, origin, rig.folder(root, name)) for name in names]
    return dict(zip(names, workloads.rounds(case, field, args.rounds, args.seconds), strict=True))


def row(case: str, costs: dict[str, list[Cost] | None], columns: list[str]) -> str:
    medians = {name: f"{statistics.median(rounds):.1f}" if rounds else "invalid" for name, rounds in costs.items()}
    cells = f"{case:10}" + "".join(f"{medians.get(name, '-'):>12}" for name in columns)
    ours = costs["forecache"]
    peers = [rounds for name, rounds in costs.items() if rounds and name != "forecache"]
    if not ours or not peers:
        return cells
    best, note = min(peers, key=statistics.median), ""
    if case == "fill-2g":
        hashing = workloads.sha256_microseconds_per_mib()
        best, note = [cost + hashing for cost in best], f", with {hashing:.1f} added to the peer's for SHA-256"
    return f"{cells}   {workloads.ratios(ours, best)}{note}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("product", help="the forecache binary")
    parser.add_argument("--peers", default=",".join(contenders.PEERS))
    parser.add_argument("--cases", default=",".join(name for name, case in CASES.items() if case.peers))
    parser.add_argument("--seconds", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    rig.become_the_load()
    columns = ["forecache", *args.peers.split(",")]
    print("CPU microseconds per request, or per MiB for tunnel and fill-2g")
    print(f"{'':10}" + "".join(f"{name:>12}" for name in columns) + "   ours / best")
    with rig.scratch() as home, rig.origin(home) as origin:
        for case in args.cases.split(","):
            with contenders.scratch(CASES[case].setup) as root:
                print(row(case, run(case, origin, args, root), columns), flush=True)


if __name__ == "__main__":
    main()
