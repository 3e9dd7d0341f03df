"""Whole days against central solvers: `python -m benchmarks.days [--multiple 10] [GRID ...]`."""

import argparse
from collections.abc import Iterator

from benchmarks.measuring import applies, measure
from benchmarks.records import DAY_PEERS, DAYS, Measured

MULTIPLE = 10.0


def measure_day(grid: str, multiple: float = MULTIPLE) -> Iterator[tuple[str, Measured]]:
    """Yield the default method, and then each peer that is installed.

    A peer is stopped once it has had that multiple of the default method's time, or once it is
    slower than another. None is tried on the full European day.
    """
    if not applies(DAYS[grid], "auto"):
        return
    yield "auto", (ours := measure(DAYS[grid], "auto"))
    limit = multiple * ours.seconds
    for peer in DAY_PEERS if multiple and grid != "europe" else ():
        if applies(DAYS[grid], peer):
            yield peer, (found := measure(DAYS[grid], peer, limit))
            limit = min(limit, found.seconds)


def main() -> None:
    """Print a row of a Markdown table per day."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("grids", nargs="*", default=list(DAYS), metavar="GRID")
    parser.add_argument("--multiple", type=float, default=MULTIPLE, help="0 leaves the peers out")
    arguments = parser.parse_args()
    for grid in arguments.grids:
        for method, found in measure_day(grid, arguments.multiple):
            if method == "auto":
                ours = found
                cells = (
                    f"| {grid} | {ours.method} | {ours.iterations} | {ours.seconds:.1f} "
                    f"| {ours.mebibytes / 2**10:.1f} | {ours.cost:,.2f}"
                )
            elif found.method == "stopped":
                cells = f"{method} > {found.seconds / ours.seconds:.1f}"
            else:
                gap = abs(found.cost / ours.cost - 1)
                cells = f"{method} {found.seconds / ours.seconds:.1f}, gap {gap:.0e}"
            print(cells, end=" | ", flush=True)
        print()


if __name__ == "__main__":
    main()
