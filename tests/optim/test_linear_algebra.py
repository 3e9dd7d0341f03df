"""The structured solvers against NumPy's dense ones."""

from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from pypsa_ocd.optim.linalg import panels, planning, schedule, tree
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


def test_a_pivot_lost_to_rounding_is_put_back():
    panel = np.ones((2, 2))
    panels.eliminate(panel, np.full(2, 1e-10))
    assert panel.diagonal() == approx([1, 1e-5])


def random_area(rng, length, scenarios, pair):
    """Return equations over snapshots, with any kind of row between them, and a border."""

    def places(members):
        timed = [(t, m) for t in range(length) for m in range(members)]
        place = np.array([*timed, (-1, members), (-1, members + 1)])
        return place, (place[:, 1] % 2 == 1) & (scenarios > 0)

    (columns, later), (rows, rows_later) = places(6), places(4)
    near = rows[:, :1] == columns[:, 0]
    pattern = rng.random(near.shape) < np.where(near, 0.6, 0.08)
    row, column = np.nonzero(pattern & (rows_later[:, None] | ~later))
    fixed = (rng.random(len(columns)) < 0.1) & (columns[:, 1] > 1)
    bound, zero = np.where(fixed, 0.0, np.inf)[:, None], np.zeros((len(rows), 1))
    programme = Programme(
        np.ones(scenarios),
        Bounds(-bound, bound, later),
        0 * fixed[:, None],
        0 * fixed[:, None],
        Bounds(zero, zero, rows_later),
        Entries(row, column, rng.normal(size=(len(row), max(scenarios, 1) if pair else 1))),
        TimeIndex(columns, rows, length),
    )
    return cut(programme), 6 * np.arange(length)[:, None] + np.arange(1 + (scenarios > 0))


@pytest.mark.parametrize(
    "calls", [(0, np.inf), (np.inf, 0), (3e3, 0)], ids=["dense", "low rank", "mixed"]
)
@given(seed=seeds, length=st.integers(1, 10), scenarios=st.integers(0, 5), places=st.integers(1, 3))
def test_pieces_and_fronts_solve_the_newton_system_of_all_areas(
    calls, seed, length, scenarios, places
):
    rng, size = np.random.default_rng(seed), length * (scenarios + 1)
    kkts, responses, drifts, wanted = {}, {}, {}, {}
    total, pull = np.eye(size), np.ones(size)
    for area in "abc":
        pieces, border = random_area(rng, length, scenarios, area == "a")
        flat, at = pieces.programme.flat(), pieces.programme.columns.positions(scenarios)
        a = flat.matrix.toarray() * (flat.lower != flat.upper)
        diagonal, rhs = rng.uniform(1, 2, (2, sum(a.shape)))
        rhs[: a.shape[1]] *= flat.lower != flat.upper
        k = np.block(
            [[np.diag(diagonal[: a.shape[1]]), a.T], [a, -np.diag(diagonal[a.shape[1] :])]]
        )
        b = np.eye(len(k))[np.c_[at[border[:, 0], :1], at[border[:, -1], :scenarios]].T.ravel()]
        total += b @ np.linalg.solve(k, b.T)
        pull += b @ np.linalg.solve(k, rhs)
        wanted[area] = k, rhs, b
        kkts[area] = BlockKkt(pieces, border.T)
        responses[area] = kkts[area].factorise(np.r_[diagonal, 0], np.r_[1e-9 * diagonal, 1])
        drifts[area] = kkts[area].reduce(np.r_[rhs, 0])

    keys = np.arange(length), np.arange(length * (scenarios > 0))
    parties = {
        ShardId(i % places, a): ShardStructure(kkts[a].layout, keys) for i, a in enumerate(kkts)
    }
    shape, boxes, steps = SchurStructure(parties), defaultdict(SimpleQueue), {}

    def work(place):
        own = [party.area for party in parties if party.place == place]
        with threads.all_cores():
            system = SchurSystem(shape, plan, ThreadComm(place, places, boxes))
            shared, x = system.shared[ShardId(0, "a")], np.zeros(system.size)
            x[shared] = 1 / places
            system.factorise({area: responses[area] for area in own}, x)
            steps.update(system.solve(x, {area: drifts[area] for area in own}))
        return np.r_[x[shared[:length]], x[shared[length:]].reshape(length, -1).T.ravel()]

    with pytest.MonkeyPatch.context() as patch, ThreadPoolExecutor(places) as pool:
        patch.setattr(tree, "_DENSE_CALLS", min(calls[0], 1e12))
        patch.setattr(tree, "_LOW_RANK_CALLS", min(calls[1], 1e12))
        patch.setattr(planning, "_ROUTE", 0)
        patch.setattr(schedule, "_WORTH_THREADS", 0)
        plan = shape.plan()
        for prices in pool.map(work, range(places)):
            assert prices == approx(np.linalg.solve(total, pull))
    assert all(front.place in {own.place for own in front.children} for front in plan.fronts)
    for area, (k, rhs, b) in wanted.items():
        found = np.zeros(len(k) + 1)
        kkts[area].expand(steps[area], found)
        assert found[:-1] == approx(np.linalg.solve(k, rhs - b.T @ prices.ravel()), abs=1e-9)


def chain(length, scenarios):
    """Plan for two areas with ten quantities in each snapshot, and a battery each."""
    time = np.arange(length)[:, None]
    links = 10 * length + (time + np.arange(2)) % length
    slots = np.c_[10 * time + np.arange(10), links]
    layout = SlotLayout((10 * length,) * 2, (length, length), slots, slots, 20, scenarios)
    footprint = ShardStructure(layout, (np.arange(10 * length),) * 2)
    return SchurStructure({ShardId(0, area): footprint for area in "ab"}).plan()


def test_the_work_grows_linearly_with_the_snapshots_and_with_many_scenarios():
    assert chain(96, 10).work / chain(48, 10).work == approx(2, rel=0.1)
    assert chain(4, 4000).work / chain(4, 2000).work == approx(2, rel=0.1)
    assert all(front.dense for front in chain(24, 3).fronts)
    assert not any(front.dense for front in chain(4, 2000).fronts)
