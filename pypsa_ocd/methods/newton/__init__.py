"""`newton`: together, the areas take the steps of a central interior-point method."""

from pypsa_ocd.methods.newton.loop import Admit, Newton, run_newton

__all__ = ["Admit", "Newton", "run_newton"]
