"""A zonal auction within a flow-based domain. Pairs with an outage are added once violated."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pypsa_ocd.data.case import Case
from pypsa_ocd.data.components import series
from pypsa_ocd.data.physics import nominal_potential
from pypsa_ocd.designs.auction import ClearedAuction, merge_balances, sold_on_grid, zonal_case
from pypsa_ocd.designs.domain import INTACT, Constraints, Domain
from pypsa_ocd.designs.ptdf import FLOW, LEVEL, LINK, POSITION, SHIFT, GridSensitivities, Response
from pypsa_ocd.designs.sequential import FlowBased
from pypsa_ocd.designs.steps import ClearCase, Step, StepValues, as_step, naming, with_curtailment
from pypsa_ocd.designs.tables import unit_injections
from pypsa_ocd.designs.zones import ZonalGrid
from pypsa_ocd.errors import InfeasibleError
from pypsa_ocd.extensions.horizon.extension import HorizonExtension
from pypsa_ocd.model.model import MarketModel, Stage
from pypsa_ocd.optim.scales import typical
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.tables import ResultData

TIE_BREAKER = "Action"  # the component of costs that are no part of the auction's
_STAGE = Stage.DAY_AHEAD
_VARIABLE, _LIMIT, _UP, _DOWN = "Zone-variable", "Domain-limit", "Action-up", "Action-down"
_NEGLIGIBLE = 1e-10  # a smaller PTDF is rounding
_TOLERANCE = 1e-7  # of a typical injection, by which a pair may exceed its margin
_MOVE_CHARGE = 1e-6  # of a typical price, per MW of corrective action; it only breaks ties


@dataclass(frozen=True, eq=False)
class FlowBasedAuction(Step):
    """Holds the `constraints`, with corrective actions after the `enforced` outages."""

    domain: Domain = field(compare=False)
    constraints: Constraints = field(compare=False)
    enforced: np.ndarray = field(compare=False)
    price: float = field(compare=False)

    def dual_families(self) -> set[str]:
        return {_LIMIT}

    def formulate(self, model: MarketModel) -> None:
        grid, at = self.domain.sensitivities, self.positions(model)
        variables = self._define_variables(model, at)
        self._define_positions(model, at, variables)
        self._define_rows(model, "Zone-grid_balance", grid.balances, variables, 0.0, 0.0)
        self._define_dc_links(model, variables)
        limits = self.constraints.least[at], self.constraints.most[at]
        rows = self._define_rows(model, _LIMIT, self.constraints.values, variables, *limits)
        model.priced.add(_LIMIT)
        if len(self.enforced):
            self._define_actions(model, at, variables, rows)
            self._define_overloads(model, rows)

    def moves(self, values: StepValues) -> dict[int, np.ndarray]:
        """Return the change of each variable after each enforced outage, by snapshot."""
        count = len(self.domain.sensitivities.variables)
        names = pd.RangeIndex(len(self.enforced) * count)
        change = values.of(_UP, names) - values.of(_DOWN, names)
        change = change.reshape(len(self.snapshots), -1, count)
        return dict(zip(self.enforced.tolist(), change.swapaxes(0, 1), strict=True))

    def _define_variables(self, model: MarketModel, at: np.ndarray) -> np.ndarray:
        """Return the labels of the domain's variables. Links have theirs already."""
        table = self.domain.sensitivities.variables
        least, most = (side[at] for side in _variable_limits(self.domain.sensitivities))
        is_link = (table.kind == LINK).to_numpy()
        labels = model.add_variables(
            _STAGE, _VARIABLE, table.index, least, most, where=~is_link
        ).copy()
        labels[:, is_link] = model.variables[_STAGE, "Link-p"][table["name"][is_link]]
        return labels

    def _define_positions(self, model: MarketModel, at: np.ndarray, variables: np.ndarray) -> None:
        """Σ a zone's units = its positions + what its DC buses inject in the base case."""
        grid = self.domain.sensitivities
        zones, balances = grid.grid, merge_balances(model, grid.grid)
        branches = zones.branches.index
        names = branches[branches.get_level_values("component") == "Link"].droplevel("component")
        entries, links = model.programme.entries, model.variables[_STAGE, "Link-p"][names]
        entries.value[np.isin(entries.column, links) & np.isin(entries.row, balances)] = 0.0
        is_position = (grid.variables.kind == POSITION).to_numpy()
        rows = balances[:, zones.names.get_indexer(grid.positions.zone)]
        model.add_terms(rows, [(-1.0, variables[:, is_position])])
        model.shift_limits(
            balances[:, zones.names.get_indexer(zones.buses)], grid.fixed_injections[at]
        )

    def _define_dc_links(self, model: MarketModel, variables: np.ndarray) -> None:
        """Tie each Link that is a line of a DC grid to its flow. It keeps its limits and costs."""
        grid = self.domain.sensitivities
        at = np.flatnonzero(grid.laws.index.get_level_values("component") == "Link")
        rows = self._define_rows(model, "Zone-dc_law", grid.values[at], variables, 0.0, 0.0)
        model.add_terms(
            rows, [(-1.0, model.variables[_STAGE, "Link-p"][grid.laws.index[at].droplevel(0)])]
        )

    def _define_rows(
        self,
        model: MarketModel,
        name: str,
        values: Response,
        variables: np.ndarray,
        *limits: np.ndarray | float,
    ) -> np.ndarray:
        at = self.positions(model)
        least, most = (limit - values.constant[at] for limit in limits)
        rows = model.add_constraints(_STAGE, name, pd.RangeIndex(len(values.ptdf)), [], least, most)
        _add_products(
            model,
            rows,
            values.by_snapshot(self.domain.sensitivities.efficiency[at]),
            variables[:, None],
        )
        return rows

    def _define_actions(
        self, model: MarketModel, at: np.ndarray, variables: np.ndarray, rows: np.ndarray
    ) -> None:
        """After each outage the controls move within their limits, and each island stays balanced.

        A lost Link moves to 0, and so does the flow on a lost bridge.
        """
        domain, grid, enforced = self.domain, self.domain.sensitivities, self.enforced
        count, first_link = len(grid.variables), len(grid.positions) - len(grid.laws)
        is_lost = (enforced[:, None] >= len(grid.laws)) & (
            enforced[:, None] + first_link == np.arange(count)
        )
        moves = is_lost | np.isin(np.arange(count), domain.controls)
        names, shape = pd.RangeIndex(moves.size), (len(at), *moves.shape)
        charge = model.weights * _MOVE_CHARGE * self.price
        up, down = (
            model.add_variables(_STAGE, name, names, 0, cost=charge, where=moves.ravel())
            for name in (_UP, _DOWN)
        )
        least, most = (
            np.where(is_lost, 0.0, side[at, None]).reshape(len(at), -1)
            for side in _variable_limits(grid)
        )
        terms = [(1.0, np.tile(variables, len(enforced))), (1.0, up), (-1.0, down)]
        model.add_constraints(_STAGE, "Action-limit", names, terms, least, most, moves.ravel())
        is_moved = (moves @ (np.abs(grid.balances.ptdf) > _NEGLIGIBLE).T).ravel()
        islands = pd.RangeIndex(len(is_moved))
        balances = model.add_constraints(_STAGE, "Action-balance", islands, [], 0, 0, is_moved)
        balances = balances.reshape(len(at), len(enforced), -1)
        bridges = np.flatnonzero(domain.is_bridge[enforced])
        emptied = self._define_rows(
            model, "Action-bridge", grid.values[enforced[bridges]], variables, 0.0, 0.0
        )
        pairs = np.flatnonzero(self.constraints.outage != INTACT)
        after = np.searchsorted(enforced, self.constraints.outage[pairs])
        for sign, labels in ((1.0, up.reshape(shape)), (-1.0, down.reshape(shape))):
            _add_products(model, balances, sign * grid.balances.ptdf, labels[:, :, None])
            _add_products(
                model, emptied, sign * grid.values.ptdf[enforced[bridges]], labels[:, bridges]
            )
            _add_products(
                model, rows[:, pairs], sign * self.constraints.values.ptdf[pairs], labels[:, after]
            )

    def _define_overloads(self, model: MarketModel, rows: np.ndarray) -> None:
        """With a penalty, a flow may exceed its margin after an outage."""
        domain, (element, outage) = self.domain, (self.constraints.element, self.constraints.outage)
        is_soft = (outage != INTACT) & (
            domain.sensitivities.elements.kind.to_numpy()[element] == FLOW
        )
        remaining = np.where(element == outage, 1 - domain.share_lost[outage], 1.0)
        for name, sign in (("above", -1.0), ("below", 1.0)) if domain.security.penalty else ():
            cost = model.weights * domain.security.penalty * remaining
            names = pd.RangeIndex(len(element))
            excess = model.add_variables(
                _STAGE, f"Domain-{name}", names, 0, cost=cost, where=is_soft
            )
            model.add_terms(rows, [(sign, excess)])


