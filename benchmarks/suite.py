"""The asv suite. Each class varies one thing, and measures ours beside the baselines."""

from typing import ClassVar

from benchmarks.records import DAY_PEERS, DAYS, Measured, Size

Table = dict[tuple[str, str], Measured]


class _Axis:
    sizes: ClassVar[dict[str, Size]]
    param_names = ("size", "method")
    timeout = 3600

    def __init_subclass__(cls) -> None:
        cls.params = [list(cls.sizes), ["auto", "central", "highs"]]

    def measure_all(self) -> Table:
        from benchmarks.measuring import applies, measure

        return {
            (label, method): measure(size, method)
            for label, size in self.sizes.items()
            for method in self.params[1]
            if applies(size, method)
        }

    def setup(self, table: Table, size: str, method: str) -> None:
        if (size, method) not in table:
            raise NotImplementedError  # asv's way to skip

    def track_seconds(self, table: Table, size: str, method: str) -> float:
        return table[size, method].seconds

    def track_peak_mebibytes(self, table: Table, size: str, method: str) -> float:
        return table[size, method].mebibytes

    def track_iterations(self, table: Table, size: str, method: str) -> int:
        return table[size, method].iterations

    def track_cost_gap(self, table: Table, size: str, method: str) -> float:
        return abs(table[size, method].cost / table[size, "central"].cost - 1)

    def track_bytes_exchanged(self, table: Table, size: str, method: str) -> int:
        return table[size, method].bytes


# asv tells caches apart by the line of their `setup_cache`, so each class has its own.
class Smallest(_Axis):
    """What CI runs, so that the suite cannot rot."""

    sizes: ClassVar = {"10": Size(scenarios=10, quadratic=False)}

    def setup_cache(self) -> Table:
        return self.measure_all()


class Scenarios(_Axis):
    """The two-area HVDC case, with linear costs so that HiGHS can take part."""

    sizes: ClassVar = {
        str(count): Size(scenarios=count, quadratic=False) for count in (10, 100, 300, 1000)
    }

    def setup_cache(self) -> Table:
        return self.measure_all()


class Areas(_Axis):
    """PGLib case300 with 100 scenarios."""

    sizes: ClassVar = {str(count): Size("case300", areas=count) for count in (2, 4, 8, 16)}

    def setup_cache(self) -> Table:
        return self.measure_all()


class Buses(_Axis):
    """Grids from 48 to 3,125 buses, with 10 scenarios."""

    sizes: ClassVar = {
        "HVAC": Size("HVAC", 10),
        "case67-hvdc": Size("case67-hvdc", 10, 4),
        **{
            grid: Size(grid, 10, 4)
            for grid in ("case300", "scigrid-de", "case1354", "case3120-hvdc")
        },
    }

    def setup_cache(self) -> Table:
        return self.measure_all()


class Snapshots(_Axis):
    """The two-area HVDC case with 20 scenarios, over snapshots that nothing couples."""

    sizes: ClassVar = {str(count): Size(scenarios=20, snapshots=count) for count in (1, 6, 24)}

    def setup_cache(self) -> Table:
        return self.measure_all()


class Storage(_Axis):
    """The same with a battery in each area, which couples the snapshots."""

    sizes: ClassVar = {
        str(count): Size(scenarios=20, snapshots=count, storage=True) for count in (1, 6, 24)
    }

    def setup_cache(self) -> Table:
        return self.measure_all()


class Days:
    """Whole days, and the peers on the same market as one model."""

    params: ClassVar = [list(DAYS), ["auto", *DAY_PEERS]]
    param_names = ("day", "method")
    timeout = 4 * 3600

    def setup_cache(self) -> Table:
        from benchmarks.days import measure_day

        return {(day, method): own for day in DAYS for method, own in measure_day(day)}

    setup = _Axis.setup
    track_seconds = _Axis.track_seconds
    track_peak_mebibytes = _Axis.track_peak_mebibytes
    track_iterations = _Axis.track_iterations

    def track_times_ours(self, table: Table, day: str, method: str) -> float:
        """For a peer that was stopped, this is a lower bound."""
        return table[day, method].seconds / table[day, "auto"].seconds
