"""On real clusters of separate processes, which listen on loopback only."""

import os
import re
import shlex
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import trustme
from distributed import Client, LocalCluster
from pytest import approx

import pypsa_ocd
from benchmarks import cases
from pypsa_ocd import clear, clear_areas, split
from tests.random_grids import planning_year
from tests.small_cases import two_buses

PAGE = Path(__file__).parents[3] / "docs" / "distributed.md"


@pytest.fixture(scope="module")
def running_client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def client(running_client):
    running_client.wait_for_workers(2, timeout=60)
    return running_client


@pytest.mark.parametrize(
    ("iterations", "how"),
    [
        ({12}, signal.SIGKILL),
        *(
            pytest.param(own, signal.SIGKILL, marks=pytest.mark.slow)
            for own in ({1}, {1, 12}, {7, 8})
        ),
        pytest.param({7}, signal.SIGSTOP, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_killed_or_frozen_worker_changes_nothing(iterations, how, client, monkeypatch):
    market, seen, victims = cases.over_a_day(cases.paper("HVDC", 3), 4, storage=True), [], []
    here = clear(*market)

    def progress(iteration):
        seen.append(iteration.iteration)
        if iteration.iteration in iterations:
            victims.append(sorted(client.run(os.getpid).values())[-len(victims)])
            os.kill(victims[-1], how)

    monkeypatch.setattr("pypsa_ocd.engine.builder.build_market", None)  # in this process only
    try:
        result = clear(*market, client=client, progress=progress, timeout=20)
    finally:
        if how == signal.SIGSTOP:
            os.kill(victims[0], signal.SIGKILL)
    assert len(victims) == len(iterations)
    assert seen == here.history.index.tolist()
    assert result.total_cost == approx(here.total_cost, rel=1e-9)
    assert result.verify().passed.all()


@pytest.mark.slow
def test_each_path_is_opened_only_on_its_own_worker(client, tmp_path):
    # Each worker has its own working folder, so the same relative path means different files.
    workers = dict(zip("WE", client.nthreads(), strict=True))
    for area, folder in split(*two_buses(), tmp_path).items():
        (tmp_path / f"machine {area}").mkdir()
        folder.rename(tmp_path / f"machine {area}" / "mine")
        client.run(os.chdir, tmp_path / f"machine {area}", workers=[workers[area]])
    border = clear_areas({"W": "mine", "E": "mine"}, client=client, workers=workers)
    assert border.total_cost == approx(1090)
    assert (tmp_path / "machine E" / "mine" / "result.nc").exists()
    assert border.collect().reserves.up["unit"].item() == approx(30)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@pytest.mark.slow
def test_the_documented_set_up_with_tls_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    authority = trustme.CA()
    authority.cert_pem.write_to_path("ca.pem")
    for name in ("scheduler", "A", "B", "me"):
        certificate = authority.issue_cert("127.0.0.1")
        certificate.cert_chain_pems[0].write_to_path(f"{name}.pem")
        certificate.private_key_pem.write_to_path(f"{name}.key")
    n, scenarios = two_buses()
    split(n, scenarios, tmp_path, areas={"west": "A", "east": "B"})
    page = PAGE.read_text().replace("\\\n", "").replace("/srv/market", str(tmp_path))
    page = page.replace(":8786", f":{free_port()}").replace(":8787", ":0")
    scheduler, worker = re.findall(r"^dask .*$", page, re.MULTILINE)
    found = {}
    with ExitStack() as stack:
        for command in (scheduler, worker, re.sub(r"\bA\b", "B", worker)):
            process = subprocess.Popen(
                [sys.executable, "-m", *shlex.split(command)], process_group=0
            )
            stack.callback(process.wait)
            stack.callback(os.killpg, process.pid, signal.SIGKILL)
        exec("import pypsa_ocd\n" + re.search(r"```py\n(.*?)```", page, re.DOTALL)[1], found)
    assert found["border"].total_cost == approx(1090)


@pytest.mark.slow
@pytest.mark.parametrize("by_area", [True, False])
def test_workers_size_a_year_in_halves(client, by_area):
    n = planning_year(0)
    n.buses["area"] = n.buses.area if by_area else "all"
    here, there = (clear(n, method="newton", client=own) for own in (None, client))
    assert there.converged
    assert there.total_cost == approx(here.total_cost, rel=1e-7)


@pytest.mark.slow
def test_workers_clear_each_step_of_todays_market(client):
    market = pypsa_ocd.examples.rts_three_area(wind=3)
    design = pypsa_ocd.Sequential(coupling=pypsa_ocd.FlowBased(), cross_zonal=False)
    options = {"design": design, "requirements": [pypsa_ocd.ReserveRequirement("up", 900)]}
    here, there = (clear(*market, client=own, **options) for own in (None, client))
    assert there.total_cost == approx(here.total_cost, rel=1e-5)
