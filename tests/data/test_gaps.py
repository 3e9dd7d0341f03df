import numpy as np
import pandas as pd
import pypsa
import pytest
from pytest import approx

from pypsa_ocd import InputError, clear
from pypsa_ocd.data.case import prepare
from pypsa_ocd.data.components import series
from pypsa_ocd.data.copying import subset
from pypsa_ocd.data.gaps import resolve_gaps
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


def places(n, component, random):
    """Yield a gap for each input number and flag in PyPSA's table: static, and by snapshot."""
    c = n.c[component]
    table = c.defaults[c.defaults.status.str.startswith("Input")]
    for attr, row in table[~table.type.isin(["string", "geometry"])].iterrows():
        name, gap = random.choice(c.static.index), GAPS[random.integers(3)]
        # Where the default is NaN, a gap in place of a value is a valid way to lift a limit.
        if attr in c.static and (pd.notna(row.default) or is_unset(n, component, attr, name)):
            yield component, attr, name, gap, None
            if row.varying:
                yield component, attr, name, gap, int(random.integers(len(n.snapshots)))


def is_unset(n, component, attr, name):
    return series(n, component, attr)[name].isna().all()


def not_refused(n, component, seed, check):
    """Put a gap into each attribute in turn, and return the places where it is not refused."""
    passed = []
    for place in places(n, component, np.random.default_rng(seed)):
        m = subset(n)
        put(m, *place)
        try:
            check(m)
            passed.append(place)
        except InputError as error:
            message = str(error)
            assert f"{component} '{place[2]}' has a missing value (NaN) in {place[1]}" in message
    return passed


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(2))
def test_a_gap_in_any_attribute_is_refused_by_name_or_changes_nothing(seed):
    n = everything()
    gaps, odd = subset(n), subset(n)
    for c in (c for c in n.components if not c.static.empty):
        for component, attr, name, gap, snapshot in not_refused(n, c.name, seed, prepare):
            put(gaps, component, attr, name, gap, snapshot)
            # What is truly not read may as well hold any other value.
            if c.static[attr].dtype == float and pd.notna(c.defaults.default[attr]):
                odd.c[component].static.loc[name, attr] = 0.7
    costs = [clear(m, method="central").total_cost for m in (n, gaps, odd)]
    assert costs[1:] == approx([costs[0]] * 2, rel=1e-6)


def test_a_fixed_store_needs_all_but_its_expansion_data_and_its_set_points():
    n = pypsa.Network(snapshots=range(2))
    n.add("Bus", "town")
    n.add("Store", "tank", bus="town", e_nom=10)
    passed = {attr for _, attr, *_ in not_refused(n, "Store", 0, resolve_gaps)}
    sizing = {"e_nom_min", "e_nom_max", "e_nom_mod", "e_nom_set", "build_year", "lifetime"}
    costs = {"capital_cost", "overnight_cost", "discount_rate", "fom_cost"}
    periods = {"e_initial_per_period", "e_cyclic_per_period"}
    assert passed == {"p_set", "q_set", "e_set"} | sizing | costs | periods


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


@pytest.mark.parametrize("gap", [np.nan, pd.NA])
def test_a_gap_in_one_of_pypsas_own_scenarios_is_refused(gap, battery):
    n = subset(battery)
    n.set_scenarios(["dry", "wet"])
    put(n, "StorageUnit", "max_hours", ("wet", "battery"), gap)
    with pytest.raises(InputError, match=r"'battery' has a missing .* max_hours"):
        prepare(n)


def test_a_cap_on_a_column_that_the_carriers_lack_is_refused():
    n = pypsa.Network()
    n.add("Bus", "east")
    n.add("GlobalConstraint", "acid rain", carrier_attribute="so2", sense="<=", constant=1)
    with pytest.raises(InputError, match="'acid rain' limits 'so2'"):
        prepare(n)
