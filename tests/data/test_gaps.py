import numpy as np
import pandas as pd
import pypsa
import pytest
from pytest import approx

from pypsa_ocd import InputError, clear
from pypsa_ocd.data.case import prepare
from pypsa_ocd.data.checks import check_components
from pypsa_ocd.data.copying import subset
from tests.small_cases import everything, two_buses

GAPS = [np.nan, None, pd.NA]


def put(n, component, attr, name, gap, snapshot=None):
    """Make one value missing: the static one, or that of one snapshot."""
    c = n.c[component]
    kind = float if gap is np.nan and c.static[attr].dtype.kind in "if" else object
    if snapshot is None:
        c.static[attr] = c.static[attr].astype(kind)
        c.static.loc[name, attr] = gap
    else:
        values = n.get_switchable_as_dense(component, attr)[name].astype(kind)
        values.iloc[snapshot] = gap
        c.dynamic[attr] = c.dynamic[attr].assign(**{name: values})


def numeric_inputs(n):
    """Yield each input number and flag in PyPSA's tables, whether it may vary, and its default."""
    for c in n.components:
        table = c.defaults[c.defaults.status.str.startswith("Input")]
        for attr, row in table[~table.type.isin(["string", "geometry"])].iterrows():
            if attr in c.static and not c.name.endswith("Type"):
                yield c.name, attr, row.varying, row.default


def tried(n, seed):
    """Put a gap into each attribute in turn, and return the places where it is not refused."""
    random, passed = np.random.default_rng(seed), []
    for component, attr, varying, default in numeric_inputs(n):
        c = n.c[component]
        name = random.choice(c.static.index)
        is_series = varying and (name in c.dynamic[attr] or random.random() < 0.5)
        snapshot = int(random.integers(len(n.snapshots))) if is_series else None
        place = component, attr, name, GAPS[random.integers(3)], snapshot
        if pd.isna(default) and n.get_switchable_as_dense(component, attr)[name].notna().any():
            continue  # there, NaN is a valid way to lift a limit
        m = subset(n)
        put(m, *place)
        try:
            check_components(m)
            passed.append(place)
        except InputError as error:
            message = str(error)
            assert f"{component} '{name}' has a missing value (NaN) in {attr}" in message
    return passed


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", [pytest.param(i, marks=pytest.mark.slow) for i in range(4)])
def test_a_gap_in_any_attribute_is_refused_by_name_or_changes_nothing(seed):
    n = everything()
    passed = tried(n, seed)
    gaps, odd = subset(n), subset(n)
    for component, attr, name, gap, snapshot in passed:
        put(gaps, component, attr, name, gap, snapshot)
        # What is truly not read may as well hold any other value.
        static = odd.c[component].static
        if static[attr].dtype == float and pd.notna(odd.c[component].defaults.default[attr]):
            static.loc[name, attr] = 0.7
    costs = [clear(m, method="central").total_cost for m in (n, gaps, odd)]
    assert costs[1:] == approx([costs[0]] * 2, rel=1e-6)


def with_a_battery():
    n, _ = two_buses()
    n.set_snapshots(["night", "day"])
    n.add("Carrier", ["gas", "idle"], co2_emissions=0.2)
    n.add("StorageUnit", "battery", bus="east", p_nom=20)
    n.add("Generator", ["gas", "off"], bus="east", p_nom=9, carrier="gas", active=[True, False])
    n.add("Link", "cable", bus0="east", bus1="west", bus2="", efficiency2=0.5)
    n.add("GlobalConstraint", "cap", sense="<=", constant=100)
    return n


@pytest.fixture(scope="module")
def battery():
    return with_a_battery()


@pytest.mark.parametrize(
    "place",
    [
        ("StorageUnit", "efficiency_dispatch", "battery", np.nan),
        ("StorageUnit", "state_of_charge_initial", "battery", pd.NA),
        ("StorageUnit", "standing_loss", "battery", None, 1),
        ("StorageUnit", "cyclic_state_of_charge", "battery", None),
        ("Generator", "active", "gas", np.nan),
        ("Load", "sign", "load", np.nan),
        ("Bus", "v_nom", "east", np.nan),
        ("Carrier", "co2_emissions", "gas", np.nan),
        ("GlobalConstraint", "constant", "cap", np.nan),
        ("GlobalConstraint", "sense", "cap", None),
    ],
)
def test_a_gap_that_the_model_reads_is_refused_by_name(place, battery):
    n = subset(battery)
    put(n, *place)
    with pytest.raises(InputError, match=f"{place[0]} '{place[2]}' has a missing .* {place[1]}"):
        prepare(n)


def test_a_missing_weighting_is_refused_by_snapshot(battery):
    n = subset(battery)
    n.snapshot_weightings.loc["day", "stores"] = np.nan
    with pytest.raises(InputError, match=r"snapshot_weightings .* in stores at snapshot 'day'"):
        prepare(n)


def test_a_gap_that_the_model_does_not_read_passes(battery):
    n = subset(battery)
    for component, attr, name in [
        ("Generator", "p_nom", "off"),
        ("Generator", "p_nom_opt", "gas"),
        ("Generator", "capital_cost", "gas"),
        ("Generator", "min_up_time", "gas"),
        ("Generator", "ramp_limit_up", "gas"),
        ("Generator", "reserve_up_cost", "gas"),
        ("Link", "efficiency2", "cable"),
        ("Line", "type", "tie"),
        ("Carrier", "co2_emissions", "idle"),
    ]:
        put(n, component, attr, name, pd.NA)
    n.global_constraints.loc["a dual of the user's own"] = None
    assert prepare(n).network.generators.reserve_up_cost.dtype == float
    assert n.generators.p_nom["off"] is pd.NA


def test_half_a_breakpoint_is_refused(battery):
    n = subset(battery)
    n.add("Generator", "steps", bus="east", p_nom=10, marginal_cost={0: 0, 0.5: 20, 1: 50})
    n.c.generators.piecewise["marginal_cost"].loc[1, ("steps", "marginal_cost")] = np.nan
    with pytest.raises(InputError, match=r"'steps' has a missing .* piecewise marginal_cost"):
        prepare(n)


def test_a_gap_in_one_of_pypsas_own_scenarios_is_refused():
    n = with_a_battery()
    n.set_scenarios(["dry", "wet"])
    n.storage_units.loc[("wet", "battery"), "max_hours"] = np.nan
    with pytest.raises(InputError, match=r"'battery' has a missing .* max_hours"):
        prepare(n)


def test_a_cap_on_a_column_that_the_carriers_lack_is_refused():
    n = pypsa.Network()
    n.add("Bus", "east")
    n.add("GlobalConstraint", "acid rain", carrier_attribute="so2", sense="<=", constant=1)
    with pytest.raises(InputError, match="'acid rain' limits 'so2'"):
        prepare(n)
