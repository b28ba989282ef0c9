#!/usr/bin/env python3
"""Compare the CPU time per request of two builds of forecache, on loopback.

Needs Debian's wrk, nginx-light, socat and openssl, and two cores. The builds take turns of a second on one core, in
alternating order, so that a change in the machine's speed falls on both. The figure is the median of
the rounds' ratios. Compare a build with itself to see the noise.
"""

import argparse
import contextlib
import functools
import itertools
import statistics
from collections.abc import Callable, Iterator

import contenders
import rig
import workloads
from contenders import Contender, Running
from workloads import CASES, Cost

# Every request of this case is for a new URL, whose response is stored and evicts another.
MISS = "miss-2k"
TURNS = itertools.count(1)


def miss(proxy: Running, seconds: int) -> Cost | None:
    before = proxy.server.cpu_seconds()
    load = proxy.load("/fresh/2k", f"at + {next(TURNS)}0000000", 64, seconds)
    return (proxy.server.cpu_seconds() - before) * 1e6 / load.requests if load.is_clean and load.requests else None


@contextlib.contextmanager
def turns(case: str, build: str, origin: rig.Origin) -> Iterator[Callable[[int], Cost | None]]:
    setup = contenders.Setup.EVICTING if case == MISS else CASES[case].setup
    with contenders.scratch(setup) as home:
        contender = Contender("forecache", build, setup, origin, home)
        if case == MISS:
            with contender.running() as proxy:
                yield functools.partial(miss, proxy)
        else:
            with workloads.turns(case, contender) as turn:
                yield turn


def compare(case: str, builds: list[str], origin: rig.Origin, rounds: int) -> str:
    costs: list[list[float]] = [[], []]
    with contextlib.ExitStack() as stack:
        measures = [stack.enter_context(turns(case, build, origin)) for build in builds]
        for measure in measures:
            measure(1)  # fills the cache
        for number in range(rounds):
            for index in (0, 1) if number % 2 else (1, 0):
                if not (cost := measures[index](1)):
                    raise SystemExit(f"{case}: a turn had errors, or did not take the path that it is meant to")
                costs[index].append(cost)
    old, new = costs
    lower, median, upper = statistics.quantiles(ours / theirs for ours, theirs in zip(new, old, strict=True))
    medians = f"{statistics.median(old):10.1f}{statistics.median(new):10.1f}"
    return f"{case:10}{medians}{median:10.3f}   {lower:.3f} to {upper:.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("old", help="the binary to compare with")
    parser.add_argument("new", help="the binary that is judged")
    parser.add_argument("--cases", default=",".join([*CASES, MISS]))
    parser.add_argument("--rounds", type=int, default=20)
    args = parser.parse_args()
    rig.become_the_load()
    with rig.scratch() as root, rig.origin(root) as origin:
        print(f"{'':10}{'old, µs':>10}{'new, µs':>10}{'ratio':>10}   middle half")
        for case in args.cases.split(","):
            print(compare(case, [args.old, args.new], origin, args.rounds), flush=True)


if __name__ == "__main__":
    main()
