"""`newton`: together, the areas take the steps of a central interior-point method."""

from pypsa_ocd.methods.newton.loop import Newton, run_newton

__all__ = ["Newton", "run_newton"]
