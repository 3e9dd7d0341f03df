"""How speed and memory compare and grow, as ratios in one run: `python -m benchmarks.targets`."""

from collections.abc import Sequence
from statistics import median

from benchmarks.measuring import measure
from benchmarks.records import Measured, Size
from benchmarks.studies import row

Side = tuple[Size, str]
Pair = tuple[Measured, Measured]

_PAIRS = 7


def in_turns(ours: Side, baseline: Side) -> list[Pair]:
    """Measure two clearings in turns, so that a drift in the machine's speed falls on both."""
    return [(measure(*ours), measure(*baseline)) for _ in range(_PAIRS)]


def show(name: str, pairs: Sequence[Pair], what: str = "seconds") -> None:
    """Print the median of each side, and the median and the range of the pairs' ratios."""
    values = [[getattr(run, what) for run in pair] for pair in pairs]
    sides = " / ".join(f"{median(side):,.1f}" for side in zip(*values, strict=True))
    ratios = [ours / baseline for ours, baseline in values]
    row(name, sides, f"{median(ratios):.2f}", f"{min(ratios):.2f} to {max(ratios):.2f}")


def main() -> None:
    """Print each measure beside its baseline."""
    against_central = {
        "The paper's hour": Size(),
        "Three areas, 1,000 scenarios": Size("three areas", 1000),
        "case300, 16 areas, 10 scenarios": Size("case300", 10, 16),
        "case1354, 4 areas, 10 scenarios": Size("case1354", 10, 4),
    }
    for name, size in against_central.items():
        show(f"{name}: default / `central`, s", in_turns((size, "auto"), (size, "central")))
    hour = Size(), "auto"
    day, two_days = ((Size(scenarios=20, snapshots=n, storage=True), "auto") for n in (24, 48))
    show("48 / 24 hours with storage, 20 scenarios, s", in_turns(two_days, day))
    show("1,000 / 100 scenarios, s", in_turns((Size(scenarios=1000), "auto"), hour))
    uncoupled = in_turns((Size(snapshots=24), "auto"), hour)
    show("24 / 1 uncoupled snapshots, s", uncoupled)
    show("The same, MiB", uncoupled, "mebibytes")


if __name__ == "__main__":
    main()
