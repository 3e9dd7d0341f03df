"""A small LP or MILP, straight to HiGHS. Through linopy, a call takes far longer."""

import highspy
import numpy as np

from pypsa_ocd.optim.programme import FlatProgramme


def solve_by_highs(flat: FlatProgramme, **options: float | str) -> np.ndarray | None:
    """Return the best point that HiGHS finds under its `options`, or None. Costs are linear."""
    highs, matrix = highspy.Highs(), flat.matrix.tocsc()
    for name, value in {"output_flag": False, **options}.items():
        highs.setOptionValue(name, value)
    is_integer = np.isin(np.arange(len(flat.cost)), flat.integer).astype(np.int32)
    sizes = len(flat.cost), len(flat.row_lower), matrix.nnz
    form = int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize), 0.0
    limits = flat.lower, flat.upper, flat.row_lower, flat.row_upper
    entries = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
    highs.passModel(*sizes, *form, flat.cost, *limits, *entries, is_integer)
    highs.run()
    is_found = highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
    return np.array(highs.getSolution().col_value) if is_found else None
