"""The forms of the preconditioner, and the small kernels under them, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lsos_jax._core.cholesky import inverse_cholesky
from lsos_jax._core.numerics import diagonal_of, dots, sums
from lsos_jax.curvature.dense import Dense
from lsos_jax.curvature.low_rank import LowRank
from lsos_jax.curvature.preconditioner import restricted
from lsos_jax.objectives.general_curvature import _equilibrated


@pytest.mark.parametrize("size", [1, 64, 65, 123, 400])
def test_the_inverse_cholesky_factor_is_numpys(size):
    rows = np.random.default_rng(size).normal(size=(size // 2 + 1, size))
    matrix, factorise = rows.T @ rows + 1e-3 * np.eye(size), jax.jit(inverse_cholesky)
    expected = np.linalg.inv(np.linalg.cholesky(matrix))
    np.testing.assert_allclose(factorise(matrix), expected, atol=1e-7)
    assert np.isnan(factorise(-matrix)).any()
    np.testing.assert_array_equal(diagonal_of(matrix), np.diagonal(matrix))


@pytest.mark.parametrize("fraction", [0, 0.2, 1])
def test_a_factor_in_blocks_takes_only_the_free_entries(fraction):
    rng = np.random.default_rng(0)
    rows, free = rng.normal(size=(200, 100)), rng.random(100) < fraction
    factor = jax.jit(inverse_cholesky)(rows.T @ rows, free)
    right = np.linalg.inv(np.where(np.outer(free, free), rows.T @ rows, np.eye(100)))
    np.testing.assert_allclose(factor.T @ factor, right, atol=1e-12)


@jax.jit
def solved(form, damping, free, v):
    return restricted(form.inverse(damping, free), free)(v)


@given(st.integers(0, 1000), st.booleans())
def test_each_form_is_inverted_on_its_free_entries_with_damping(seed, low_rank):
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-3, 3, 9)
    rows, base = rng.normal(size=(4, 9)) * units, rng.uniform(0.1, 1, 9) * units**2
    matrix, free, v = rows.T @ rows + np.diag(base), rng.random(9) < 0.7, rng.normal(size=9)
    diagonal, damping = np.diagonal(matrix), rng.random(9)
    dense = Dense(diagonal, (matrix / np.sqrt(np.outer(diagonal, diagonal)))[None])
    found = solved(LowRank(diagonal, base, rows) if low_rank else dense, damping, free, v * units)
    right, damped = np.zeros(9), matrix + np.diag(damping * diagonal)
    right[free] = np.linalg.solve(damped[free][:, free], (v * units)[free])
    np.testing.assert_allclose(found * units, right * units, atol=1e-8)


@jax.jit
def probed(matrix, seed):
    return _equilibrated(lambda v: matrix @ v, matrix[0], seed)


@given(st.integers(0, 1000), st.integers(0, 3))
def test_probes_find_the_diagonal_of_a_band_in_any_units(seed, order):
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-3, 3, 40) * (np.arange(40) != 7)
    rows = np.diff(np.eye(40), order, axis=0) * units[None]
    ratios = probed(rows.T @ rows, np.uint32(seed))[units > 0] / np.sum(rows**2, 0)[units > 0]
    np.testing.assert_allclose(np.median(ratios), 1)
    assert ratios.min() > 0.999 and ratios.max() < 30
    assert probed(rows.T @ rows, np.uint32(seed))[7] == 0


@pytest.mark.parametrize("length", [1, 33, 1025])
def test_sums_that_share_a_kernel_and_their_derivatives(length):
    a, b = np.random.default_rng(length).normal(size=(2, length))
    np.testing.assert_allclose(sums(a), [a.sum()])
    np.testing.assert_allclose(dots((a, b), (a, a)), [a @ b, a @ a])
    np.testing.assert_allclose(jax.grad(lambda a: sum(dots((a, b), (a, a))))(a), b + 2 * a)
    assert jnp.isnan(sums(np.append(a, np.nan))[0])
