"""Sums of terms and plain functions, against closed forms and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import KEY, SOLVERS, classification, logistic_loss, take_steps
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental import sparse

import lsos_jax as lsos
from lsos_jax import Status
from lsos_jax.objectives.base import prepared_objective
from lsos_jax.objectives.curvature import Request

SIZE = 6
DIFFERENCES = np.diff(np.eye(SIZE), 2, axis=0)


def regression(rows, seed, size=SIZE):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, size)) * (rng.random((rows, size)) < 0.3)
    return X, X @ rng.normal(size=size) + rng.normal(size=rows)


(X, Y), (U, V) = regression(200, 0), regression(50, 1)
DATA, ZERO = {"first": lsos.dataset(X, Y), "second": (U, V)}, np.zeros(SIZE)


def squared_error(w, row):
    return (row[0] @ w - row[1]) ** 2 / 2


def roughness(w):
    return jnp.sum(jnp.diff(w, 2) ** 2) / 2


def three_terms(second=1.0, rough=1.0, **options):
    terms = {
        "first": lsos.least_squares(0.1),
        "second": lsos.finite_sum(squared_error, 0.2, convex=True),
        "rough": lsos.function(roughness, convex=True),
    }
    return lsos.sum_of(terms, 0.01, weights={"second": second, "rough": rough}, **options)


def quadratic(second=1.0, rough=1.0):
    """The Hessian of `three_terms`, and minus its gradient at zero."""
    matrix = X.T @ X / len(X) + second * U.T @ U / len(U) + rough * DIFFERENCES.T @ DIFFERENCES
    return matrix + (0.11 + 0.2 * second) * np.eye(SIZE), X.T @ Y / 200 + second * U.T @ V / 50


def fit(objective, start, data=None, **options):
    result = lsos.solve(lsos.lsos_auto(objective), start, KEY, data, **options)
    assert result.status == Status.CONVERGED
    return result


weights = st.just(0.0) | st.floats(-6, 6).map(lambda power: 10**power)


@given(weights, weights)
def test_the_value_and_the_minimum_for_any_weights(second, rough):
    objective, w = three_terms(second, rough), np.linspace(-1, 2, SIZE) ** 2
    right = {
        "first": np.mean((X @ w - Y) ** 2) / 2 + 0.05 * w @ w,
        "second": np.mean((U @ w - V) ** 2) / 2 + 0.1 * w @ w,
        "rough": np.sum((DIFFERENCES @ w) ** 2) / 2,
    }
    found = objective.term_values(w, DATA)
    assert list(found) == list(right)
    np.testing.assert_allclose(list(found.values()), list(right.values()))
    total = right["first"] + second * right["second"] + rough * right["rough"] + 0.005 * w @ w
    np.testing.assert_allclose(objective.value(w, DATA), total)
    result = fit(objective, ZERO, DATA)
    np.testing.assert_allclose(result.params, np.linalg.solve(*quadratic(second, rough)), atol=1e-6)


@pytest.mark.slow
def test_a_grid_of_weights_is_one_program_with_derivatives():
    def solution(rough):
        result = lsos.solve(lsos.lsos_auto(three_terms(2.0, rough)), ZERO, KEY, DATA)
        return result.params, result.status

    grid = np.array([0.0, 0.1, 30.0, -1.0])
    slopes, statuses = jax.jit(jax.vmap(jax.jacrev(solution, has_aux=True)))(grid)
    assert list(statuses) == [Status.CONVERGED] * 3 + [Status.INVALID_INPUT]
    for rough, slope in zip(grid[:3], slopes, strict=False):
        matrix, right_side = quadratic(2.0, rough)
        pull = DIFFERENCES.T @ DIFFERENCES @ np.linalg.solve(matrix, right_side)
        np.testing.assert_allclose(slope, -np.linalg.solve(matrix, pull), rtol=1e-5, atol=1e-9)


def test_l1_and_bounds_belong_to_the_whole():
    matrix, right_side = quadratic(1.0, 0.01)
    theirs = scipy.optimize.minimize(
        lambda w: (w @ matrix @ w / 2 - (right_side - 0.05) @ w, matrix @ w - right_side + 0.05),
        ZERO,
        jac=True,
        bounds=[(0, 0.1)] * SIZE,
        tol=1e-15,
    )
    found = fit(three_terms(1.0, 0.01, l1=0.05, bounds=(0, 0.1)), ZERO - 1, DATA).params
    np.testing.assert_allclose(found, theirs.x, atol=1e-7)
    assert 0 in found and 0.1 in found


def test_one_number_for_a_penalty_leaves_an_intercept_free():
    objective = lsos.sum_of({"fit": lsos.least_squares(intercept=True)}, 1.0, l1=100.0)
    found = fit(objective, np.zeros(SIZE + 1), {"fit": lsos.dataset(X, Y + 5)}).params
    np.testing.assert_allclose(found, [*ZERO, Y.mean() + 5])


def test_a_sum_may_be_a_term():
    inner = three_terms(2.0, 3.0)
    outer = lsos.sum_of({"all": inner, "sum": lsos.function(jnp.sum)}, weights={"all": 4})
    matrix, right_side = quadratic(2.0, 3.0)
    found = fit(outer, ZERO, {"all": DATA}).params
    np.testing.assert_allclose(found, np.linalg.solve(matrix, right_side - 1 / 4), atol=1e-7)
    assert outer.term_values(found, {"all": DATA})["all"] == inner.value(found, DATA)


def test_a_term_of_weight_zero_may_be_undefined():
    terms = {"near": lsos.function(lambda x: (x + 1) ** 2), "root": lsos.function(jnp.sqrt)}
    objective = lsos.sum_of(terms, weights={"root": 0})
    np.testing.assert_allclose(fit(objective, -3.0).params, -1)
    assert jax.grad(objective.value)(-3.0) == -4


FORMS = {
    "sparse": lambda X, y: lsos.dataset(scipy.sparse.csr_array(X), y),
    "weighted": lambda X, y: lsos.dataset(
        np.vstack([X, X[:9], X[:3]]),
        np.r_[y, y[:9], 1e3 + y[:3]],
        np.repeat([1, 2, 1, 0], [9, len(y) - 9, 9, 3]),
    ),
    "lazy": lambda X, y: lsos.dataset(lsos.lazy_rows(X), y),
    "sharded": lambda X, y: lsos.shard_rows(lsos.dataset(X, y)),
}


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("sparse", "weighted"),
        ("lazy", "sharded"),
        pytest.param("weighted", "lazy", marks=pytest.mark.slow),
        pytest.param("sharded", "sparse", marks=pytest.mark.slow),
        pytest.param("sharded", "sharded", marks=pytest.mark.slow),
    ],
)
def test_each_term_has_its_own_kind_of_data(first, second):
    data = {"first": FORMS[first](X, Y), "second": FORMS[second](U, V)}
    matrix, right_side = quadratic(2.0, 3.0)
    right = np.linalg.solve(matrix, right_side)
    np.testing.assert_allclose(fit(three_terms(2.0, 3.0), ZERO, data).params, right, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("forms", [("sharded", "sparse"), ("lazy", "sharded")])
def test_derivatives_and_errors_on_each_kind_of_data(forms):
    def all_of(data):
        def solution(weights):
            return lsos.solve(lsos.lsos_auto(three_terms(*weights)), ZERO, KEY, data).params

        point = np.array([2.0, 3.0])
        errors = lsos.covariance(three_terms(*point), solution(point), data)
        return jax.jacrev(solution)(point), errors

    data = {"first": FORMS[forms[0]](X, Y), "second": FORMS[forms[1]](U, V)}
    for found, right in zip(all_of(data), all_of(DATA), strict=True):
        np.testing.assert_allclose(found, right, atol=1e-7)


@pytest.mark.parametrize("size", [4, 300])
@pytest.mark.slow
def test_terms_in_very_different_units(size):
    """Each term has parameters of its own, and the small one is lost in the value of the large."""
    A, b = classification(2000, size)
    terms = {
        "large": lsos.finite_sum(lambda p, row: squared_error(p["large"], row)),
        "small": lsos.finite_sum(lambda p, row: logistic_loss(p["small"], row)),
        "prior": lsos.function(lambda p: p["small"] @ p["small"] / 2),
    }
    start, data = {"large": ZERO, "small": np.zeros(size)}, {"large": (X, 1e4 * Y), "small": (A, b)}

    def small(w):
        margins = b * (A @ w)
        slope = 0.01 * w - A.T @ (b * scipy.special.expit(-margins)) / len(b)
        return np.logaddexp(0, -margins).mean() + 0.005 * w @ w, slope

    right = scipy.optimize.minimize(small, start["small"], jac=True, tol=1e-12).x
    for unit in 1e-9, 1.0, 1e18:
        objective = lsos.sum_of(terms, weights={"small": unit, "prior": unit / 100})
        found = fit(objective, start, data).params
        np.testing.assert_allclose(found["small"], right, atol=1e-5)
        np.testing.assert_allclose(found["large"], 1e4 * np.linalg.lstsq(X, Y)[0], rtol=1e-5)


@pytest.mark.parametrize(("dtype", "weight"), [(np.float64, 1e-20), (np.float32, 1e-8)])
@pytest.mark.slow
def test_a_curved_valley_that_is_lost_in_the_value_is_not_called_converged(dtype, weight):
    terms = {
        "fit": lsos.finite_sum(lambda p, row: squared_error(p[2:], row)),
        "valley": lsos.function(lambda p: 100 * (p[1] - p[0] ** 2) ** 2 + (1 - p[0]) ** 2),
    }
    solver, start = lsos.lsos_auto(lsos.sum_of(terms, weights={"valley": weight})), [-1.2, 1, *ZERO]
    result = lsos.solve(solver, np.array(start, dtype), KEY, {"fit": (X, Y)})
    assert result.status != Status.CONVERGED or np.abs(result.params[:2] - 1).max() < 0.02


def test_float32():
    result = fit(three_terms(2.0, 3.0), ZERO.astype(np.float32), DATA)
    assert result.params.dtype == result.value.dtype == np.float32
    np.testing.assert_allclose(result.params, np.linalg.solve(*quadratic(2.0, 3.0)), atol=1e-4)


@pytest.mark.parametrize("model", ["softmax", "any loss"])
@pytest.mark.slow
def test_one_term_takes_the_path_that_it_takes_alone(model):
    A, b = classification(300)
    make, start, rows = {
        "softmax": (lsos.softmax, np.zeros((5, 2)), lsos.dataset(A, b > 0)),
        "any loss": (functools.partial(lsos.finite_sum, logistic_loss), np.zeros(5), (A, b)),
    }[model]
    alone = fit(make(0.01), start, rows).history
    in_sum = fit(lsos.sum_of({"only": make()}, 0.01), start, {"only": rows}).history
    np.testing.assert_allclose(in_sum.data_passes, alone.data_passes)
    np.testing.assert_allclose(in_sum.value, alone.value, rtol=1e-12)


@pytest.mark.parametrize("size", [5, 100])
@pytest.mark.slow
def test_a_function_may_move_softmax_where_the_rows_cannot(size):
    A, b = classification(600, size)
    centre, data = np.ones((size, 3)), lsos.dataset(A, (b > 0) + 1 * (A[:, 0] > 1))
    prior = lsos.function(lambda w: 0.005 * jnp.sum((w - centre) ** 2), convex=True)
    found = fit(lsos.sum_of({"fit": lsos.softmax(), "prior": prior}), 0 * centre, {"fit": data})
    right = fit(lsos.softmax(0.01), 0 * centre, data).params + centre
    np.testing.assert_allclose(found.params, right, atol=1e-5)


def test_a_function_is_evaluated_once_a_pass_however_many_blocks_that_has():
    calls = []

    def counted(w):
        jax.debug.callback(lambda: calls.append(1))
        return w @ w

    rows = lsos.dataset(lsos.lazy_rows(np.broadcast_to(1.0, (10**6, SIZE))), np.zeros(10**6))
    objective = lsos.sum_of({"fit": lsos.least_squares(), "prior": lsos.function(counted)})
    assert objective.value(ZERO + 1, {"fit": rows}) == 18 + 6
    jax.effects_barrier()
    assert len(calls) == 1


def test_the_preconditioner_holds_a_functions_curvature():
    terms = {"first": lsos.least_squares(), "rough": lsos.function(roughness, convex=True)}
    objective, data = lsos.sum_of(terms, weights={"rough": 1e3}), {"first": DATA["first"]}
    data, x = objective.check_data(data), jnp.ones(SIZE)
    problem = prepared_objective(objective, x, data).bind(x, data)
    found = problem.estimator()(problem.sample(x), Request(x[0], jnp.uint32(0)))
    matrix = X.T @ X / len(X) + 1e3 * DIFFERENCES.T @ DIFFERENCES
    solved = found.preconditioner.inverse(None, None)(matrix @ Y[:SIZE])
    np.testing.assert_allclose(solved, Y[:SIZE], atol=1e-4)


@pytest.mark.slow
def test_large_tables_are_sampled_beside_small_ones():
    A, b = regression(2**16, 2)
    terms = {"many": lsos.least_squares(), "few": lsos.finite_sum(squared_error, convex=True)}
    objective, data = lsos.sum_of(terms), {"many": lsos.dataset(A, b), "few": (U, V)}
    matrix, right_side = A.T @ A / len(A) + U.T @ U / len(U), A.T @ b / len(A) + U.T @ V / len(U)
    result = fit(objective, ZERO, data)
    np.testing.assert_allclose(result.params, np.linalg.solve(matrix, right_side), atol=1e-6)
    state, _ = take_steps(lsos.lsos_auto(objective), ZERO, data, 1)
    assert state.direction.level[0] == 3
    # After the start, a step evaluates 1,024 rows of the one table and all 50 of the other.
    visits = (state.passes.whole[0] - 1 + state.passes.rows[0] / 2**16) * (2**16 + 50) / 1074
    np.testing.assert_allclose(visits, 1, atol=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "form"), [(400, "sparse"), (400, "wide"), (150, "lookups")])
def test_strong_smoothing_of_many_parameters_and_its_derivative(size, form):
    rng = np.random.default_rng(0)
    days = rng.integers(size, size=4 * size)
    A = rng.normal(size=(100, size)) / size if form == "wide" else np.eye(size)[days]
    b = A @ np.sin(np.linspace(0, 6, size)) + rng.normal(size=len(A)) / 100
    term, rows = lsos.least_squares(), lsos.dataset(scipy.sparse.csr_array(A), b)
    if form == "lookups":  # and not known to be convex
        term, rows = lsos.finite_sum(lambda w, row: (w[row[0]] - row[1]) ** 2 / 2), (days, b)
    terms = {"fit": term, "rough": lsos.function(roughness, convex=True)}

    def solution(weight):
        solver = lsos.lsos_auto(lsos.sum_of(terms, weights={"rough": weight}))
        result = lsos.solve(solver, np.zeros(size), KEY, {"fit": rows})
        return result.params, result.status

    found, slope, status = jax.jvp(solution, (1e4,), (1e4,), has_aux=True)
    penalty = np.diff(np.eye(size), 2, axis=0)
    matrix = A.T @ A / len(A) + 1e4 * penalty.T @ penalty
    right = np.linalg.solve(matrix, A.T @ b / len(A))
    assert status == Status.CONVERGED
    np.testing.assert_allclose(found, right, atol=1e-4)
    pull = 1e4 * penalty.T @ penalty @ right
    np.testing.assert_allclose(slope, -np.linalg.solve(matrix, pull), atol=1e-4)


def test_a_function_alone_is_minimised_without_data():
    result = fit(
        lsos.function(lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)), ZERO
    )
    np.testing.assert_allclose(result.params, 1, atol=1e-8)
    objective = lsos.function(
        lambda x: jnp.sum((x - jnp.arange(3)) ** 2) / 2, l1=0.5, bounds=(None, 1)
    )
    np.testing.assert_allclose(fit(objective, np.ones(3)).params, [0, 0.5, 1])


@pytest.mark.slow
def test_the_statuses_of_a_sum():
    def status(f, start):
        objective = lsos.sum_of({"fit": lsos.finite_sum(lambda x, row: (x[0] - row) ** 2), "f": f})
        return lsos.solve(lsos.lsos_auto(objective), start, KEY, {"fit": Y})

    assert status(lsos.function(lambda x: -x[1]), np.ones(2)).status == Status.NO_MINIMUM
    off_saddle = status(lsos.function(lambda x: (x[1] ** 2 - 1) ** 2), np.zeros(2))
    assert off_saddle.status == Status.CONVERGED
    np.testing.assert_allclose(np.abs(off_saddle.params), [abs(Y.mean()), 1], atol=1e-6)


@pytest.mark.parametrize(
    "name",
    [
        name if name in ("lsos_bfgs", "lsos_newton") else pytest.param(name, marks=pytest.mark.slow)
        for name in SOLVERS
        if name != "lsos_auto"
    ],
)
def test_the_papers_solvers_treat_a_function_as_they_treat_l2(name):
    (A, b), start = classification(), np.zeros(5)
    terms = {
        "fit": lsos.linear_model(lambda m, y: jnp.logaddexp(0, -y * m) / 4, 0.01, convex=True),
        "prior": lsos.function(lambda w: w @ w, convex=True),
    }
    objective = lsos.sum_of(terms, 0.02, weights={"fit": 4, "prior": 0.02})
    found, _ = take_steps(SOLVERS[name](objective), start, {"fit": lsos.dataset(A, b)}, 30)
    right, _ = take_steps(SOLVERS[name](lsos.logistic(0.1)), start, lsos.dataset(A, b), 30)
    np.testing.assert_allclose(found.params, right.params, atol=1e-9)
    np.testing.assert_array_equal(found.passes, right.passes)
    assert np.abs(right.params[-1]).max() > 0.1


@pytest.mark.parametrize("form", ["sparse", "lazy", "sharded"])
@pytest.mark.slow
def test_a_whole_run_of_the_papers_method(form):
    terms = {"fit": lsos.least_squares(), "rough": lsos.function(roughness, convex=True)}
    solver = lsos.lsos_bfgs(lsos.sum_of(terms), initial_step=0.1)
    result = lsos.solve(solver, ZERO, KEY, {"fit": FORMS[form](X, Y)})
    right = np.linalg.solve(X.T @ X / len(X) + DIFFERENCES.T @ DIFFERENCES, X.T @ Y / len(X))
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.params, right, atol=1e-5)


@pytest.mark.parametrize("name", [name for name in SOLVERS if name != "lsos_auto"])
def test_they_refuse_several_tables(name):
    with pytest.raises(ValueError, match=r"2 terms with rows. Use lsos.lsos_auto"):
        SOLVERS[name](three_terms())


def with_nan(array, row):
    return np.where(np.arange(len(array)) == row, np.nan, array.T).T


def by_rows(data):
    mesh = jax.sharding.Mesh(jax.devices(), "rows")
    return jax.device_put(data, jax.NamedSharding(mesh, jax.P("rows")))


def start_at(objective, data=DATA, start=ZERO):
    return lsos.solve(lsos.lsos_auto(objective), start, KEY, data)


MISTAKES = {
    "'second': The data has no entry": lambda: start_at(three_terms(), {"first": DATA["first"]}),
    "'first': The data has no entry": lambda: start_at(three_terms(), None),
    "'third' in the data is no term": lambda: start_at(three_terms(), DATA | {"third": Y}),
    "must be a dict by the names": lambda: start_at(three_terms(), (X, Y)),
    "'rough': A function takes no data": lambda: start_at(three_terms(), DATA | {"rough": Y}),
    "'first': A linear model takes": lambda: start_at(three_terms(), DATA | {"first": (X, Y)}),
    "'first': params must have shape": lambda: start_at(three_terms(), start=np.zeros(2)),
    "'second': Mismatched lengths": lambda: start_at(three_terms(), DATA | {"second": (U, Y)}),
    "'second': .* NaN .* row 7": lambda: start_at(
        three_terms(), DATA | {"second": (U, with_nan(V, 7))}
    ),
    "'first': features: NaN .* row 9": lambda: three_terms().value(
        ZERO, DATA | {"first": lsos.dataset(lsos.lazy_rows(with_nan(X, 9)), Y)}
    ),
    "'second': .* NaN .* row 41": lambda: three_terms().value(
        ZERO, DATA | {"second": by_rows((U[:48], with_nan(V, 41)[:48]))}
    ),
    "'first', 'second'.* different devices": lambda: three_terms().value(
        ZERO,
        {"first": FORMS["sharded"](X, Y), "second": lsos.shard_rows((U, V), jax.devices()[:2])},
    ),
    "'rough': Its weight must be finite and at least 0": lambda: three_terms(rough=-1),
    "'rough': Its weight must be one real": lambda: three_terms(rough=np.ones(2)),
    "'b' in the weights is no term": lambda: lsos.sum_of({"a": lsos.logistic()}, weights={"b": 1}),
    "'a': The function must return one scalar, but it returned \\(6,\\)": lambda: start_at(
        lsos.sum_of({"a": lsos.function(jnp.square)}), None
    ),
    "'b': The objective or its gradient is NaN": lambda: start_at(
        lsos.sum_of({"a": lsos.function(jnp.sum), "b": lsos.function(jnp.linalg.norm)}), None
    ),
    "'a': A term cannot have l1 or bounds": lambda: lsos.sum_of(
        {"a": lsos.logistic(bounds=(0, 1))}
    ),
    "'b': A term cannot have l1": lambda: lsos.sum_of({"b": lsos.function(jnp.sum, l1=1)}),
    "'a': A streaming objective": lambda: lsos.sum_of(
        {"a": lsos.streaming(jnp.dot, jax.random.normal)}
    ),
    "'a': Expected an objective.* lsos.function": lambda: lsos.sum_of({"a": roughness}),
    "^The bounds leave no room": lambda: three_terms(bounds=(ZERO + 1, ZERO)).value(ZERO, DATA),
    "terms must be a dict": lambda: lsos.sum_of([lsos.logistic()]),
    "f must be a function": lambda: lsos.function(1.0),
    r"'second': data\[0\] is sparse: .* coefficients=": lambda: start_at(
        three_terms(), DATA | {"second": (sparse.BCOO.fromdense(U, n_batch=1), V)}
    ),
    "^data is sparse": lambda: start_at(lsos.finite_sum(jnp.dot), sparse.BCSR.fromdense(U)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_an_error_names_the_term(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()


def test_inside_jit_bad_input_in_any_term_gives_nan():
    @jax.jit
    def value(targets, l2):
        terms = {"first": lsos.least_squares(), "second": lsos.finite_sum(lambda w, _: w @ w, l2)}
        return lsos.sum_of(terms, 5.0).value(ZERO, DATA | {"second": targets})

    assert np.isfinite(value(V, 1.0))
    assert np.isnan([value(with_nan(V, 3), 1.0), value(V, -1.0)]).all()


def test_repr():
    objective = lsos.sum_of({"b": lsos.logistic(), "a": lsos.function(roughness)}, weights={"a": 2})
    terms = "{'b': logistic(l2=0), 'a': function(roughness, l2=0)}"
    assert repr(objective) == f"sum_of({terms}, l2=0, weights={{'a': 2}})"


def scatter(A, b, w):
    grads = A * (A @ w - b)[:, None]
    return np.cov(grads.T, bias=True) / len(A)


def test_each_table_adds_its_scatter_to_the_sandwich():
    matrix, right_side = quadratic(2.0, 3.0)
    w, inverse = np.linalg.solve(matrix, right_side), np.linalg.inv(matrix)
    right = inverse @ (scatter(X, Y, w) + 4 * scatter(U, V, w)) @ inverse
    np.testing.assert_allclose(lsos.covariance(three_terms(2.0, 3.0), w, DATA), right, rtol=1e-8)


def test_rows_of_one_weight_give_the_laplace_approximation():
    def errors(second, w):
        return lsos.covariance(three_terms(second, 3.0), w, DATA, robust=False)

    matrix, right_side = quadratic(0.25, 3.0)
    w = np.linalg.solve(matrix, right_side)
    np.testing.assert_allclose(errors(0.25, w), np.linalg.inv(200 * matrix), rtol=1e-8)
    with pytest.raises(ValueError, match="each row of each term has the weight 1 / K"):
        errors(0.3, w)
    assert np.isnan(jax.jit(errors)(0.3, w)).all()


RESIDUALS = lsos.nonlinear_least_squares(lambda w, row: row[0] @ w - row[1])


@pytest.mark.parametrize("form", ["counts", pytest.param("variances", marks=pytest.mark.slow)])
def test_a_sum_of_squares_estimates_one_dispersion(form):
    """Of a linear model with weights, a nested vector residual, and a term that is left out."""
    counts, share = np.arange(200) % 3, 25 / 199 if form == "counts" else 3.0
    inner = lsos.sum_of({"pairs": RESIDUALS, "unused": RESIDUALS}, weights={"unused": 0.0})
    objective = lsos.sum_of({"first": lsos.least_squares(), "rest": inner}, weights={"rest": share})
    rest = {"pairs": (U.reshape(25, 2, -1), 30 * V.reshape(25, 2)), "unused": (X, Y)}
    data = {"first": lsos.dataset(X, 30 * Y, counts), "rest": rest}

    roots = np.sqrt(np.r_[counts, np.full(50, share * 199 / 25)])
    A = roots[:, None] * np.vstack([X, U])
    w, (squares,), *_ = np.linalg.lstsq(A, 30 * roots * np.r_[Y, V])
    freedom = (199 if form == "counts" else np.sum(counts > 0)) + 50 - SIZE
    weight_type = None if form == "counts" else "variance"
    found = lsos.covariance(objective, w, data, robust=False, weight_type=weight_type)
    np.testing.assert_allclose(found, squares / freedom * np.linalg.inv(A.T @ A), rtol=1e-8)


@pytest.mark.slow
def test_each_output_of_a_sum_of_linear_models_has_its_own_dispersion():
    targets, squares = np.c_[Y, 1e6 * Y[::-1]], lsos.least_squares()
    w, sums, *_ = np.linalg.lstsq(X, targets)
    data = {name: lsos.dataset(X[i::2], targets[i::2]) for i, name in enumerate("ab")}
    found = lsos.standard_errors(lsos.sum_of({"a": squares, "b": squares}), w, data, robust=False)
    right = np.outer(np.diag(np.linalg.inv(X.T @ X)), sums / (200 - SIZE)) ** 0.5
    np.testing.assert_allclose(found, right, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_squares_beside_a_prior_keep_the_laplace_approximation():
    terms = {"fit": lsos.least_squares(), "prior": lsos.function(roughness)}
    objective = lsos.sum_of(terms, weights={"prior": 1 / 200})
    inverse = np.linalg.inv(X.T @ X + DIFFERENCES.T @ DIFFERENCES)

    def covariance(y):
        return lsos.covariance(objective, inverse @ X.T @ y, {"fit": lsos.dataset(X, y)}, False)

    np.testing.assert_allclose(covariance(Y), inverse, rtol=1e-8)
    with pytest.warns(UserWarning, match="Divide them by their standard deviations"):
        covariance(30 * Y)


def test_a_function_has_only_its_inverse_hessian():
    objective = lsos.function(
        lambda x: jnp.sum(jnp.exp(x) - jnp.array([2, 5]) * x) + x[0] * x[1] / 9
    )
    x = fit(objective, np.zeros(2)).params
    right = np.linalg.inv(np.diag(np.exp(x)) + np.eye(2)[::-1] / 9)
    np.testing.assert_allclose(lsos.covariance(objective, x, robust=False), right)
    with pytest.raises(ValueError, match="pass robust=False"):
        lsos.standard_errors(objective, x)


@pytest.mark.slow
def test_a_weak_prior_identifies_a_repeated_column_as_l2_does():
    A, l2 = np.hstack([X, X[:, :1]]), 1e-13
    inverse = np.linalg.inv(np.linalg.qr(np.vstack([A, np.sqrt(200 * l2) * np.eye(7)]))[1])
    terms = {"fit": lsos.least_squares(), "prior": lsos.function(lambda w: l2 * w @ w / 2)}
    w, data = np.linalg.lstsq(A, Y)[0], {"fit": lsos.dataset(A, Y)}
    found = lsos.standard_errors(lsos.sum_of(terms), w, data, robust=False)
    np.testing.assert_allclose(found, np.linalg.norm(inverse, axis=1), rtol=1e-4)
