"""On workers that are threads of this process, so that tests can watch them. They use loopback."""

import glob
import itertools
import time
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import pytest
from distributed import Client, LocalCluster, Worker
from distributed.core import Status
from pytest import approx

from benchmarks import cases
from pypsa_ocd import (
    OCD,
    AreaLostError,
    CVaR,
    InfeasibleError,
    InputError,
    Security,
    clear,
    clear_areas,
    split,
)
from pypsa_ocd.engine import placement
from pypsa_ocd.methods.ocd.area import OcdArea
from pypsa_ocd.optim.ipm.block import IpmBlock
from pypsa_ocd.runtime.dask import comm, executor
from tests.methods.test_newton import assert_same_prices
from tests.random_grids import COUPLINGS, coupled_market, random_market
from tests.recorded import documented_messages
from tests.small_cases import two_buses

pytestmark = pytest.mark.filterwarnings("ignore:The commitment")


class Machines:
    """Workers that each have a disk of their own, and keep it when they come back."""

    def __init__(self, client, folder):
        self.client, self.folder, self.workers = client, folder, {}

    def start(self, *names, **options):
        async def start(name):
            return await Worker(
                self.client.scheduler.address,
                name=name,
                local_directory=self.folder / str(name),
                **{"nthreads": 1, "host": "127.0.0.1", "memory_limit": 0, **options},
                dashboard_address="127.0.0.1:0",
            )

        self.workers |= {name: self.client.sync(start, name) for name in names}
        return self.client

    def stop(self, name):
        worker = self.workers.pop(name)
        self.client.sync(worker.close, executor_wait=False, nanny=False)
        return worker.port

    def pause(self, name):
        async def pause():
            self.workers[name].status = Status.paused

        self.client.sync(pause)
        time.sleep(0.1)

    def saved(self):
        """Return, by machine, the hosts whose files it has."""
        found = {}
        # Unlike `Path.glob`, this bears a folder that a worker removes meanwhile.
        for path in map(Path, glob.glob("*/*/pypsa-ocd-*/*", root_dir=self.folder)):  # noqa: PTH207
            found.setdefault(path.parents[2].name, set()).add(int(path.parent.name.split("-")[-1]))
        return found

    def become_idle(self):
        for _ in range(100):
            if not any(
                str(name) in self.saved() or own.state.actors for name, own in self.workers.items()
            ):
                return True
            time.sleep(0.05)
        return False


@contextmanager
def scheduler(**options):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with (
        LocalCluster(n_workers=0, processes=False, silence_logs=50, **loopback) as cluster,
        Client(cluster, **options) as client,
    ):
        yield client


@pytest.fixture
def machines(request, tmp_path, monkeypatch):
    monkeypatch.setattr(executor, "_RETURN", 0.0)
    with scheduler(**getattr(request, "param", {})) as client:
        yield (found := Machines(client, tmp_path / "machines"))
        for name in list(found.workers):
            found.stop(name)


def day():
    return cases.over_a_day(cases.paper("HVDC", 3), 4, storage=True)


def at(*steps):
    """Return a `progress` that takes each (iterations so far, action) once."""
    actions, seen = dict(steps), []

    def progress(iteration):
        seen.append(iteration)
        actions.pop(len(seen), lambda: None)()

    progress.left = actions
    return progress


def counting(monkeypatch, side, step):
    calls, take, alive = Counter(), getattr(side, step), {}

    def count(self, *message):
        calls[id(self)] += 1
        alive[id(self)] = self  # so that no later object gets its id
        return take(self, *message)

    monkeypatch.setattr(side, step, count)
    return calls


def in_first_run(calls):
    """Count the steps of two areas, before and after a loss. Later runs choose the schedule."""
    return sum(list(calls.values())[:4])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kinds", "seed", "workers"),
    [
        (list(COUPLINGS), 1, 3),
        *(
            pytest.param(kinds, seed, 2 + seed % 3, marks=pytest.mark.slow)
            for kinds in [*([kind] for kind in COUPLINGS), list(COUPLINGS)]
            for seed in range(10, 13)
        ),
    ],
    ids=str,
)
def test_a_cut_by_hours_changes_neither_cost_nor_price(kinds, seed, workers, machines):
    n, scenarios, extras = coupled_market(seed, kinds)
    here = clear(n, scenarios, extra_functionality=extras)
    there = clear(n, scenarios, extra_functionality=extras, client=machines.start(*range(workers)))
    assert there.converged
    assert there.total_cost == approx(here.total_cost, rel=1e-6)
    assert_same_prices(n, scenarios, None, extras, there, here)
    assert there.verify().passed.all()
    assert machines.become_idle()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "workers", "options"),
    [
        (1, 3, {"risk": CVaR(0.5, 0.5)}),
        (3, 2, {"security": Security(penalty=1000)}),
        *(pytest.param(seed, 2 + seed % 2, {}, marks=pytest.mark.slow) for seed in range(10, 30)),
    ],
    ids=str,
)
def test_a_cut_by_scenarios_changes_neither_cost_nor_price(
    seed, workers, options, machines, monkeypatch
):
    monkeypatch.setattr(placement, "_GROUP", 1)
    n, scenarios = random_market(seed)
    workers = min(workers, len(scenarios))
    here, calls = clear(n, scenarios, **options), counting(monkeypatch, IpmBlock, "factorise_kkt")
    there = clear(n, scenarios, client=machines.start(*range(workers)), **options)
    assert there.converged
    assert len(calls) >= workers * n.buses.area.nunique()
    assert there.total_cost == approx(here.total_cost, rel=1e-6)
    assert there.iterations <= here.iterations + 3
    assert there.ties.worst_mismatch.max() <= 1e-3
    assert there.verify().passed.all()
    if not options:
        assert_same_prices(n, scenarios, None, None, there, here)


