"""The check of security: each outage is taken out of the grid, and the flows are solved anew."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pypsa_ocd.data.bids import controllable_links
from pypsa_ocd.data.components import PASSIVE, Asset
from pypsa_ocd.data.physics import BRANCH_INDEX, flow_laws, voltage_limits
from pypsa_ocd.extensions.security.settings import named_outages, security_of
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
    # What `ocd` leaves on the ties, and on each margin that is passed on, adds up.
    explained = mismatch_allowed(view.solved) * (len(view.solved.ties) + len(view.case.areas))
    yield Violation("Outage", pd.DataFrame(worst, view.index), explained)


class _PostOutageFlow:
    """The branches with a flow law, and then the controllable Links. Arrays are by state last."""

    def __init__(self, view: StageView) -> None:
        n, tables, security = view.n, security_tables(view.solved), security_of(view.case.options)
        assert tables is not None
        self.view, self.security, self.buses = view, security, n.buses.index
        laws, links = flow_laws(n), n.links.loc[controllable_links(n), ["bus0", "bus1"]]
        self.branches = branches = pd.concat([laws, pd.concat({"Link": links}, names=BRANCH_INDEX)])
        self.ends = np.array([self.buses.get_indexer(branches[end]) for end in ("bus0", "bus1")])
        self.has_law = branches.impedance.notna().to_numpy()
        self.typical = (
            laws.impedance.abs().replace(0, np.nan).median() if laws.impedance.any() else 1.0
        )
        self.x = (
            branches.impedance.replace(0, _LEAST_IMPEDANCE * self.typical).fillna(np.inf).to_numpy()
        )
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
        angles = {
            "Line": n.lines.v_ang_max[n.lines.carrier == "AC"],
            "Transformer": n.transformers.v_ang_max,
        }
        self.angle = np.radians(
            pd.concat(angles).reindex(branches.index).fillna(np.inf).to_numpy(float)
        )
        self.voltage = voltage_limits(n).astype(float)
        self.moves = self._by_outage(tables.actions, "element", "move")
        self.paid = self._by_outage(tables.binding.query("overload > 0"), "branch", "overload")

    def outages(self) -> Iterator[int]:
        if (named := named_outages(self.security)) is not None:
            yield from np.flatnonzero(self.branches.index.isin(named)).tolist()
            return
        n, every = self.view.n, np.arange(len(self.branches))
        ahead = StageView(self.view.solved, Stage.DAY_AHEAD)
        two_way = (ahead.given("Link", "p_min_pu") < 0).any() & (
            ahead.given("Link", "p_max_pu") > 0
        ).any()
        can_go = self.branches.index.isin([("Link", name) for name in n.links.index[two_way]])
        for lost in every[self.has_law | (can_go & self.security.corrective)]:
            island = self._islands((every != lost) & (self.has_law | ~self.has_law[lost]))
            if island[self.ends[0, lost]] == island[self.ends[1, lost]]:
                yield lost

    def excesses(self, lost: int) -> Iterator[tuple[str, np.ndarray]]:
        """Yield the worst place of each kind of limit, and its MW beyond that limit by state."""
        key, stays = self.branches.index[lost], np.arange(len(self.branches)) != lost
        moved, moves = self.moves.get(key, (np.zeros(0, int), self.flow[:0]))
        is_shift, island = self.has_law[moved], self._islands(stays & self.has_law)
        # What a source adds to its own branch's flow is missing at that branch's ends.
        sources = np.r_[lost, moved]
        direct = np.r_[
            -self.flow[[lost]],
            moves * np.where(is_shift, -np.radians(1 / self.x[moved]), 1)[:, None],
        ]
        fed = -self.incidence[sources].T.toarray()
        susceptance = stays / self.x
        change = self._potentials(susceptance, island, fed)
        drop = self.incidence @ change
        flow = self.flow + (susceptance[:, None] * drop) @ direct
        flow[sources] += direct
        paid_on, paid = self.paid.get(key, (np.zeros(0, int), 0.0))
        beyond = np.maximum(flow - self.most, self.least - flow)
        beyond[paid_on] -= paid
        yield self._worst("flow of", beyond, np.flatnonzero(stays))
        unbalanced = np.zeros((island.max() + 1, len(sources)))
        np.add.at(unbalanced, island, fed)
        yield "balance", np.abs(unbalanced @ direct).max(axis=0)
        limited = np.flatnonzero(np.isfinite(self.angle) & stays & (self.branches.impedance != 0))
        if len(limited):
            angle = np.abs(self.incidence @ self.potential + drop @ direct)
            angle[limited] = (angle[limited] - self.angle[limited, None]) / abs(
                self.x[limited, None]
            )
            yield self._worst("angle of", angle, limited)
        yield from self._voltages(change, direct, island)
        for branch, move in zip(moved[is_shift], moves[is_shift], strict=True):
            name = self.branches.index[branch][1]
            shift = self.view.tables.details["Transformer-phase_shift"][name].to_numpy() + move
            least, most = (
                self.view.given("Transformer", f"phase_shift_{end}")[name].to_numpy()
                for end in ("min", "max")
            )
            yield (
                f"shift of {name}",
                np.radians(np.maximum(shift - most, least - shift)) / abs(self.x[branch]),
            )

    def _voltages(
        self, change: np.ndarray, direct: np.ndarray, island: np.ndarray
    ) -> Iterator[tuple[str, np.ndarray]]:
        """Each DC grid may take another level, so only its spread can be too wide."""
        limited = np.isfinite(self.voltage).any(axis=1).to_numpy()
        for own in np.unique(island[limited]):
            at = np.flatnonzero(limited & (island == own))
            voltage = self.potential[at] + change[at] @ direct
            lower, upper = self.voltage.iloc[at].to_numpy().T[..., None]
            spread = (voltage - upper).max(axis=0) + (lower - voltage).max(axis=0)
            resistances = self.x[self.has_law & np.isin(self.ends[0], at)]
            per_mw = resistances.max() if len(resistances) else self.typical
            yield f"voltage around {self.buses[at[0]]}", spread / per_mw

    def _potentials(
        self, susceptance: np.ndarray, island: np.ndarray, fed: np.ndarray
    ) -> np.ndarray:
        free = np.setdiff1d(np.arange(len(island)), np.unique(island, return_index=True)[1])
        change, inner = np.zeros(fed.shape), self.incidence[:, free]
        if len(free):
            matrix = sparse.csc_array(inner.T @ sparse.diags_array(susceptance) @ inner)
            change[free] = splu(matrix, "MMD_AT_PLUS_A", 0.1).solve(fed[free])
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
        stage = (scenarios if view.is_real_time else pd.Index([Stage.DAY_AHEAD.value])).get_indexer(
            table.stage
        )
        named = pd.MultiIndex.from_frame(table[[f"{role}_component", role]])
        table = table.assign(
            state=stage * len(view.n.snapshots) + view.n.snapshots.get_indexer(table.snapshot),
            at=self.branches.index.get_indexer(named),
        )
        for outage, rows in table[stage >= 0].groupby(["outage_component", "outage"]):
            branches, position = np.unique_inverse(rows["at"].to_numpy())
            values = np.zeros((len(branches), len(view.index)))
            np.add.at(values, (position, rows.state), rows[column])
            found[outage] = branches, values
        return found
