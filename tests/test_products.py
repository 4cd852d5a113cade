"""Sparse products with many columns, under every transformation, against SciPy."""

import jax
import numpy as np
import pytest
import scipy.sparse
from helpers import KEY, SOLVERS, classification, entry

import lsos_jax as lsos

RNG = np.random.default_rng(0)
UNEVEN = classification(70, 200, sparse=True)[0]
MATRICES = {
    "uneven": UNEVEN,
    "even and wide": scipy.sparse.diags_array(
        RNG.normal(size=30), offsets=range(30), shape=(70, 200)
    ),
    "too few entries for a copy": scipy.sparse.eye_array(70, 200, k=3) * (np.arange(200) % 9 == 0),
}


@pytest.mark.parametrize("name", MATRICES)
def test_nested_vmaps_and_transposes(name):
    matrix, dense = lsos.dataset(MATRICES[name], np.ones(70)).features, MATRICES[name].toarray()
    x, rows = RNG.normal(size=(2, 3, 200)), RNG.integers(70, size=(2, 9))

    def gram(operator, x):
        return jax.grad(lambda x: (operator.matvec(x) ** 2).sum() / 2)(x)

    def products(rows, x):
        return gram(matrix, x), gram(matrix.take(rows), x), matrix.matvec(x, squared=True)

    whole, batches, squares = jax.jit(jax.vmap(jax.vmap(products, (None, 0))))(rows, x)
    np.testing.assert_allclose(whole, x @ dense.T @ dense, atol=1e-10)
    np.testing.assert_allclose(batches, x @ dense[rows].mT @ dense[rows], atol=1e-10)
    np.testing.assert_allclose(squares, x @ dense.T**2, atol=1e-10)


@pytest.mark.parametrize("density", [1e-3, 1e-2, 0.2])
@pytest.mark.parametrize("shape", [(3000, 100), (1000, 30_000)])
def test_prepared_data_stay_within_three_times_the_csr(shape, density):
    csr = scipy.sparse.random_array(
        shape, density=density / (shape[1] // 3000 + 1), random_state=RNG
    ).tocsr()
    held = sum(
        leaf.nbytes for leaf in jax.tree.leaves(lsos.dataset(csr, np.ones(shape[0])).features)
    )
    assert held <= 3 * (12 * csr.nnz + 4 * shape[0])


@pytest.mark.slow
def test_folds_and_a_grid_in_nested_vmaps_equal_single_runs():
    data, y = lsos.dataset(*classification(600, 40, sparse=True)), classification(600, 40)[1]

    def run(l2, weights):
        solver = lsos.lsos_auto(lsos.logistic(l2))
        return lsos.solve(solver, np.zeros(40), KEY, lsos.dataset(data, y, weights))[:5]

    grid, folds = np.array([1e-4, 1.0]), 1.0 * (np.arange(600) % 3 != np.arange(3)[:, None])
    results = jax.jit(jax.vmap(jax.vmap(run, (None, 0)), (0, None)))(grid, folds)
    for lane in np.ndindex(2, 3):
        for found, right in zip(
            entry(results, lane), run(grid[lane[0]], folds[lane[1]]), strict=True
        ):
            np.testing.assert_allclose(found, right, atol=1e-9)


@pytest.mark.parametrize("name", ["lsos_auto", "lsos_bfgs"])
@pytest.mark.slow
def test_wide_runs_in_turn_equal_single_runs_and_have_derivatives(name):
    features = scipy.sparse.random_array(
        (400, 5000), density=1e-3, random_state=np.random.default_rng(1)
    )
    data, keys = lsos.dataset(features, np.arange(400) % 2), jax.random.split(jax.random.key(0))

    def run(l2, key):
        solver = SOLVERS[name](lsos.logistic(l2))
        return lsos.solve(solver, np.zeros(5000), key, data, max_epochs=2, tol=0).value

    def with_slope(key):
        return jax.jvp(lambda l2: run(l2, key), (0.01,), (1.0,))

    for key, value, slope in zip(keys, *jax.jit(jax.vmap(with_slope))(keys), strict=True):
        np.testing.assert_allclose(value, run(0.01, key), rtol=1e-12)
        difference = (run(0.01 + 1e-8, key) - run(0.01 - 1e-8, key)) / 2e-8
        np.testing.assert_allclose(slope, difference, rtol=1e-4)
