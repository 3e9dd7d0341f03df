"""Verifies security by a power flow of the grid without each branch, not by sensitivities."""

from collections.abc import Callable, Iterator

import networkx as nx
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pypsa_ocd.data.bids import grid_branches
from pypsa_ocd.data.components import PASSIVE, Asset
from pypsa_ocd.data.physics import voltage_limits
from pypsa_ocd.extensions.security.outages import named_outages, security_of, share_lost
from pypsa_ocd.extensions.security.tables import security_tables
from pypsa_ocd.model.model import Stage
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.verification.hourly import power_range
from pypsa_ocd.results.verification.violations import Violation, Violations, mismatch_allowed

_LEAST_IMPEDANCE = 1e-9  # of the median one
_IMBALANCE = 1e-9  # MW at a bus, per MW that a power flow transfers


def check_outages(view: StageView) -> Violations:
    """Check all limits after every outage, with the moves and overloads that the result states."""
    grid, worst = _PostOutageFlow(view), {}
    for lost in grid.outages():
        what, excess = max(grid.excesses(lost), key=lambda found: found[1].max())
        worst["{} {}: {}".format(*grid.branches.index[lost], what)] = excess
    # The mismatches that `ocd` leaves on the ties, and on each shared margin, add up.
    explained = mismatch_allowed(view.solved) * (len(view.solved.ties) + len(view.case.areas))
    yield Violation("Outage", pd.DataFrame(worst, view.index), explained)


