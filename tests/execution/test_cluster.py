"""On real clusters of separate processes, which listen on loopback only."""

import os
import signal
import time

import pytest
from distributed import Client, LocalCluster
from pytest import approx

from pypsa_ocd import AreaLostError, InfeasibleError, clear, clear_areas, split
from tests.random_grids import random_market
from tests.small_cases import two_buses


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


def becomes_idle(client):
    for _ in range(100):
        if not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)):
            return True
        time.sleep(0.1)
    return False


def test_workers_give_the_same_result_and_keep_nothing(client, rts, rts_result, monkeypatch):
    monkeypatch.setattr("pypsa_ocd.execution.workshop.build_market", None)  # in this process only
    assert clear(*rts, client=client).total_cost == approx(rts_result.total_cost, rel=1e-8)
    assert becomes_idle(client)


def test_uncoupled_snapshots_spread_over_the_workers(client):
    market = random_market(1, snapshots=3)
    before = client.run(lambda dask_worker: dask_worker.state.executed_count)
    result = clear(*market, method="central", client=client)
    after = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert all(after[worker] > count for worker, count in before.items())
    assert result.total_cost == approx(clear(*market, method="central").total_cost, rel=1e-8)
    assert result.verify().passed.all()


def kill_once(client):
    victims = [next(iter(client.run(os.getpid).values()))]

    def progress(iteration):
        if iteration.iteration == 3 and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    return progress, victims


@pytest.mark.parametrize("method", ["newton", "ocd"])
def test_a_killed_worker_changes_nothing(method, client):
    progress, victims = kill_once(client)
    result = clear(*two_buses(), method=method, client=client, progress=progress)
    assert not victims
    assert result.total_cost == approx(clear(*two_buses(), method=method).total_cost, rel=1e-8)


def test_an_interrupt_and_an_error_leave_nothing_running(client):
    def interrupt(_):
        raise KeyboardInterrupt

    n, scenarios = two_buses()
    with pytest.raises(KeyboardInterrupt):
        clear(n, scenarios, client=client, progress=interrupt)
    n.generators.loc["unit", "p_set"] = 250
    with pytest.raises(InfeasibleError, match="'unit' must be"):
        clear(n, scenarios, client=client)
    assert becomes_idle(client)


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


def test_an_area_whose_worker_never_returns_is_named(client, tmp_path):
    addresses = dict(zip("WE", client.run(os.getpid), strict=True))
    paths, (progress, _) = split(*two_buses(), tmp_path), kill_once(client)
    with pytest.raises(AreaLostError, match=r"No worker for area '[WE]' came within 1 s"):
        clear_areas(paths, client=client, workers=addresses, progress=progress, timeout=1)


def test_a_number_that_an_area_shares_with_a_worker_is_no_name(client, tmp_path):
    n, scenarios = two_buses()
    paths = split(n, scenarios, tmp_path, areas={"west": 1, "east": 2})
    assert clear_areas(paths, client=client, timeout=2).total_cost == approx(1090)


def test_a_tasks_own_timeout_is_raised(client):
    def slow_database(n, snapshots):
        raise TimeoutError("no answer")

    with pytest.raises(TimeoutError, match="no answer"):
        clear(*two_buses(), method="central", extra_functionality=slow_database, client=client)


def at_the_third_iteration(act):
    pending = [act]
    return lambda iteration: pending.pop()() if iteration.iteration == 3 and pending else None


def test_an_area_moves_away_from_a_worker_that_stays_paused(client):
    def set_pause(share, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = share

    victim = [next(iter(client.nthreads()))]
    seen, pause = (
        [],
        at_the_third_iteration(
            lambda: (client.run(set_pause, 1e-6, workers=victim), time.sleep(0.5))
        ),
    )

    def progress(iteration):
        seen.append(iteration.iteration)
        pause(iteration)

    try:
        result = clear(*two_buses(), client=client, progress=progress, timeout=1)
    finally:
        client.run(set_pause, 0.8, workers=victim)
    assert result.total_cost == approx(1090)
    assert seen.count(3) == 2


def test_an_operator_that_dask_has_made_anew_counts_as_lost(client):
    def forget(dask_worker):
        for resident in dask_worker.data.values():
            if hasattr(resident, "served"):
                resident.served = 0
                del resident.operator.side

    progress = at_the_third_iteration(lambda: client.run(forget))
    assert clear(*two_buses(), client=client, progress=progress).total_cost == approx(1090)
