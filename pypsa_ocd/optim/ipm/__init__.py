"""A primal-dual interior-point method, whose Newton system is solved block by block."""
