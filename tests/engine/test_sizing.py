import re
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

from benchmarks import cases
from pypsa_ocd import InputError, Scenarios, Security, StochasticMarket, clear, examples
from pypsa_ocd.cli import main
from pypsa_ocd.engine.diagnosis import Diagnosis
from pypsa_ocd.runtime import memory
from tests.small_cases import fork

GIB = 2**30
# Prints the estimate, and the growth of the peak memory. A first clearing loads all libraries.
# ru_maxrss would not do, since a process inherits it from its parent.
MEASURE = """
import re, sys, psutil
from benchmarks import cases
from pypsa_ocd import Security, clear
from pypsa_ocd.engine.sizing import ProblemSize

method, estimates, need = sys.argv[1], [], ProblemSize.need
ProblemSize.need = lambda *given: estimates.append(need(*given)) or estimates[-1]
clear(*cases.over_a_day(cases.paper("HVDC", 2), 2, storage=True), method=method)
market = cases.over_a_day(cases.paper("HVDC", int(sys.argv[2])), 12, storage=True)
before = psutil.Process().memory_info().rss
clear(*market, method=method)
peak = re.search(r"VmHWM:(.*)kB", open("/proc/self/status").read())[1]
print(estimates[-1], 1024 * int(peak) - before)
"""


def leave_free(monkeypatch, free):
    for module in ("runtime.host", "data.scenarios.memory", "engine.placement"):
        monkeypatch.setattr(f"pypsa_ocd.{module}.available_bytes", lambda: int(free))