def clear_flow_based(
    case: Case, grid: ZonalGrid, coupling: FlowBased, uncertain: pd.Index, clear: ClearCase
) -> ClearedAuction:
    """Clear the base case, and then the auction until no pair is violated."""
    with naming("the base case"):
        base = _clear_base_case(case, uncertain, clear)
    injections = unit_injections(StageView(base, _STAGE), grid)
    sensitivities = GridSensitivities(grid, injections.to_numpy(), uncertain)
    domain, snapshots = Domain(sensitivities, coupling, case), case.network.snapshots
    zonal = zonal_case(
        case, grid, grid.branches.index[grid.branches.index.get_level_values(0) == "Link"]
    )
    intact, price = domain.of_intact_grid(), typical(base.day_ahead.prices.to_numpy(), 0.5) or 1.0
    is_own = sensitivities.elements.component.to_numpy()[intact.element] != "Link"
    pairs = list(zip(intact.element[is_own].tolist(), intact.outage[is_own].tolist(), strict=True))
    runs = [("base case", base)]
    tolerance = _TOLERANCE * (typical(injections.to_numpy(), 0.9) or 1.0)
    while True:
        constraints = domain.constraints(*np.array(pairs, int).reshape(-1, 2).T)
        enforced = np.union1d(
            domain.unbalancing_outages, constraints.outage[constraints.outage != INTACT]
        )
        step = FlowBasedAuction(snapshots, domain, constraints, enforced, price)
        result = clear(as_step(zonal, step), as_one=True)
        values = StepValues(result, len(snapshots))
        x = _variable_values(sensitivities, values)
        elements = sensitivities.values.at(x, sensitivities.efficiency)
        violated = domain.violated_pairs(elements, step.moves(values), set(pairs), tolerance)
        if not violated or not result.converged:
            break
        pairs += violated
        runs.append(("auction", result))
    of_links = x[:, sensitivities.variables.kind == LINK]
    flows = np.c_[elements[:, : len(sensitivities.laws)], of_links]
    flows = pd.DataFrame(flows, snapshots, grid.branches.index)
    potentials = (
        sensitivities.potentials.at(x, sensitivities.efficiency)
        + nominal_potential(grid.n)[grid.buses.index].to_numpy()
    )
    sold = sold_on_grid(result, grid, flows, pd.DataFrame(potentials, snapshots, grid.buses.index))
    kept, labels = sold.prices.index, sensitivities.variables.label.to_numpy()
    records = {
        "domain": _domain_table(step, values, x, len(kept)),
        "variables": pd.DataFrame(x, snapshots, labels).loc[kept],
        "base_injections": injections.loc[kept],
    }
    return ClearedAuction(result, values, sold, grid.exports(flows), records, tuple(runs))


