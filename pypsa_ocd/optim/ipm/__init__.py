"""A primal-dual interior-point method, whose Newton system is solved block by block.

From the top down: `solver` has the main loop, `predictor_corrector` chooses each step, `rank`
solves for the coupling rows' multipliers, and `block` does the rest, with the `kernels`.
"""
