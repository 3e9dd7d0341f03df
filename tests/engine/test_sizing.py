import re

import psutil
import pytest

from benchmarks import cases
from pypsa_ocd import InputError, clear
from pypsa_ocd.runtime import memory

GIB = 2**30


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
