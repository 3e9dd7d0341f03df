"""Verifies security by a power flow of the grid without each branch, not by sensitivities."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pypsa_ocd.data.bids import controllable_links
from pypsa_ocd.data.components import PASSIVE, Asset
from pypsa_ocd.data.physics import BRANCH_INDEX, flow_laws, voltage_limits
from pypsa_ocd.extensions.security.outages import named_outages, security_of, share_lost
from pypsa_ocd.extensions.security.tables import security_tables
from pypsa_ocd.model.model import Stage
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.verification.hourly import power_range
from pypsa_ocd.results.verification.violations import Violation, Violations, mismatch_allowed

_LEAST_IMPEDANCE = 1e-9  # of the median one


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
        laws, links = flow_laws(n), n.links.loc[controllable_links(n), ["bus0", "bus1"]]
        self.branches = branches = pd.concat([laws, pd.concat({"Link": links}, names=BRANCH_INDEX)])
        self.ends = np.array([self.buses.get_indexer(branches[end]) for end in ("bus0", "bus1")])
        self.has_law = branches.impedance.notna().to_numpy()
        sizes = laws.impedance.abs().replace(0, np.nan)
        self.median_x = sizes.median() if laws.impedance.any() else 1.0
        x = branches.impedance.replace(0, _LEAST_IMPEDANCE * self.median_x)
        self.x = x.fillna(np.inf).to_numpy()
        self.share_lost = share_lost(view.case, branches.index)
        each = np.tile(np.arange(len(branches)), 2)
        entries = np.repeat([1.0, -1.0], len(branches)), (each, self.ends.ravel())
        self.incidence = sparse.csr_array(entries, (len(branches), len(self.buses)))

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
        self.voltage = voltage_limits(n).astype(float)
        self.moves = self._by_outage(tables.actions, "element", "move")
        self.paid = self._by_outage(tables.binding.query("overload > 0"), "branch", "overload")

    def outages(self) -> Iterator[int]:
        if (named := named_outages(self.security)) is not None:
            yield from np.flatnonzero(self.branches.index.isin(named)).tolist()
            return
        n, every = self.view.n, np.arange(len(self.branches))
        ahead = StageView(self.view.solved, Stage.DAY_AHEAD)
        least, most = ahead.given("Link", "p_min_pu"), ahead.given("Link", "p_max_pu")
        two_way = (least < 0).any() & (most > 0).any()
        can_go = self.branches.index.isin([("Link", name) for name in n.links.index[two_way]])
        for lost in every[self.has_law | (can_go & self.security.corrective)]:
            stays = self._in_service(lost) > 0
            island = self._islands(stays & (self.has_law | ~self.has_law[lost]))
            if island[self.ends[0, lost]] == island[self.ends[1, lost]]:
                yield lost

    def excesses(self, lost: int) -> Iterator[tuple[str, np.ndarray]]:
        """Yield the worst element for each kind of limit, and the violation in MW by state."""
        key, in_service = self.branches.index[lost], self._in_service(lost)
        stays = in_service > 0
        moved, moves = self.moves.get(key, (np.zeros(0, int), self.flow[:0]))
        is_shift, island = self.has_law[moved], self._islands(stays & self.has_law)
        # The outage and each action change one branch's flow, which acts as injections at its ends.
        sources = np.r_[lost, moved]
        mw_per_move = np.where(is_shift, -np.radians(1 / self.x[moved]), 1)
        direct = np.r_[-self.share_lost[lost] * self.flow[[lost]], moves * mw_per_move[:, None]]
        injections = -self.incidence[sources].T.toarray()
        susceptance = in_service / self.x
        change = self._solve(susceptance, island, injections)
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
        has_limit = np.isfinite(self.max_angle) & stays & (self.branches.impedance != 0)
        if len(limited := np.flatnonzero(has_limit)):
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
        limited = np.isfinite(self.voltage).any(axis=1).to_numpy()
        for label in np.unique(island[limited]):
            at = np.flatnonzero(limited & (island == label))
            voltage = self.potential[at] + change[at] @ direct
            lower, upper = self.voltage.iloc[at].to_numpy().T[..., None]
            spread = (voltage - upper).max(axis=0) + (lower - voltage).max(axis=0)
            resistances = self.x[self.has_law & np.isin(self.ends[0], at)]
            per_mw = resistances.max() if len(resistances) else self.median_x
            yield f"voltage around {self.buses[at[0]]}", spread / per_mw

    def _solve(self, susceptance: np.ndarray, island: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        free = np.setdiff1d(np.arange(len(island)), np.unique(island, return_index=True)[1])
        change, inner = np.zeros(rhs.shape), self.incidence[:, free]
        if len(free):
            matrix = sparse.csc_array(inner.T @ sparse.diags_array(susceptance) @ inner)
            change[free] = splu(matrix, "MMD_AT_PLUS_A", 0.1).solve(rhs[free])
        return change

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