def peak_of(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems count the peak otherwise")
@pytest.mark.parametrize(("method", "scenarios"), [("central", 30), ("newton", 100)])
def test_the_estimate_is_near_the_measured_peak(method, scenarios):
    command = [sys.executable, "-c", MEASURE, method, str(scenarios)]
    root = Path(__file__).parents[2]
    printed = subprocess.run(command, cwd=root, capture_output=True, text=True, check=True).stdout
    estimate, measured = map(float, printed.split())
    assert 0.8 * measured < estimate < 2 * measured


@pytest.mark.slow
@pytest.mark.parametrize("task", ["draw", "reduce"])
def test_scenarios_are_refused_near_their_measured_peak(task, monkeypatch):
    n = cases.over_a_day(cases.with_wind(cases.pglib("case300"), 1), 24)[0]
    many = Scenarios.from_forecast(n, 1000)
    work = {
        "draw": lambda: Scenarios.from_forecast(n, 1000).stratify(10),
        "reduce": lambda: many.reduce(2),
    }[task]
    peak = peak_of(work)
    leave_free(monkeypatch, 2 * peak)
    work()
    leave_free(monkeypatch, 0.9 * peak)
    with pytest.raises(InputError, match="memory"):
        work()


def test_too_many_draws_are_refused_before_they_are_made():
    history = pd.DataFrame({"wind": [0.5, 0.6]})
    with pytest.raises(InputError, match=r"too large for memory.*Draw fewer"):
        Scenarios.from_errors(history, history, history, 10**13)
    with pytest.raises(InputError, match=r"too large for memory.*Draw fewer"):
        Scenarios.from_forecast(fork(), 10**13, generators="a")


def test_a_long_draw_shows_progress_and_gives_the_same_scenarios(monkeypatch):
    n, done = fork(), []
    n.generators["p_max_pu"] = 0.5
    at_once = Scenarios.from_forecast(n, 5, generators="a", progress=done.append)
    monkeypatch.setattr("pypsa_ocd.data.scenarios.drawing._BATCH", 1)
    in_turn = Scenarios.from_forecast(n, 5, generators="a", progress=done.append)
    assert done == [2, 4, 5]
    pd.testing.assert_frame_equal(in_turn.generators, at_once.generators)


@pytest.mark.slow
def test_a_market_that_is_too_large_is_refused_before_the_draw(tmp_path, monkeypatch, capsys):
    n = cases.over_a_day(examples.rts_two_area(wind=1), 2000, storage=True)[0]
    n.export_to_netcdf(tmp_path / "grid.nc")
    leave_free(monkeypatch, GIB)
    monkeypatch.delattr(Scenarios, "from_forecast")
    assert main(["clear", str(tmp_path / "grid.nc"), "--draw", "10"]) == 2
    assert "10 scenarios need about" in capsys.readouterr().err


@pytest.mark.slow
def test_the_tables_of_security_are_refused_near_their_measured_peak(monkeypatch):
    n = cases.pglib("case1354")
    n.lines["s_nom"] *= 100  # so that no row is added
    n.transformers["s_max_pu"] = 100.0
    n.lines["v_ang_max"] = n.transformers["v_ang_max"] = float("inf")
    monkeypatch.setattr(  # the estimate is for a grid in which every limit needs a check
        "pypsa_ocd.extensions.security.violations._strained_elements",
        lambda _, margins, __: np.arange(len(margins) // 2),
    )
    peak = peak_of(lambda: clear(n, security=Security(), method="central"))
    leave_free(monkeypatch, 2 * peak)
    clear(n, security=Security(), method="central")
    leave_free(monkeypatch, 0.8 * peak)
    monkeypatch.delattr("pypsa_ocd.extensions.security.response.AreaPowerFlow.respond")
    with pytest.raises(InputError, match=r"too large for memory.*fewer outages"):
        clear(n, security=Security(), method="central")


@pytest.mark.slow
def test_the_rows_of_security_are_refused_before_they_are_added(monkeypatch):
    n, wind = examples.rts_two_area(wind=20)
    leave_free(monkeypatch, 16e6)
    assert clear(n, wind, method="central").converged
    with pytest.raises(InputError, match=r"with \d+ N-1 constraints"):
        clear(n, wind, security=Security(), method="central")
    with pytest.raises(InputError, match="N-1 constraints at once"):
        n.optimize(extra_functionality=StochasticMarket(wind, security=Security()))


@pytest.mark.slow
def test_a_diagnosis_does_not_start_without_memory(monkeypatch):
    def solve_without_memory(*arguments, solve=Diagnosis.solve):
        with monkeypatch.context() as patch:
            leave_free(patch, 0)
            return solve(*arguments)

    n = fork()
    n.loads.loc["b", "p_set"] = 5000
    monkeypatch.setattr(Diagnosis, "solve", solve_without_memory)
    with pytest.warns(UserWarning) as said:  # noqa: PT030
        assert not clear(n, method="newton").converged
    assert any("too little memory to tell why" in str(one.message) for one in said)


def test_what_the_message_says_would_fit_is_the_most_that_is_admitted(monkeypatch):
    class BuildError(Exception):
        pass

    def build(*_):
        raise BuildError

    def attempt(scenarios, snapshots):
        market = cases.over_a_day(cases.paper("HVDC", scenarios), snapshots, storage=True)
        with pytest.raises((InputError, BuildError)) as caught:
            clear(*market, method="newton")
        return str(caught.value)

    monkeypatch.setattr("pypsa_ocd.engine.builder.build_market", build)
    monkeypatch.setattr("pypsa_ocd.runtime.host.available_bytes", lambda: GIB // 4)
    scenarios, snapshots = map(int, re.findall(r"to (\d+)", attempt(200, 24)))
    assert not attempt(scenarios, 24)
    assert not attempt(200, snapshots)
    assert "too large for memory" in attempt(scenarios + 1, 24)


@pytest.mark.parametrize(
    ("line", "root", "limit", "used", "cache"),
    [
        ("0::/job/step", "", "memory.max", "memory.current", "inactive_file"),
        (
            "4:memory:/job/step",
            "memory",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_inactive_file",
        ),
    ],
)
def test_a_limit_on_an_outer_cgroup_counts(line, root, limit, used, cache, tmp_path, monkeypatch):
    job = tmp_path / root / "job"
    (job / "step").mkdir(parents=True)
    (tmp_path / "own").write_text(f"7:cpu:/\n{line}\n")
    for name, text in {
        f"step/{limit}": "max",
        limit: 5000,
        used: 3000,
        "memory.stat": f"{cache} 500",
    }.items():
        (job / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.available_bytes() == 2500


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="this system has no such limit")
def test_a_limit_on_the_address_space_counts():
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + GIB, before[1]))
    try:
        assert memory.available_bytes() == pytest.approx(GIB, rel=0.1)
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)