def test_even_one_area_is_shared_out(machines, monkeypatch):
    n, scenarios = day()
    n.buses["area"] = "all"
    here = clear(n, scenarios, method="newton")
    calls = counting(monkeypatch, IpmBlock, "factorise_kkt")
    there = clear(n, scenarios, method="newton", client=machines.start(0, 1))
    assert list(calls.values())[:2] == [here.iterations] * 2  # later runs choose the schedule
    assert there.total_cost == approx(here.total_cost, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("machines", [{"direct_to_workers": False}], indirect=True)
def test_uncoupled_snapshots_spread_over_workers_that_only_the_scheduler_reaches(machines):
    market = random_market(1, snapshots=3)
    result = clear(*market, method="central", client=machines.start(0, 1))
    assert all(own.state.executed_count for own in machines.workers.values())
    assert result.total_cost == approx(clear(*market, method="central").total_cost, rel=1e-8)
    assert result.verify().passed.all()


@pytest.mark.slow
def test_matrices_pass_between_workers_and_the_caller_gets_scalars(machines, tmp_path):
    paths, record = split(*day(), tmp_path), tmp_path / "messages.jsonl"
    border = clear_areas(paths, client=machines.start("A", "B"), record=record)
    assert border.history.exchanges.mean() <= 10
    ends = {}
    for message in documented_messages(record):
        ends.setdefault(message["type"], set()).update([message["from"], message["to"]])
    assert ends["Complement"] == ends["Portion"] == {"A", "B"}
    assert not ends.keys() & {"Response", "Drift", "PriceStep", "Standing"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "losses"),
    [
        pytest.param("newton", [1], marks=pytest.mark.slow),
        pytest.param("newton", [10], marks=pytest.mark.slow),
        ("newton", [7, 12]),
        (OCD(order="parallel"), [8]),
        (OCD(order="parallel", form="paper"), [8]),
    ],
)
def test_a_lost_worker_costs_at_most_five_iterations(method, losses, machines, monkeypatch):
    side = (IpmBlock, "factorise_kkt") if method == "newton" else (OcdArea, "_reply")
    market, client = (
        day() if method == "newton" else two_buses(),
        machines.start(*range(len(losses) + 1)),
    )
    calls = counting(monkeypatch, *side)
    whole, needed = clear(*market, method=method, client=client), calls.total()
    progress = at(*((when, lambda i=i: machines.stop(i)) for i, when in enumerate(losses)))
    result = clear(*market, method=method, client=client, progress=progress)
    assert not progress.left
    assert result.history.total_cost.tolist() == whole.history.total_cost.tolist()
    assert result.day_ahead.prices.equals(whole.day_ahead.prices)
    assert 0 <= calls.total() - 2 * needed <= 5 * len(losses) * needed / whole.iterations
    assert machines.become_idle()


@pytest.mark.slow
def test_windows_and_rounds_that_were_done_are_not_cleared_again(machines, monkeypatch):
    n, scenarios = two_buses()
    n.set_snapshots(range(4))
    n.add("Line", "twin", bus0="west", bus1="east", x=0.001, s_nom=30)
    options = {"horizon": 2, "security": Security(penalty=100), "client": machines.start(0, 1)}
    calls, reported = counting(monkeypatch, IpmBlock, "factorise_kkt"), []
    whole, needed = clear(n, scenarios, **options, progress=reported.append), calls.total()
    progress = at((len(reported) - 3, lambda: machines.stop(0)))
    result = clear(n, scenarios, **options, progress=progress)
    assert not progress.left
    assert result.total_cost == whole.total_cost
    assert calls.total() - 2 * needed <= 5 * 4


