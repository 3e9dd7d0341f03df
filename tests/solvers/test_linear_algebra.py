"""The structured solvers against NumPy's dense ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pypsa_ocd.solvers.border_system import BorderSystem
from pytest import approx

from pypsa_ocd.solvers import ldl
from pypsa_ocd.solvers.programme import Entries

sizes = st.integers(1, 6)


@pytest.mark.parametrize("wide", [1, 100])
@given(seed=st.integers(0, 999), columns=sizes, rows=sizes, batch=sizes)
def test_partial_factorisation_gives_the_schur_complement_and_the_solution(
    wide, seed, columns, rows, batch
):
    rng, inner, shared, own = np.random.default_rng(seed), columns + rows, 2, 2
    pattern = np.tril(rng.random((inner + shared + own,) * 2) < 0.5)
    pattern[:columns] = pattern[:, columns:] = False
    entries = Entries(*np.nonzero(pattern), rng.normal(size=(pattern.sum(), batch)))
    diagonal = rng.uniform(1, 2, (inner, batch)) * np.repeat([1, -1], [columns, rows])[:, None]
    dense = np.zeros((batch, *pattern.shape))
    dense[:, entries.row, entries.column] = dense[:, entries.column, entries.row] = entries.value.T
    dense[:, range(inner), range(inner)] = diagonal.T
    block, edge = dense[:, :inner, :inner], dense[:, :inner, inner:]
    schur = np.tril(-edge.transpose(0, 2, 1) @ np.linalg.solve(block, edge))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ldl, "_WIDE", wide)
        factors = ldl.PartialLdl(entries, inner, shared, own, batch)
    summed, separate = factors.factorise(diagonal, 1e-9 * diagonal)
    assert np.tril(summed) == approx(schur[:, :shared, :shared].sum(axis=0))
    assert np.tril(separate.transpose(2, 0, 1), shared) == approx(schur[:, shared:])
    rhs = rng.normal(size=(inner, batch))
    x = factors.forward(rhs)
    x[inner:] = 0
    assert approx(np.linalg.solve(block, rhs.T[..., None])[..., 0]) == factors.backward(x).T


@given(seed=st.integers(0, 999), stages=sizes, size=sizes, rank=st.integers(0, 12))
def test_the_border_system_solves_blocks_plus_low_rank(seed, stages, size, rank):
    rng = np.random.default_rng(seed)
    roots, low_rank = rng.normal(size=(stages, size, size)), rng.normal(size=(stages, size, rank))
    blocks, rhs = roots @ roots.transpose(0, 2, 1), rng.normal(size=(stages, size))
    x = BorderSystem([(np.arange(size), np.tril(blocks), low_rank)], np.ones((stages, size))).solve(
        rhs
    )
    coupled = low_rank @ np.einsum("sqr,sq->r", low_rank, x)
    assert x + (blocks @ x[..., None])[..., 0] + coupled == approx(rhs)
