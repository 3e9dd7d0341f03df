"""The structured solvers against NumPy's dense ones."""

from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from pypsa_ocd.optim.linalg import merging, panels, planning, schedule, tree
from pypsa_ocd.optim.linalg.kkt import BlockKkt
from pypsa_ocd.optim.linalg.pieces import cut
from pypsa_ocd.optim.linalg.schur_system import SchurSystem
from pypsa_ocd.optim.linalg.structure import SchurStructure, ShardId, ShardStructure, SlotLayout
from pypsa_ocd.optim.programme import Bounds, Entries, Programme, TimeIndex
from pypsa_ocd.runtime import threads
from tests.thread_comm import ThreadComm

seeds = st.integers(0, 999)


@given(seed=seeds, rows=st.integers(1, 90), rest=st.integers(0, 20))
def test_a_panel_gives_the_cholesky_factor(seed, rows, rest):
    root = np.random.default_rng(seed).normal(size=(rows + rest, 2 * (rows + rest)))
    panel = (root @ root.T)[:rows].copy()
    panels.eliminate(panel, np.zeros(rows))
    assert np.triu(panel) == approx(np.linalg.cholesky(root @ root.T).T[:rows])


def test_a_pivot_lost_to_rounding_is_raised_to_its_floor():
    panel = np.ones((2, 2))
    panels.eliminate(panel, np.full(2, 1e-10))
    assert panel.diagonal() == approx([1, 1e-5])


