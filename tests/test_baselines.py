import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from helpers import classification, drawn, take_steps

import lsos_jax as lsos
from lsos_jax import baselines, parts
from lsos_jax.baselines.block_bfgs import Block, apply_blocks
from lsos_jax.baselines.svrg_lbfgs import store_self_damped
from lsos_jax.parts.pairs import Pairs

X, Y = classification(203, 8)
ZERO = np.zeros(8)
RNG = np.random.default_rng(0)
ROOT = RNG.normal(size=(8, 4))
A = ROOT.T @ ROOT


def quadratic(x, centre):
    return (x - centre) @ A @ (x - centre) / 2


@pytest.mark.parametrize("name", ["mnj", "sdlbfgs_vr", "prev", "gaussian"])
def test_svrg_methods_match_numpy(name):
    convex = name != "sdlbfgs_vr"
    objective = (lsos.logistic if convex else lsos.sigmoid_least_squares)(0.05)
    options = {"sketch": name} if name in ("prev", "gaussian") else {}
    solver = getattr(baselines, "ggr" if options else name)(
        objective, step_size=0.05, memory=3, **options
    )
    states, infos = take_steps(solver, ZERO, lsos.dataset(X, Y), 45)
    extras = states.direction.sketch if name == "gaussian" else map(drawn, infos.hessian_batch)
    draws = zip(map(drawn, infos.batch), extras, strict=True)
    expected = reference.svrg_method(
        name, reference.Model(X, Y, 0.05, convex), draws, 0.05, 14, 3, 2
    )
    np.testing.assert_allclose(states.params, expected, atol=1e-9)
    rows = 4 * 203 + len(drawn(infos.batch)) + len(drawn(infos.hessian_batch))
    assert states.passes.whole[-1] * 203 + states.passes.rows[-1] == rows


def test_svrg_is_exact_at_the_anchor_and_on_all_rows():
    model = reference.Model(X, Y, 0.05)
    for batch_size, steps in (None, 1), (203, 4):
        solver = baselines.mnj(lsos.logistic(0.05), step_size=0.5, batch_size=batch_size)
        x = ZERO
        for _ in range(steps):
            x = x - 0.5 * model.grad(x, model.all)
        states, _ = take_steps(solver, ZERO, lsos.dataset(X, Y), steps)
        np.testing.assert_allclose(states.params[-1], x, atol=1e-14)


@pytest.mark.parametrize(
    ("y", "gamma", "damped"),
    [((2, 1), 2.5, (2, 1)), ((1, 2), 5, (1.25, 1.875)), ((-1, 0), 0.01, (0.0025, 0))],
)
def test_the_damping_of_sdlbfgs(y, gamma, damped):
    s = jnp.array([1.0, 0.0])
    pairs = store_self_damped(Pairs.empty(1, s), s, jnp.array(y, float), 0.01)
    np.testing.assert_allclose([1 / pairs.scale, *pairs.y[0]], [gamma, *damped])
    unchanged = store_self_damped(pairs, 0 * s, 0 * s, 0.01)
    assert (unchanged.scale, unchanged.num_stored) == (pairs.scale, 1)


def test_mnj_starts_as_svrg_and_then_measures_the_hessian():
    objective, data = lsos.finite_sum(quadratic), X[:, :4]
    states, _ = take_steps(baselines.mnj(objective), np.ones(4), data, 30)
    plain = lsos.build_solver(
        objective,
        gradient=parts.svrg(),
        direction=parts.steepest_descent(),
        step_rule=parts.predefined_steps(0.01),
    )
    np.testing.assert_allclose(
        states.params[:10], take_steps(plain, np.ones(4), data, 30)[0].params[:10]
    )
    pairs = states.direction.pairs
    np.testing.assert_array_equal(pairs.num_stored, np.maximum(np.arange(1, 31) // 5 - 1, 0))
    np.testing.assert_allclose(pairs.y[-1], pairs.s[-1] @ A, atol=1e-12)


def block_matrix(*sketches):
    blocks = tuple(Block.of(jnp.array(sketch), lambda v: A @ v) for sketch in sketches)
    return np.asarray(jax.vmap(lambda v: apply_blocks(blocks, v))(np.eye(4)))


def test_the_block_update():
    old, new = RNG.normal(size=(2, 2, 4))
    H = block_matrix(old, new)
    dense = reference.block_inverse_hessian([(D.T, A @ D.T) for D in (old, new)], 4)
    np.testing.assert_allclose(H, dense, atol=1e-12)
    np.testing.assert_allclose(H, H.T, atol=1e-12)
    assert np.linalg.eigvalsh(H).min() > 0
    np.testing.assert_allclose(H @ A @ new.T, new.T, atol=1e-12)
    np.testing.assert_allclose(block_matrix(old, [[2, 1], [0, -3]] @ new), H, atol=1e-12)


def test_the_smallest_largest_and_singular_blocks():
    single = reference.inverse_hessian([(ROOT[0], A @ ROOT[0])], 4, h0=1)
    np.testing.assert_allclose(block_matrix(ROOT[:1]), single, atol=1e-12)
    np.testing.assert_allclose(
        block_matrix([ROOT[0], 2 * ROOT[0], 0 * ROOT[0]]), single, atol=1e-12
    )
    np.testing.assert_allclose(block_matrix(ROOT[:4]), np.linalg.inv(A), atol=1e-10)


def test_iqn_matches_the_published_form_and_keeps_its_invariants():
    model, data = reference.Model(X[:20], Y[:20], 0.1), lsos.dataset(X[:20], Y[:20])
    states, _ = take_steps(baselines.iqn(lsos.logistic(0.1)), ZERO, data, 70)
    np.testing.assert_allclose(states.params, list(reference.iqn(model, 70)), atol=1e-9)
    points, grads, matrices, inverse = states.direction
    for k in range(1, 70):
        np.testing.assert_allclose(inverse[k] @ matrices[k].sum(axis=0), np.eye(8), atol=1e-11)
        s, y = ((table[k] - table[k - 1])[k % 20] for table in (points, grads))
        np.testing.assert_allclose(matrices[k, k % 20] @ s, y, atol=1e-12)


def test_iqn_on_one_row_is_bfgs():
    model, pairs = reference.Model(X[:1], Y[:1], 0.1), []
    xs = [np.ones(8)]
    for _ in range(6):
        xs.append(xs[-1] - reference.inverse_hessian(pairs, 8, h0=1) @ model.grad(xs[-1], [0]))
        pairs.append((xs[-1] - xs[-2], model.grad(xs[-1], [0]) - model.grad(xs[-2], [0])))
    states, _ = take_steps(baselines.iqn(lsos.logistic(0.1)), xs[0], lsos.dataset(X[:1], Y[:1]), 5)
    np.testing.assert_allclose(states.params, xs[2:], atol=1e-10)


def test_iqn_from_exact_hessians_solves_a_quadratic_at_once():
    solver = baselines.iqn(lsos.finite_sum(quadratic), start_from_hessians=True)
    states, _ = take_steps(solver, np.ones(4), X[:, :4], 1)
    np.testing.assert_allclose(states.params[0], X[:, :4].mean(axis=0), atol=1e-12)


def test_iqn_refuses_tables_that_will_not_fit():
    data = lsos.dataset(np.ones((100, 20_000)), np.ones(100))
    with pytest.raises(ValueError, match=r"298 GiB.*max_table_bytes"):
        baselines.iqn(lsos.logistic(0.1)).init(np.zeros(20_000), data)
