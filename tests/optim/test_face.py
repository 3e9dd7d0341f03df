import numpy as np
import pytest
from pytest import approx

from pypsa_ocd import optim
from pypsa_ocd.optim import Block, Bounds, Coupling, Entries, Problem, Programme
from pypsa_ocd.optim.face import FaceTolerance, ReducedSteps, optimal_face, steps_on_face


def column(values):
    return np.array(values, float)[:, None]


def solved(programme, solver):
    problem = Problem({"only": Block(programme)}, Coupling({"only": np.zeros(0, int)}, np.ones(0)))
    result = optim.solve(problem, solver)
    assert result.termination == optim.Termination.OPTIMAL
    return result.solutions["only"]


@pytest.mark.parametrize(
    "solver", [optim.InteriorPoint(), optim.ExternalSolver(), optim.ExternalSolver("highs")]
)
def test_a_second_objective_chooses_only_among_the_optima_of_the_first(solver):
    """Minimise x + y + 2 z with x + y + z ≥ 4, each within 0 and 3. Then prefer z, and then y."""
    first = np.zeros(3, bool)
    programme = Programme(
        np.zeros(0),
        Bounds(column([0, 0, 0]), column([3, 3, 3]), first),
        column([1, 1, 2]),
        column([0, 0, 0]),
        Bounds(column([4]), column([np.inf]), first[:1]),
        Entries(np.zeros(3, int), np.arange(3), column([1, 1, 1])),
    )
    solution, no_border = solved(programme, solver), np.zeros((0, 1), int)
    face = optimal_face(programme, solution, FaceTolerance(1, 1, 1e-5), no_border, no_border.T)
    assert (face.held.ravel().tolist(), face.tight.item()) == ([False, False, True], True)

    steps = steps_on_face(programme, solution.values, face, np.ones(1, bool))
    steps.cost[:] = column([-1, -2, -9])
    small = ReducedSteps.of(steps, np.zeros(0, int), 10.0, first_stage_only=False)
    best = solution.values + small.expand(solved(small.programme, solver).values)
    assert best.ravel() == approx([1, 3, 0], abs=1e-6)