@pytest.mark.slow
def test_saved_state_stays_with_the_workers_that_may_hold_its_area(machines, tmp_path, monkeypatch):
    client, found = machines.start("A", "spare", "B", "stranger"), []
    workers, paths = {"A": ["A", "spare"], "B": "B"}, split(*day(), tmp_path)
    calls = counting(monkeypatch, IpmBlock, "factorise_kkt")

    def lose_both():
        found.append(machines.saved())
        machines.stop("A")
        machines.start("B", port=machines.stop("B"))  # it returns on its old address

    border = clear_areas(paths, client=client, workers=workers, progress=at((7, lose_both)))
    assert found == [{"A": {0}, "spare": {0}, "B": {1}}]
    assert in_first_run(calls) == 2 * (border.iterations + 2)
    assert border.collect().verify().passed.all()


@pytest.mark.slow
def test_a_lost_keeper_of_copies_is_replaced_at_no_cost(machines, tmp_path, monkeypatch):
    client, paths = machines.start("A", "B", "spare"), split(*day(), tmp_path)
    workers = {"A": ["A", "spare", "late"], "B": "B"}
    calls = counting(monkeypatch, IpmBlock, "factorise_kkt")
    progress = at(
        (2, lambda: (machines.stop("spare"), machines.start("late"))),
        (6, lambda: machines.stop("A")),
    )
    border = clear_areas(paths, client=client, workers=workers, progress=progress)
    assert in_first_run(calls) <= 2 * (border.iterations + 2)


@pytest.mark.slow
def test_a_run_starts_again_if_the_only_saved_state_is_lost_too(machines):
    progress = at((6, lambda: (machines.stop(0), machines.start(1))))
    result = clear(*day(), client=machines.start(0), progress=progress)
    assert result.total_cost == approx(clear(*day()).total_cost, rel=1e-9)


@pytest.mark.slow
def test_a_letter_that_goes_astray_is_noticed(machines, monkeypatch):
    async def lose_one(*call):
        if next(letters) != 20:
            await notify(*call)

    letters, notify = itertools.count(), comm.notify
    monkeypatch.setattr(comm, "notify", lose_one)
    monkeypatch.setattr(comm, "_AUDIT", 0.3)
    assert clear(*two_buses(), client=machines.start(0, 1)).total_cost == approx(1090)
    assert next(letters) > 20


@pytest.mark.slow
def test_an_area_whose_worker_never_returns_is_named(machines, tmp_path):
    paths, progress = split(*two_buses(), tmp_path), at((3, lambda: machines.stop("W")))
    with pytest.raises(AreaLostError, match=r"No worker for area 'W' came within 0.3 s"):
        clear_areas(paths, client=machines.start("W", "E"), progress=progress, timeout=0.3)


@pytest.mark.slow
def test_a_paused_worker_ends_its_run_and_takes_on_no_other(machines, tmp_path):
    client, paths = machines.start("W", "E"), split(*two_buses(), tmp_path)
    progress = at((3, lambda: machines.pause("W")))
    assert clear_areas(paths, client=client, progress=progress).total_cost == approx(1090)
    assert clear(*two_buses(), client=client).total_cost == approx(1090)
    with pytest.raises(AreaLostError, match="paused for lack of memory"):
        clear_areas(paths, client=client, timeout=0.3)


@pytest.mark.slow
def test_a_number_that_an_area_shares_with_a_worker_is_no_name(machines, tmp_path):
    paths = split(*two_buses(), tmp_path, areas={"west": 1, "east": 2})
    assert clear_areas(paths, client=machines.start(0, 1), timeout=2).total_cost == approx(1090)


@pytest.mark.slow
def test_errors_reach_the_caller_and_leave_nothing_running(machines, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    def slow_database(n, snapshots):
        raise TimeoutError("no answer")

    def fail_once(self, order):
        if failures:
            raise failures.pop()
        return respond(self, order)

    client, (n, scenarios) = machines.start(0, 1), two_buses()
    with pytest.raises(KeyboardInterrupt):
        clear(n, scenarios, client=client, progress=interrupt)
    with pytest.raises(TimeoutError, match="no answer"):
        clear(n, scenarios, method="central", extra_functionality=slow_database, client=client)
    failures, respond = [MemoryError("while the other waits for a letter")], IpmBlock.factorise_kkt
    monkeypatch.setattr(IpmBlock, "factorise_kkt", fail_once)
    with pytest.raises(MemoryError, match="the other waits"):
        clear(n, scenarios, client=client)
    n.loads["p_set"] = 280.0
    with pytest.raises(InfeasibleError, match="30 MW are missing"):
        clear(n, scenarios, client=client)
    assert machines.become_idle()


def test_a_market_must_fit_within_the_workers_limits(machines, monkeypatch):
    monkeypatch.setattr("pypsa_ocd.engine.sizing.ProblemSize.need", lambda *_: 2**40)
    with pytest.raises(InputError, match="too large for memory: on 2 workers"):
        clear(*day(), method="newton", client=machines.start(0, 1))
