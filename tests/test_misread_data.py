"""Indices out of range and integers that wrap round: refused if they matter, and only then."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, problem_of
from jax import lax

import lsos_jax as lsos

P = np.array([0.5, 1.5, 2.5, 4.0])
G = np.array([0, 1, -1, 3, 2, -4, 1])
Y = np.arange(7.0)
BAD = np.where(np.arange(7) == 5, 4, G)


def objective_of(model):
    return lsos.finite_sum(lambda p, row: (jnp.sum(model(p, row["g"])) - row["y"]) ** 2)


def twice(p, i):
    return jnp.stack([i, 0])


LOOKUPS = {
    "plain": lambda p, i: p[i],
    "matrix": lambda p, i: jnp.outer(p[:2], p)[1, i],
    "shifted": lambda p, i: jnp.r_[p, p][4:][i + 0],
    "exp": lambda p, i: jnp.exp(p)[i],
    "vector": lambda p, i: p[twice(p, i)] @ p[:2],
    "take": jnp.take,
    "take_along_axis": lambda p, i: jnp.take_along_axis(p, i[None], 0),
    "slice": lambda p, i: lax.dynamic_slice(p, (i,), (1,)),
    "vmap": lambda p, i: jax.vmap(lambda j: p[j])(twice(p, i)),
    "checkpoint": jax.checkpoint(jax.jit(lambda p, i: p[i])),
    "cond": lambda p, i: lax.cond(i != 0, lambda: p[i], lambda: p[0]),
    "scan": lambda p, i: lax.scan(lambda s, j: (s + p[j], None), 0.0, twice(p, i))[0],
    "while": lambda p, i: lax.while_loop(lambda s: s < 1, lambda s: s + jnp.exp(p[i]), 0.0),
    "a factor that starts at zero": lambda p, i: p[0] * (p[1] - p[2]) * jnp.asarray(P)[i],
    "nested": lambda p, i: p[jnp.array([1, 1, 0, 2])[i]],
    "compared": lambda p, i: jnp.where(jnp.asarray(P)[i] > 1, p[0], p[1]),
    "label": optax.softmax_cross_entropy_with_integer_labels,
}


@pytest.mark.parametrize("name", LOOKUPS)
def test_an_index_past_the_end_is_named(name):
    objective = objective_of(LOOKUPS[name])
    right = np.mean(
        [
            (np.sum(LOOKUPS[name](jnp.asarray(P), jnp.array(g))) - y) ** 2
            for g, y in zip(G, Y, strict=True)
        ]
    )
    assert objective.value(P, {"g": G, "y": Y}) == pytest.approx(right)
    with pytest.raises(
        ValueError, match=r"data\['g'\].*: an index is out of range in row 5.*from one"
    ):
        objective.value(np.zeros(4), {"g": BAD, "y": Y})


def test_other_indices_out_of_range():
    with pytest.raises(ValueError, match=r"index is out of range in row 2, .* length 4.*mode="):
        objective_of(LOOKUPS["plain"]).value(P, {"g": 5 * G * (G < 0), "y": Y})
    with pytest.raises(ValueError, match="the function: an index is out of range in row 0"):
        objective_of(lambda p, i: p[4]).value(P, {"g": G, "y": Y})
    with pytest.raises(ValueError, match=r"closes over: an index is out of range, for"):
        lsos.function(lambda p: p[BAD] @ Y).value(P)
    objective = lsos.linear_model(lambda m, t, p: m + p["a"][t.astype(int)], coefficients="w")
    with pytest.raises(ValueError, match="targets: an index is out of range in row 5"):
        objective.value({"a": P, "w": np.ones(1)}, lsos.dataset(Y[:, None], BAD))


def test_a_label_that_indexes_the_margins_of_a_linear_model():
    objective = lsos.linear_model(lambda margins, label: margins[label.astype(int)])
    with pytest.raises(ValueError, match="targets: an index is out of range in row 5"):
        objective.value(P[None], lsos.dataset(Y[:, None], BAD))
    unused = lsos.dataset(Y[:, None], BAD, weights=BAD < 4)
    assert objective.value(P[None], unused) == pytest.approx((Y * P[G])[BAD < 4].mean())


def padded(i):
    return jnp.stack([i, 0]), jnp.stack([i < 4, True])


HARMLESS = {
    "clip": (lambda p, i: p.at[i].get(mode="clip"), P[3]),
    "clip a vector": (lambda p, i: jnp.take(p, i[None], mode="clip"), P[3]),
    "fill": (lambda p, i: p.at[i].get(mode="fill", fill_value=7), 7),
    "nansum": (lambda p, i: jnp.nansum(jnp.take(p, i, mode="fill")), 0),
    "wrap": (lambda p, i: jnp.take(p, i, mode="wrap"), P[0]),
    "where": (lambda p, i: jnp.where((i < 4) & (p[i] > 0), p[i], 1), 1),
    "cond": (lambda p, i: lax.cond(i < 4, lambda: p[i], lambda: 1.0), 1),
    "factor": (lambda p, i: (i < 4) * p[0] * p[i], 0),
    "product": (lambda p, i: (1.0 * padded(i)[1]) @ jnp.outer(p, p)[padded(i)[0]], P[0] * P.sum()),
    "logits": (lambda p, i: jax.nn.logsumexp(p[padded(i)[0]] - 1e9 * ~padded(i)[1]), P[0]),
    "loop": (lambda p, i: lax.fori_loop(0, 1 + (i < 4), lambda k, s: s + p[k * i], 0.0), P[0]),
    "moving": (lambda p, i: p[i + p[0].astype(int)], P[3]),
}


@pytest.mark.parametrize("name", HARMLESS)
def test_an_index_that_is_meant_or_discarded_is_legal(name):
    model, right = HARMLESS[name]
    assert objective_of(model).value(P, {"g": [4], "y": [-1.0]}) == pytest.approx((right + 1) ** 2)


def test_a_program_with_an_explicit_mode_is_not_reused_without():
    data = {"g": BAD, "y": Y}
    assert np.isfinite(objective_of(HARMLESS["clip"][0]).value(P, data))
    with pytest.raises(ValueError, match="out of range"):
        objective_of(LOOKUPS["plain"]).value(P, data)


WRAPPING = {
    "square": ("i2", 182, lambda n: n**2),
    "product": ("i1", 12, lambda n: n * n + 1),
    "int32": ("i4", 50_000, lambda n: n * n),
    "cube": ("i4", 1300, lambda n: n**3 // 7),
    "sum": ("u1", 200, lambda n: n + n),
    "difference": ("u1", 0, lambda n: 2 * n - 1),
    "uint32": ("u4", 0, lambda n: n - 1),
    "dot": ("u1", 12, lambda n: jnp.stack([n, n]) @ jnp.stack([n, n])),
    "widened": ("i2", 182, lambda n: jnp.sum(jnp.stack([n, n]) ** 2)),
    "compared": ("i2", 182, lambda n: n * n > 100),
    "scan": ("i2", 40, lambda n: lax.scan(lambda s, _: (s * n, None), n, length=2)[0]),
}


@pytest.mark.parametrize("name", WRAPPING)
def test_integers_that_wrap_are_named(name):
    dtype, large, model = WRAPPING[name]
    objective = lsos.finite_sum(lambda p, row: p * model(row["n"]))
    with jax.enable_x64(False):
        assert objective.value(1.0, {"n": np.full(3, 3, dtype)}) == model(3)
        with pytest.raises(ValueError, match=rf"data\['n'\]: .* in row 1, and {np.dtype(dtype)} "):
            objective.value(0.0, {"n": np.array([3, large, 3], dtype)})


WIDE = 1_700_000_000_000 + 2**31 * np.arange(3)
ON_PURPOSE = {
    "undone": (np.array([3, 200], "u1"), lambda n: n - 100 + 100),
    "discarded": (np.array([0, 200], "u1"), lambda n: jnp.where(n > 0, n - 1, 0)),
    "buckets": (np.array([3, 10**9], "i4"), lambda n: jnp.asarray(Y)[(n * 31 + n * n) % 7]),
    "bits": (np.array([3, 10**9], "i4"), lambda n: (n * n ^ n >> 3) & 255),
    "multiplier": (np.array([3, 10**9], "u4"), lambda n: (n * 1664525 + 1013904223) / 2.0**32),
    "seed": (np.array([3, 10**9], "i4"), lambda n: jax.random.normal(jax.random.key(n * n))),
    "wide seed": (WIDE, lambda n: jax.random.uniform(jax.random.fold_in(jax.random.key(0), n))),
    "wide buckets": (WIDE, lambda n: jnp.asarray(Y)[n % 7] + n % 2),
    "wide unused": (WIDE, lambda n: 1.0),
    "wide difference": (np.c_[WIDE, WIDE + 2**30 + 5], lambda n: n[1] - n[0]),
}


@pytest.mark.parametrize("name", ON_PURPOSE)
def test_wrapping_that_does_no_harm_is_legal(name):
    column, model = ON_PURPOSE[name]
    with jax.enable_x64(False):
        right = np.mean(jax.jit(jax.vmap(model))(column))
        assert lsos.finite_sum(lambda p, n: p * model(n)).value(1.0, column) == pytest.approx(right)


@pytest.mark.parametrize("model", [lambda t: t / 1000, lambda t: t % 86_400_000])
@pytest.mark.parametrize("store", [dict, lsos.shard_rows])
def test_timestamps_beyond_32_bits_are_no_numbers(model, store):
    objective = lsos.finite_sum(lambda p, row: p * model(row["t"]))
    with (
        jax.enable_x64(False),
        pytest.raises(ValueError, match=r"\['t'\] has .* 32 bits.* row [123]"),
    ):
        objective.value(1.0, store({"t": np.r_[5, WIDE]}))


def effects(p, row):
    return p[row[1]] - row[0][0]


STORES = {
    "lazy": lambda g: (Y[:, None], lsos.lazy_rows(g)),
    "sharded": lambda g: lsos.shard_rows((Y[:, None], g)),
    "weighted": lambda g: lsos.dataset(Y[:, None], np.r_[9, g[1:]], weights=Y),
}


@pytest.mark.parametrize("store", STORES)
def test_any_rows_as_a_term_of_a_sum(store):
    objective = lsos.sum_of({"fit": lsos.nonlinear_least_squares(effects)})
    right = np.average((P[G] - Y) ** 2 / 2, weights=Y if store == "weighted" else None)
    assert objective.value(P, {"fit": STORES[store](G)}) == pytest.approx(right)
    with pytest.raises(ValueError, match=r"term 'fit': .*an index is out of range in row 5"):
        lsos.saga(objective).init(P, {"fit": STORES[store](BAD)})


@pytest.mark.slow
@pytest.mark.parametrize("make", [lsos.lsos_auto, lsos.lsos_bfgs])
def test_under_jit_and_vmap_only_that_run_is_invalid(make):
    objective = lsos.nonlinear_least_squares(effects)

    def run(g):
        data = Y[:, None], g
        status = lsos.solve(make(objective), P, KEY, data, max_epochs=1).status
        slope = jax.grad(objective.value)(P, data)
        return status, objective.value(P, data), slope, lsos.covariance(objective, P, data)

    status, value, slope, covariance = jax.jit(jax.vmap(run))(np.stack([G, BAD]))
    assert (status == lsos.Status.INVALID_INPUT).tolist() == np.isnan(value).tolist() == [0, 1]
    np.testing.assert_allclose(slope[0], np.bincount(G % 4, P[G] - Y) / 7)
    assert np.isnan(covariance[1]).all()


def test_many_rows_are_checked_in_blocks():
    g = np.arange(500_000) % 4
    data = {"g": np.where(np.arange(len(g)) == 499_990, 4, g), "y": np.zeros(len(g))}
    with pytest.raises(ValueError, match="out of range in row 499990"):
        objective_of(LOOKUPS["plain"]).value(P, data)


def test_a_streaming_objective_is_checked_on_its_sample():
    objective = lsos.streaming(lambda p, i: p[i], lambda key: jax.random.randint(key, (), 1, 5))
    with pytest.raises(ValueError, match="index is out of range"):
        objective.value(P)


def test_a_loss_without_integers_has_no_check_and_a_step_has_none():
    def loss(p, row):
        return p[0] * jax.nn.softmax(p * row[0])[-1] + p[1:3].sum() * row[1]

    assert (
        len(problem_of(lsos.finite_sum(loss), P, jax.device_put((Y, G))).faults()) == 2
    )  # of l2, and of NaN

    def size_of_step(model):
        solver, data = lsos.saga(objective_of(model)), {"g": G, "y": Y}
        state = jax.eval_shape(solver.init, P, data)
        return jax.jit(solver.step).lower(state, KEY, data).as_text().count("stablehlo.compare")

    assert size_of_step(LOOKUPS["plain"]) == size_of_step(HARMLESS["clip"][0])