class _PostOutageFlow:
    """Has the branches with a flow law, then the controllable Links. Arrays end in a state axis."""

    def __init__(self, view: StageView) -> None:
        n, tables, security = view.n, security_tables(view.solved), security_of(view.case.options)
        assert tables is not None
        self.view, self.security, self.buses = view, security, n.buses.index
        self.branches = branches = grid_branches(n)
        self.ends = np.array([self.buses.get_indexer(branches[end]) for end in ("bus0", "bus1")])
        self.has_law = branches.impedance.notna().to_numpy()
        sizes = branches.impedance.abs().replace(0, np.nan)
        self.median_x = sizes.median() if sizes.notna().any() else 1.0
        x = branches.impedance.replace(0, _LEAST_IMPEDANCE * self.median_x)
        self.x = x.fillna(np.inf).to_numpy()
        self.share_lost = share_lost(view.case, branches.index)
        each = np.tile(np.arange(len(branches)), 2)
        entries = np.repeat([1.0, -1.0], len(branches)), (each, self.ends.ravel())
        self.incidence = sparse.csr_array(entries, (len(branches), len(self.buses)))

        self.splits = self._bridges(self.has_law)
        self.island = self._islands(self.has_law)
        self._solve_intact = self._factorised(1 / self.x, self.island)

        ranges = {c: view.given(c, "s_max_pu") * view.capacity(c) for c in PASSIVE}
        least, most = power_range(view, "Link")
        factor = np.where(self.has_law, security.overload, 1.0)[:, None]
        self.flow = self._by_branch({c: view.power(c) for c in (*PASSIVE, "Link")})
        self.most = factor * self._by_branch(ranges | {"Link": most})
        self.least = factor * self._by_branch({c: -t for c, t in ranges.items()} | {"Link": least})
        self.potential = view.tables.potentials[self.buses].to_numpy().T
        of_lines = n.lines.v_ang_max[n.lines.carrier == "AC"]
        degrees = pd.concat({"Line": of_lines, "Transformer": n.transformers.v_ang_max})
        self.max_angle = np.radians(degrees.reindex(branches.index).fillna(np.inf).to_numpy(float))
        self.max_angle[branches.impedance == 0] = np.inf
        self.voltage = voltage_limits(n).to_numpy(float)
        self.moves = self._by_outage(tables.actions, "element", "move")
        self.paid = self._by_outage(tables.binding.query("overload > 0"), "branch", "overload")

    def outages(self) -> Iterator[int]:
        if (named := named_outages(self.security)) is not None:
            yield from np.flatnonzero(self.branches.index.isin(named)).tolist()
            return
        n, ahead = self.view.n, StageView(self.view.solved, Stage.DAY_AHEAD)
        least, most = ahead.given("Link", "p_min_pu"), ahead.given("Link", "p_max_pu")
        two_way = (least < 0).any() & (most > 0).any()
        can_go = self.branches.index.isin([("Link", name) for name in n.links.index[two_way]])
        can_go &= self.security.corrective & ~self._bridges(np.ones_like(self.has_law))
        yield from np.flatnonzero(np.where(self.has_law, ~self.splits, can_go)).tolist()

    def excesses(self, lost: int) -> Iterator[tuple[str, np.ndarray]]:
        """Yield the worst element for each kind of limit, and the violation in MW by state."""
        key, in_service = self.branches.index[lost], self._in_service(lost)
        stays = in_service > 0
        moved, moves = self.moves.get(key, (np.zeros(0, int), self.flow[:0]))
        is_shift = self.has_law[moved]
        island = self._islands(stays & self.has_law) if self.splits[lost] else self.island
        # The outage and each action change one branch's flow, which acts as injections at its ends.
        sources = np.r_[lost, moved]
        mw_per_move = np.where(is_shift, -np.radians(1 / self.x[moved]), 1)
        direct = np.r_[-self.share_lost[lost] * self.flow[[lost]], moves * mw_per_move[:, None]]
        injections = -self.incidence[sources].T.toarray()
        susceptance = in_service / self.x
        change = self._solve(lost, susceptance, island, injections)
        drop = self.incidence @ change
        flow = self.flow + (susceptance[:, None] * drop) @ direct
        flow[sources] += direct
        paid_on, paid = self.paid.get(key, (np.zeros(0, int), 0.0))
        kept = np.where(stays, in_service, 1.0)[:, None]  # as 0 times an infinite rating is NaN
        beyond = np.maximum(flow - kept * self.most, kept * self.least - flow)
        beyond[paid_on] -= paid
        yield self._worst("flow of", beyond, np.flatnonzero(stays))
        unbalanced = np.zeros((island.max() + 1, len(sources)))
        np.add.at(unbalanced, island, injections)
        yield "balance", np.abs(unbalanced @ direct).max(axis=0)
        if len(limited := np.flatnonzero(np.isfinite(self.max_angle) & stays)):
            angle = np.abs(self.incidence @ self.potential + drop @ direct)
            angle[limited] -= self.max_angle[limited, None]
            angle[limited] /= abs(self.x[limited, None])
            yield self._worst("angle of", angle, limited)
        yield from self._voltages(change, direct, island)
        for branch, move in zip(moved[is_shift], moves[is_shift], strict=True):
            name = self.branches.index[branch][1]
            shift = self.view.tables.details["Transformer-phase_shift"][name].to_numpy() + move
            least = self.view.given("Transformer", "phase_shift_min")[name].to_numpy()
            most = self.view.given("Transformer", "phase_shift_max")[name].to_numpy()
            degrees = np.maximum(shift - most, least - shift)
            yield f"shift of {name}", np.radians(degrees) / abs(self.x[branch])

    def _in_service(self, lost: int) -> np.ndarray:
        """Return the share of each branch that is left after an outage."""
        return 1 - self.share_lost * (np.arange(len(self.branches)) == lost)

    def _voltages(
        self, change: np.ndarray, direct: np.ndarray, island: np.ndarray
    ) -> Iterator[tuple[str, np.ndarray]]:
        """Check each DC grid's voltage spread only, since its level may shift after an outage."""
        limited = np.isfinite(self.voltage).any(axis=1)
        for label in np.unique(island[limited]):
            at = np.flatnonzero(limited & (island == label))
            voltage = self.potential[at] + change[at] @ direct
            lower, upper = self.voltage[at].T[..., None]
            spread = (voltage - upper).max(axis=0) + (lower - voltage).max(axis=0)
            resistances = self.x[self.has_law & np.isin(self.ends[0], at)]
            per_mw = resistances.max() if len(resistances) else self.median_x
            yield f"voltage around {self.buses[at[0]]}", spread / per_mw

    def _solve(
        self, lost: int, susceptance: np.ndarray, island: np.ndarray, rhs: np.ndarray
    ) -> np.ndarray:
        """Return the potentials for some injections, of which the first is over the lost branch.

        Updating the intact grid's solution (Sherman and Morrison) is quick. It stands only if it
        balances each bus of the grid without the branch.
        """
        if not self.splits[lost]:
            change, removed = self._solve_intact(rhs), 1 / self.x[lost] - susceptance[lost]
            drop = removed * (change[self.ends[0, lost]] - change[self.ends[1, lost]])
            with np.errstate(all="ignore"):
                change -= np.outer(change[:, 0], drop / (1 + drop[0]))
            imbalance = self.incidence.T @ (susceptance[:, None] * (self.incidence @ change)) - rhs
            imbalance[np.unique(island, return_index=True)[1]] = 0.0
            if np.abs(imbalance).max() <= _IMBALANCE:
                return change
        return self._factorised(susceptance, island)(rhs)

    def _factorised(
        self, susceptance: np.ndarray, island: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Return the power flow of a grid. Each island's first bus takes up its imbalance."""
        free = np.setdiff1d(np.arange(len(island)), np.unique(island, return_index=True)[1])
        inner = self.incidence[:, free]
        matrix = sparse.csc_array(inner.T @ sparse.diags_array(susceptance) @ inner)
        factors = splu(matrix, "MMD_AT_PLUS_A", 0.1) if len(free) else None

        def solve(rhs: np.ndarray) -> np.ndarray:
            change = np.zeros(rhs.shape)
            if factors:
                change[free] = factors.solve(rhs[free])
            return change

        return solve

    def _bridges(self, present: np.ndarray) -> np.ndarray:
        """Mark the branches whose outage parts their ends, in the grid of those `present`."""
        graph = nx.MultiGraph(self.ends.T[present].tolist())
        bridges = set(map(frozenset, nx.bridges(graph)))
        is_bridge = np.array([frozenset(ends) in bridges for ends in self.ends.T.tolist()], bool)
        return is_bridge & present & (self.share_lost == 1)

    def _islands(self, present: np.ndarray) -> np.ndarray:
        edges = np.ones(present.sum()), tuple(self.ends[:, present])
        return connected_components(sparse.csr_array(edges, (len(self.buses),) * 2), False)[1]

    def _worst(self, what: str, excess: np.ndarray, among: np.ndarray) -> tuple[str, np.ndarray]:
        if not len(among):
            return what, 0 * excess[0]
        branch = among[excess[among].max(axis=1).argmax()]
        return "{} {} {}".format(what, *self.branches.index[branch]), excess[among].max(axis=0)

    def _by_branch(self, tables: dict[str, pd.DataFrame]) -> np.ndarray:
        return pd.concat(tables, axis=1)[self.branches.index].fillna(0.0).to_numpy(float).T

    def _by_outage(
        self, table: pd.DataFrame, role: str, column: str
    ) -> dict[Asset, tuple[np.ndarray, np.ndarray]]:
        """Return, for each outage, the branches that a table names and their values by state."""
        view, found = self.view, {}
        scenarios = view.case.uncertainty.probabilities.index.map(str)
        stages = scenarios if view.is_real_time else pd.Index([Stage.DAY_AHEAD.value])
        stage = stages.get_indexer(table.stage)
        state = stage * len(view.n.snapshots) + view.n.snapshots.get_indexer(table.snapshot)
        named = pd.MultiIndex.from_frame(table[[f"{role}_component", role]])
        table = table.assign(state=state, at=self.branches.index.get_indexer(named))
        for outage, rows in table[stage >= 0].groupby(["outage_component", "outage"]):
            branches, position = np.unique_inverse(rows["at"].to_numpy())
            values = np.zeros((len(branches), len(view.index)))
            np.add.at(values, (position, rows.state), rows[column])
            found[outage] = branches, values
        return found
