"""Linear models with further parameters, against statsmodels and against `finite_sum`."""

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
import scipy.sparse
import statsmodels.api as sm
from helpers import KEY, SOLVERS, take_steps
from jax.flatten_util import ravel_pytree
from jax.scipy.special import gammaln
from statsmodels.miscmodels.ordinal_model import OrderedModel

import lsos_jax as lsos
from lsos_jax import Status
from lsos_jax.objectives.base import prepared_objective

RNG = np.random.default_rng(0)
X = RNG.normal(size=(400, 5)) * (RNG.random((400, 5)) < 0.3)
MARGINS = X @ RNG.normal(size=5) / 2
COUNTS = RNG.negative_binomial(2, 2 / (2 + np.exp(1 + MARGINS))).astype(float)
START = {"bias": 0.0, "slopes": np.zeros(5), "spread": 0.0}


def negative_binomial(margin, count, params):
    margin, shape = margin + params["bias"], -params["spread"]
    size = jnp.exp(shape)
    mixed = (size + count) * jnp.logaddexp(shape, margin) - size * shape - count * margin
    return gammaln(size) - gammaln(size + count) + mixed


def model(loss=negative_binomial, *args, **options):
    return lsos.linear_model(loss, *args, coefficients="slopes", **options)


def general(loss=negative_binomial, *args, **options):
    return lsos.finite_sum(lambda p, row: loss(row[0] @ p["slopes"], row[1], p), *args, **options)


def fit(objective, start, data):
    result = lsos.solve(lsos.lsos_auto(objective), start, KEY, data)
    assert result.status == Status.CONVERGED
    return result.params


def flat(tree):
    return ravel_pytree(tree)[0]


FORMS = {
    "sparse": lambda: lsos.dataset(scipy.sparse.csr_array(X), COUNTS),
    "dense": lambda: lsos.dataset(X, COUNTS),
    # The rows without weight lie outside the loss's domain.
    "weighted": lambda: lsos.dataset(
        np.vstack([X[:3], X]), np.r_[[-1e300] * 3, COUNTS], np.r_[[0] * 3, [1] * 400]
    ),
    "lazy": lambda: lsos.dataset(lsos.lazy_rows(X), COUNTS),
    "sharded": lambda: lsos.shard_rows(lsos.dataset(scipy.sparse.csr_array(X), COUNTS)),
}


@pytest.mark.parametrize(
    "form",
    [f if f in ("sparse", "weighted") else pytest.param(f, marks=pytest.mark.slow) for f in FORMS],
)
def test_negative_binomial_regression_and_its_errors(form):
    their_model = sm.NegativeBinomial(COUNTS, sm.add_constant(X))
    theirs = their_model.fit(
        their_model.fit(disp=0).params, method="newton", disp=0, cov_type="HC0"
    )
    params = fit(model(), START, data := FORMS[form]())
    alpha = np.exp(params["spread"])
    np.testing.assert_allclose([*flat(params)[:-1], alpha], theirs.params, atol=1e-6)
    errors = flat(lsos.standard_errors(model(), params, data))
    np.testing.assert_allclose([*errors[:-1], alpha * errors[-1]], theirs.bse, rtol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
def test_ordinal_regression(dtype):
    def loss(margin, level, params):
        below = jax.nn.sigmoid(params["cuts"] - margin)
        return -jnp.log(jnp.diff(jnp.pad(below, 1, constant_values=(0, 1)))[level.astype(int)])

    levels = np.digitize(MARGINS + np.random.default_rng(1).logistic(size=400), [-1, 0, 2])
    theirs = OrderedModel(levels, X, distr="logit").fit(method="newton", disp=0)
    start = {"cuts": np.arange(3, dtype=dtype), "slopes": np.zeros(5, dtype)}
    params = fit(model(loss, convex=True), start, lsos.dataset(scipy.sparse.csr_array(X), levels))
    cuts = theirs.model.transform_threshold_params(theirs.params)[1:-1]
    assert params["slopes"].dtype == dtype
    np.testing.assert_allclose(flat(params), [*cuts, *theirs.params[:5]], atol=1e-3)


@pytest.mark.slow
def test_the_path_does_not_depend_on_the_units_of_further_parameters():
    def run(unit):
        def loss(margin, count, params):
            usual = {"bias": params["bias"] / unit, "spread": params["spread"] * unit}
            return negative_binomial(margin, count, usual) + (params["far"] * unit - 2) ** 2 / 1e3

        solver = lsos.lsos_auto(model(loss))
        return lsos.solve(solver, START | {"far": 0.0}, KEY, FORMS["sparse"](), max_epochs=2, tol=0)

    usual, odd = run(jnp.asarray(1.0)), run(jnp.asarray(1e6))
    np.testing.assert_allclose(odd.history.value, usual.history.value, rtol=1e-9)
    assert 0 < 1e6 * odd.params["far"] < 4


def odd_loss(margins, target, params):
    """It has two outputs, looks up a table, and reads the coefficients themselves."""
    error = target[0] - margins[0] - params["table"][target[1].astype(int)]
    own = jnp.sum(jnp.cos(params["slopes"])) * params["z"]
    return error**2 * jnp.exp(-margins[1]) + margins[1] + own


def test_every_derivative_is_that_of_the_same_loss_in_finite_sum():
    rng = np.random.default_rng(2)
    shapes = {"table": (20,), "slopes": (6, 2), "a_spare": (3,), "z": ()}
    params = {name: jnp.asarray(rng.normal(size=shape) / 3) for name, shape in shapes.items()}
    targets, weights = np.c_[COUNTS, rng.integers(20, size=400)], rng.integers(3, size=400)
    x, v, rows = flat(params), rng.normal(size=36), jnp.array([5, 0, 399, 17, -1])

    def answers(objective, features):
        @jax.jit
        def of(data):
            problem = prepared_objective(objective, params, data).bind(params, data)
            whole, batch = problem.sample(x), problem.sample(x, rows)
            grads = batch.row_grads()
            each = (
                (*s.value_and_grad(), s.hessian()(v), s.along(v)(0.1), s.grad_since(s.at(x + v)))
                for s in (whole, batch)
            )
            return *each, batch.sum_row_grads(grads), batch.row_slopes(grads, v), whole.grad_sizes()

        return of(lsos.dataset(features, targets, weights))

    l2 = {"table": 0.1, "slopes": 0.2, "a_spare": 0.3, "z": 0.0}
    *found, sizes = answers(model(odd_loss, l2, intercept=True), scipy.sparse.csr_array(X))
    *right, exact_sizes = answers(general(odd_loss, l2), np.c_[X, np.ones(400)])
    np.testing.assert_allclose(flat(found), flat(right), rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(sizes, exact_sizes, rtol=0.6)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in SOLVERS if name != "lsos_auto"])