def _clear_base_case(case: Case, uncertain: pd.Index, clear: ClearCase) -> ResultData:
    """Clear the whole window. It may curtail and shed like redispatch only if it must."""
    horizon, count = case.options.get(HorizonExtension), len(case.network.snapshots)
    whole = replace(horizon, span=replace(horizon.span, kept=count))
    case = replace(case, options=case.options.with_extension(whole))
    case = as_step(case, Step(case.network.snapshots), requirements=(), commitment="linear")
    try:
        return clear(case)
    except InfeasibleError:
        return clear(with_curtailment(case, uncertain))


def _variable_limits(grid: GridSensitivities) -> tuple[np.ndarray, np.ndarray]:
    table = grid.variables
    least, most = np.full((2, len(grid.n.snapshots), len(table)), np.inf) * [[[-1]], [[1]]]
    is_link, is_shift = ((table.kind == kind).to_numpy() for kind in (LINK, SHIFT))
    least[:, is_link], most[:, is_link] = grid.grid.ratings(grid.links)
    for side, end in ((least, "min"), (most, "max")):
        degrees = series(grid.n, "Transformer", f"phase_shift_{end}")
        side[:, is_shift] = degrees[table["name"][is_shift]]
    return least, most


def _variable_values(grid: GridSensitivities, values: StepValues) -> np.ndarray:
    x = values.of(_VARIABLE, grid.variables.index)
    is_link = (grid.variables.kind == LINK).to_numpy()
    x[:, is_link] = values.of("Link-p", pd.Index(grid.variables["name"][is_link]))
    return x


