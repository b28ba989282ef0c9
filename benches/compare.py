#!/usr/bin/env python3
"""Compare the CPU time per request of two builds of forecache, on loopback.

Needs Debian's wrk, nginx-light, socat and openssl, and two cores. The builds take short turns on one
core, so that a change in the machine's speed falls on both. Compare a build with itself to see the
noise.
"""

import argparse
import statistics

import contenders
import rig
import workloads
from contenders import Contender
from workloads import CASES


def compare(case: str, origin: rig.Origin, args: argparse.Namespace) -> str:
    setup = CASES[case].setup
    with contenders.scratch(setup) as root:
        builds = {"old": args.old, "new": args.new}
        field = [Contender("forecache", build, setup, origin, rig.folder(root, name)) for name, build in builds.items()]
        old, new = workloads.rounds(case, field, args.rounds, seconds=2)
    if not old or not new:
        raise SystemExit(f"{case}: a round had errors, or did not take the path that it is meant to")
    return f"{case:10}{statistics.median(old):10.1f}{statistics.median(new):10.1f}   {workloads.ratios(new, old)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("old", help="the binary to compare with")
    parser.add_argument("new", help="the binary that is judged")
    parser.add_argument("--cases", default=",".join(CASES))
    parser.add_argument("--rounds", type=int, default=7)
    args = parser.parse_args()
    rig.become_the_load()
    with rig.scratch() as root, rig.origin(root) as origin:
        print(f"{'':10}{'old, µs':>10}{'new, µs':>10}   new / old")
        for case in args.cases.split(","):
            print(compare(case, origin, args), flush=True)


if __name__ == "__main__":
    main()