def test_the_papers_solvers_take_the_same_steps_as_on_finite_sum(name):
    found, _ = take_steps(SOLVERS[name](model(l2=1.0)), START, FORMS["sparse"](), 25)
    right, _ = take_steps(SOLVERS[name](general(l2=1.0)), START, (X, COUNTS), 25)
    np.testing.assert_allclose(flat(found.params), flat(right.params), atol=1e-8)


@pytest.mark.slow
def test_penalties_bounds_and_priors():
    l1, upper = (
        {"bias": 0, "slopes": 0.1, "spread": 0},
        {"bias": None, "slopes": None, "spread": -1},
    )
    prior = lsos.function(lambda p: jnp.sum(jnp.diff(p["slopes"]) ** 2) / 100 + p["bias"] ** 2)
    found, right = (
        fit(
            lsos.sum_of({"fit": term, "prior": prior}, l1=l1, bounds=(None, upper)),
            START,
            {"fit": data},
        )
        for term, data in ((model(), FORMS["sparse"]()), (general(), (X, COUNTS)))
    )
    np.testing.assert_allclose(flat(found), flat(right), atol=1e-6)
    assert found["spread"] == -1 and 0 in found["slopes"]


@pytest.mark.slow
def test_derivatives_of_the_solution_under_vmap():
    def slopes(make, data):
        def solution(l2):
            return flat(lsos.solve(lsos.lsos_auto(make(l2=l2)), START, KEY, data).params)

        return jax.vmap(jax.jacrev(solution))(np.array([0.01, 1.0]))

    right = slopes(general, (X, COUNTS))
    for form in "sparse", "sharded":
        np.testing.assert_allclose(slopes(model, FORMS[form]()), right, atol=1e-5)


@pytest.mark.slow
def test_a_saved_state_goes_on(tmp_path):
    terms = {"fit": model(), "prior": lsos.function(lambda p: p["bias"] ** 2)}
    for name, objective, data in [
        ("alone", model(), FORMS["sparse"]()),
        ("sum", lsos.sum_of(terms), {"fit": FORMS["sparse"]()}),
    ]:
        solver, start = lsos.lsos_auto(objective), START | {"slopes": [0.0] * 5}
        state = solver.step(solver.init(start, data), KEY, data)[0]
        with ocp.StandardCheckpointer() as checkpointer:
            checkpointer.save(tmp_path / name, state)
        restored = lsos.restore_state(tmp_path / name, solver.init(start, data))
        found, right = (solver.step(each, KEY, data)[0] for each in (restored, state))
        np.testing.assert_array_equal(flat(found), flat(right))


def test_memory_follows_the_stored_entries():
    rng, rows, columns = np.random.default_rng(0), 20_000, 50_000
    features = scipy.sparse.random_array((rows, columns), density=2e-4, rng=rng)
    data, start = lsos.dataset(features, np.ones(rows)), START | {"slopes": np.zeros(columns)}
    run = jax.jit(lambda data: lsos.solve(lsos.lsos_auto(model(l2=1e-3)), start, KEY, data))
    assert run.lower(data).compile().memory_analysis().temp_size_in_bytes < 8 * rows * columns / 100
    state = jax.eval_shape(lambda data: lsos.saga(model()).init(start, data), data)
    assert state.gradient.entries.values.shape == (rows, 3)


@pytest.mark.parametrize(
    ("objective", "start", "message"),
    [
        (model(), np.zeros(5), "a dict with the coefficients 'slopes', got ndarray"),
        (model(), {"w": np.zeros(5)}, r"coefficients 'slopes', got \['w'\]"),
        (model(), START | {"slopes": np.zeros(4)}, r"params\['slopes'\] must have shape \(5,\)"),
        (model(lambda m, y, p: p["slopes"]), START, "must return one scalar"),
        (lsos.poisson(), START, "use lsos.linear_model with coefficients="),
    ],
)
def test_errors(objective, start, message):
    with pytest.raises(ValueError, match=message):
        objective.value(start, FORMS["dense"]())
