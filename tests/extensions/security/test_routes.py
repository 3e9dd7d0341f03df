import numpy as np

from pypsa_ocd.extensions.security.routes import MarginRouter


def test_a_margin_goes_along_the_ties_to_the_areas_that_need_it_in_each_snapshot():
    in_a_row = np.abs(np.subtract.outer(range(4), range(4)))
    is_needed = np.zeros((1, 3, 4), bool)
    is_needed[0, 0, [1, 3]] = is_needed[0, 1, [0, 1]] = True
    routes, is_shared = MarginRouter(in_a_row).routes(np.array([8]), is_needed)  # area 0 owns it
    found = dict(zip(map(tuple, routes.tolist()), is_shared.tolist(), strict=True))
    assert found == {(8, 0, 1): [True, True, False], (8, 1, 3): [True, False, False]}