def _add_products(
    model: MarketModel, rows: np.ndarray, factors: np.ndarray, labels: np.ndarray
) -> None:
    """Add Σ factor · variable to each row. The last axis of both is the variable."""
    factors, labels, rows = np.broadcast_arrays(factors, labels, rows[..., None])
    model.add_terms(rows, [(factors, np.where(np.abs(factors) > _NEGLIGIBLE, labels, -1))])


def _domain_table(
    step: FlowBasedAuction, values: StepValues, x: np.ndarray, kept: int
) -> pd.DataFrame:
    """Return a row for each constraint, snapshot and direction: Σ ptdf · variable ≤ ram."""
    grid, found = step.domain.sensitivities, step.constraints
    elements = grid.elements.iloc[found.element]
    hours = grid.n.snapshot_weightings.objective.to_numpy()[:kept, None]
    branches = [" ".join(branch) for branch in grid.grid.branches.index]
    outages = np.array([*branches, ""], object)[found.outage]
    used = found.values.at(x, grid.efficiency) - found.values.constant
    for outage, change in step.moves(values).items():
        used[:, found.outage == outage] += change @ found.values.ptdf[found.outage == outage].T
    duals = values.of(f"dual {_LIMIT}", pd.RangeIndex(len(outages)))[:kept]
    duals = duals / np.where(hours > 0, hours, np.inf)
    shown = (grid.variables.kind != LEVEL).to_numpy()
    ptdf = found.values.by_snapshot(grid.efficiency[:kept])[..., shown].reshape(-1, shown.sum())
    keys = {
        "snapshot": grid.n.snapshots[:kept].repeat(len(outages)),
        **{
            key: np.tile(elements[key].to_numpy(object), kept)
            for key in ("component", "name", "kind", "is_dc")
        },
        "outage": np.tile(outages, kept),
    }
    tables, f0 = [], found.values.constant[:kept]
    for direction, sign, limit in (("forward", 1, found.most), ("backward", -1, found.least)):
        numbers = {
            "f0": sign * f0,
            "ram": sign * (limit[:kept] - f0),
            "used": sign * used[:kept],
            "shadow_price": (-sign * duals).clip(min=0),
        }
        table = pd.DataFrame(
            keys | {"direction": direction} | {k: v.ravel() + 0.0 for k, v in numbers.items()}
        )
        factors = pd.DataFrame(sign * ptdf + 0.0, columns="ptdf " + grid.variables.label[shown])
        tables.append(table.join(factors))
    text = dict.fromkeys(["component", "name", "kind", "outage", "direction"], str)
    return (
        pd.concat(tables)
        .sort_index(kind="stable")
        .reset_index(drop=True)
        .astype(text | {"is_dc": bool})
    )
