"""Results that 83232b3 stored are judged by its rules. The expected values are its own."""

from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

from pypsa_ocd import evaluate, load
from pypsa_ocd.data.case import RULES_VERSION

DATA = Path(__file__).parents[1] / "data"
# The total cost, the operator's surplus, and the cost of an evaluation.
RELEASED = {
    "horizon": (2885.2421, 0.0, 13549.558),
    "security": (4539.5556, 9211.1111, 15206.222),
    "losses": (12084.453, 10253.547, 22507.897),
}


@pytest.mark.one_quick_case
@pytest.mark.parametrize("option", RELEASED)
def test_a_result_is_verified_and_settled_by_the_rules_of_its_release(option):
    result = load(DATA / f"result_v2_{option}.nc")
    found = result.total_cost, result.settlement().operator_surplus
    assert found == approx(RELEASED[option][:2], abs=1e-3)
    assert result.verify().passed.all()

    today = replace(result._context.case, rules_version=RULES_VERSION)
    checks = replace(result, _context=replace(result._context, case=today)).verify()
    # A dispatch that survives the loss of both circuits also survives that of one.
    assert checks.passed.all() == (option == "security")


@pytest.mark.slow
@pytest.mark.parametrize("option", RELEASED)
def test_a_result_is_evaluated_by_those_rules_even_after_it_is_saved_again(option, tmp_path):
    load(DATA / f"result_v2_{option}.nc").save(tmp_path / "again.nc")
    found = evaluate(load(tmp_path / "again.nc"), pd.DataFrame({"wind": [0.1, 0.5, 0.9]}))
    assert found.total_cost == approx(RELEASED[option][2], rel=1e-6)
