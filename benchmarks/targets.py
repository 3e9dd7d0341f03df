"""How speed and memory compare and grow, as ratios in one run: `python -m benchmarks.targets`."""

from functools import cache

from benchmarks.measuring import measure
from benchmarks.records import Measured, Size

_SHORT, _REPEATS = 4.0, 3  # a run of fewer seconds is repeated, and the fastest counts


@cache
def best(size: Size, method: str = "auto") -> Measured:
    """Measure a clearing."""
    first = measure(size, method)
    others = [measure(size, method) for _ in range(_REPEATS - 1) if first.seconds < _SHORT]
    return min([first, *others], key=lambda run: run.seconds)


def show(name: str, ours: float, baseline: float) -> None:
    """Print one row of a Markdown table."""
    print(f"| {name} | {ours:,.1f} / {baseline:,.1f} | {ours / baseline:.2f} |", flush=True)


def main() -> None:
    """Print each measure beside its baseline."""
    hour, hours = Size(), Size(snapshots=24)
    against_central = {
        "The paper's hour": hour,
        "Three areas, 1,000 scenarios": Size("three areas", 1000),
        "case300, 16 areas, 10 scenarios": Size("case300", 10, 16),
        "case1354, 4 areas, 10 scenarios": Size("case1354", 10, 4),
    }
    for name, size in against_central.items():
        show(f"{name}: default / `central`, s", best(size).seconds, best(size, "central").seconds)
    day, two_days = (best(Size(scenarios=20, snapshots=count, storage=True)) for count in (24, 48))
    show("48 / 24 hours with storage, 20 scenarios, s", two_days.seconds, day.seconds)
    show("1,000 / 100 scenarios, s", best(Size(scenarios=1000)).seconds, best(hour).seconds)
    show("24 / 1 uncoupled snapshots, s", best(hours).seconds, best(hour).seconds)
    show("The same, MiB", best(hours).mebibytes, best(hour).mebibytes)


if __name__ == "__main__":
    main()
