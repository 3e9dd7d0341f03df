"""The linear algebra of the interior-point method.

`pieces` cuts a block by period, and `kkt` eliminates the inside of each piece. What is left is the
*Schur system* of the coupling rows, the temporal rows and the common variables. `schur_system`
solves it by a multifrontal factorisation. An `owner` is a process's rank, and `u_rank` that of a
low-rank term Uᵀ U.
"""