def random_block(rng, length, scenarios, varied):
    """Return equations over periods, with any kind of temporal row, and the coupled columns."""

    def indices(members):
        timed = [(t, m) for t in range(length) for m in range(members)]
        index = np.array([*timed, (-1, members), (-1, members + 1)])
        return index, (index[:, 1] % 2 == 1) & (scenarios > 0)

    (columns, second), (rows, rows_second) = indices(6), indices(4)
    near = rows[:, :1] == columns[:, 0]
    pattern = rng.random(near.shape) < np.where(near, 0.6, 0.08)
    row, column = np.nonzero(pattern & (rows_second[:, None] | ~second))
    fixed = (rng.random(len(columns)) < 0.1) & (columns[:, 1] > 1)
    bound, zero = np.where(fixed, 0.0, np.inf)[:, None], np.zeros((len(rows), 1))
    programme = Programme(
        np.ones(scenarios),
        Bounds(-bound, bound, second),
        0 * fixed[:, None],
        0 * fixed[:, None],
        Bounds(zero, zero, rows_second),
        Entries(row, column, rng.normal(size=(len(row), max(scenarios, 1) if varied else 1))),
        TimeIndex(columns, rows, length),
    )
    owners = np.zeros(rng.choice([length, -(-length // 3)]), int)  # pieces of 1 period, or up to 3
    return cut(programme, owners), 6 * np.arange(length)[:, None] + np.arange(1 + (scenarios > 0))


@pytest.mark.one_quick_case
@pytest.mark.parametrize(
    "calls", [(0, np.inf), (np.inf, 0), (3e3, 0)], ids=["dense", "low rank", "mixed"]
)
@given(seed=seeds, length=st.integers(1, 10), scenarios=st.integers(0, 5), ranks=st.integers(1, 3))
def test_pieces_and_fronts_solve_the_kkt_system_of_all_blocks(
    calls, seed, length, scenarios, ranks
):
    rng, size = np.random.default_rng(seed), length * (scenarios + 1)
    kkts, complements, reduced, wanted = {}, {}, {}, {}
    schur, schur_rhs = np.eye(size), np.ones(size)
    for name in "abc":
        pieces, coupled = random_block(rng, length, scenarios, name == "a")
        flat, at = pieces.programme.flat(), pieces.programme.columns.positions(scenarios)
        a = flat.matrix.toarray() * (flat.lower != flat.upper)
        diagonal, rhs = rng.uniform(1, 2, (2, sum(a.shape)))
        rhs[: a.shape[1]] *= flat.lower != flat.upper
        k = np.block(
            [[np.diag(diagonal[: a.shape[1]]), a.T], [a, -np.diag(diagonal[a.shape[1] :])]]
        )
        b = np.eye(len(k))[np.c_[at[coupled[:, 0], :1], at[coupled[:, -1], :scenarios]].T.ravel()]
        schur += b @ np.linalg.solve(k, b.T)
        schur_rhs += b @ np.linalg.solve(k, rhs)
        wanted[name] = k, rhs, b
        kkts[name] = BlockKkt(pieces, coupled.T)
        complements[name] = kkts[name].factorise(np.r_[diagonal, 0], np.r_[1e-9 * diagonal, 1])
        reduced[name] = kkts[name].reduce(np.r_[rhs, 0])

    keys = np.arange(length), np.arange(length * (scenarios > 0))
    shards = {
        ShardId(i % ranks, a): ShardStructure(kkts[a].layout, keys) for i, a in enumerate(kkts)
    }
    structure, boxes, steps = SchurStructure(shards), defaultdict(SimpleQueue), {}

    def work(rank):
        names = [shard.block for shard in shards if shard.owner == rank]
        with threads.all_cores():
            system = SchurSystem(structure, plan, ThreadComm(rank, ranks, boxes))
            shared, x = system.shared[ShardId(0, "a")], np.zeros(system.size)
            x[shared] = 1 / ranks
            system.factorise({name: complements[name] for name in names}, x)
            steps.update(system.solve(x, {name: reduced[name] for name in names}))
        return np.r_[x[shared[:length]], x[shared[length:]].reshape(length, -1).T.ravel()]

    with pytest.MonkeyPatch.context() as patch, ThreadPoolExecutor(ranks) as pool:
        patch.setattr(tree, "_DENSE_CALLS", min(calls[0], 1e12))
        patch.setattr(tree, "_LOW_RANK_CALLS", min(calls[1], 1e12))
        patch.setattr(planning, "_ROUTE", 0)
        if seed % 2:
            patch.setattr(planning, "orderings", lambda groups, *_: [merging._dissected(groups)])
        patch.setattr(schedule, "_WORTH_THREADS", 0)
        plan = structure.plan()
        for dual_step in pool.map(work, range(ranks)):
            assert dual_step == approx(np.linalg.solve(schur, schur_rhs))
    assert all(front.owner in {child.owner for child in front.children} for front in plan.fronts)
    for name, (k, rhs, b) in wanted.items():
        found = np.zeros(len(k) + 1)
        kkts[name].expand(steps[name], found)
        assert found[:-1] == approx(np.linalg.solve(k, rhs - b.T @ dual_step.ravel()), abs=1e-9)


def chain(length, scenarios, capacities=0):
    """Plan for two blocks, each with ten coupling rows and a storage balance per period."""
    time = np.arange(length)[:, None]
    temporal = 10 * length + (time + np.arange(2)) % length
    slots = np.c_[10 * time + np.arange(10), temporal]
    first = np.c_[slots, 0 * time + 11 * length + np.arange(capacities)]
    counts = (10 * length,) * 2, (length + capacities, length)
    layout = SlotLayout(*counts, first, slots, 20, scenarios, capacities)
    shard = ShardStructure(layout, (np.arange(10 * length),) * 2)
    return SchurStructure({ShardId(0, name): shard for name in "ab"}).plan()


def test_the_work_grows_linearly_with_the_periods_and_with_many_scenarios():
    assert chain(96, 10).work / chain(48, 10).work == approx(2, rel=0.1)
    assert chain(4, 4000).work / chain(4, 2000).work == approx(2, rel=0.1)
    assert all(front.dense for front in chain(24, 3).fronts)
    assert not any(front.dense for front in chain(4, 2000).fronts)


def test_capacities_leave_the_fronts_of_many_scenarios_in_low_rank_form():
    *below, root = chain(4, 2000, capacities=5).fronts
    assert root.dense
    assert root.eliminated == (10, 0)
    assert not any(front.dense for front in below)
