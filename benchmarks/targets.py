"""The speed and memory targets, as ratios measured in one run: `python -m benchmarks.targets`."""

from functools import cache

from benchmarks.measuring import measure
from benchmarks.records import Measured, Size

_SHORT, _REPEATS = 6.0, 3  # a run of fewer seconds is repeated, and the fastest counts


@cache
def best(size: Size, method: str = "auto") -> Measured:
    """Measure a clearing."""
    first = measure(size, method)
    others = [measure(size, method) for _ in range(_REPEATS - 1) if first.seconds < _SHORT]
    return min([first, *others], key=lambda run: run.seconds)


def show(name: str, ours: float, baseline: float, target: str) -> None:
    """Print one row of a Markdown table."""
    print(
        f"| {name} | {ours:.1f} / {baseline:.1f} | {ours / baseline:.2f} | {target} |", flush=True
    )


def main() -> None:
    """Print each target beside its measure."""
    base, many, day = Size(), Size(scenarios=1000), Size(snapshots=24)
    three, linear = Size("three areas", 1000), Size(scenarios=300, quadratic=False)
    large, central = Size("case1354", 10, 4), best(base, "central")
    show("`central` / Clarabel's bare solve, s", central.seconds, central.solver_seconds, "≤ 2.5")
    show("Default / `central`, s", best(base).seconds, central.seconds, "≤ 1.5")
    show(
        "The same, three areas, 1,000 scenarios",
        best(three).seconds,
        best(three, "central").seconds,
        "≤ 1",
    )
    show(
        "HiGHS / default, linear costs, 300 scenarios, s",
        best(linear, "highs").seconds,
        best(linear).seconds,
        "≥ 3",
    )
    show("1,000 / 100 scenarios, s", best(many).seconds, best(base).seconds, "≤ 12")
    show("1,000 scenarios / 2 GiB, MiB", best(many).mebibytes, 2048, "< 1")
    show("24 / 1 uncoupled snapshots, s", best(day).seconds, best(base).seconds, "≤ 24")
    show("The same, MiB", best(day).mebibytes, best(base).mebibytes, "≤ 2")
    show(
        "Default / `central`, case1354, 4 areas, 10 scenarios, s",
        best(large).seconds,
        best(large, "central").seconds,
        "≤ 2",
    )


if __name__ == "__main__":
    main()
