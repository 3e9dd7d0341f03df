"""Whole days against central solvers: `python -m benchmarks.days [--multiple 4] [GRID ...]`.

A peer is stopped once it has had that multiple of the default method's time.
"""

import argparse

from benchmarks.measuring import applies, measure, measure_within
from benchmarks.records import DAYS


def main() -> None:
    """Print a row of a Markdown table per day."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("grids", nargs="*", default=list(DAYS), metavar="GRID")
    parser.add_argument("--multiple", type=float, default=4.0, help="0 leaves the peers out")
    arguments = parser.parse_args()
    for grid in arguments.grids:
        ours = measure(DAYS[grid], "auto")
        print(
            f"| {grid} | {ours.method} | {ours.iterations} | {ours.seconds:.1f} "
            f"| {ours.mebibytes / 2**10:.1f} | {ours.cost:,.2f} |",
            end="",
            flush=True,
        )
        for peer in ("qdldl", "faer", "hipo") if arguments.multiple and grid != "europe" else ():
            if not applies(DAYS[grid], peer):
                print(" not installed |", end="")
            elif found := measure_within(DAYS[grid], peer, arguments.multiple * ours.seconds):
                gap = abs(found.cost / ours.cost - 1)
                print(f" {found.seconds / ours.seconds:.1f}, gap {gap:.0e} |", end="", flush=True)
            else:
                print(f" > {arguments.multiple:g} |", end="", flush=True)
        print()


if __name__ == "__main__":
    main()
