"""A fit runs the user's code as it is now, and compiles only when it has to."""

import dataclasses
import gc
import weakref
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, compilations
from jax import lax
from jax.experimental import sparse
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

import lsos_jax as lsos
from lsos_jax import parts
from lsos_jax._core.closures import close
from lsos_jax._core.compiled import KEPT, jit_arrays
from lsos_jax._core.identity import identity

slow = pytest.mark.slow
RNG = np.random.default_rng(4)
X, ZERO = RNG.normal(size=(30, 3)), np.zeros(3)
Y, CENTRE = X @ [1, -2, 0.5] + 0.1 * RNG.normal(size=30), np.array([2.0, -3.0, 0.5])


def square(w, row):
    return (row[0] @ w - row[1]) ** 2 / 2


def with_vjp(centre):
    pull = jax.custom_vjp(lambda w: jnp.sum((w - centre) ** 2) / 2)
    pull.defvjp(lambda w: (pull(w), w), lambda w, g: (g * (w - centre),))
    return pull


def with_jvp(centre):
    pull = jax.custom_jvp(lambda w: jnp.sum((w - centre) ** 2) / 2)
    pull.defjvps(lambda t, _, w: (w - centre) @ t)
    return pull


def pulled(pull):
    solver = lsos.saga(lsos.finite_sum(lambda w, row: square(w, row) + pull(w)), initial_step=0.1)
    return lsos.solve(solver, ZERO, KEY, (X, Y), tol=1e-8).params


def exact(centre):
    return np.linalg.solve(X.T @ X / 30 + np.eye(3), X.T @ Y / 30 + centre)


@pytest.mark.parametrize("make", [with_vjp, with_jvp])
@slow
def test_a_rule_reads_a_new_array_or_a_new_tracer(make):
    for centre in jnp.zeros(3), jnp.array(CENTRE):
        np.testing.assert_allclose(pulled(make(centre)), exact(centre), atol=1e-7)
        found = jax.jit(lambda centre: pulled(make(centre)))(centre)
        np.testing.assert_allclose(found, exact(centre), atol=1e-7)
    with pytest.raises(ValueError, match="Make that value an argument"):
        jax.eval_shape(jax.jacfwd(lambda centre: pulled(make(centre))), CENTRE)


def second_rule(c):
    """Only the rule of the rule reads c."""
    slope = jax.custom_jvp(jnp.cos)
    slope.defjvps(lambda t, _, x: c * t)
    function = jax.custom_jvp(jnp.sin)
    function.defjvps(lambda t, _, x: slope(x) * t)
    return function


def backward_rule(c):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, None), lambda _, g: (c * g,))
    return function


def endless_rules(c, order=0):
    function = jax.custom_jvp(lambda x: x + order)
    function.defjvps(lambda t, _, x: (c if order == 9 else endless_rules(c, order + 1)(x)) * t)
    return function


def batching_rule(c):
    function = jax.custom_batching.custom_vmap(lambda x: x)
    function.def_vmap(lambda _, batched, x: (c * x, batched[0]))
    return function


def on_host(c):
    return lambda x: jax.pure_callback(lambda x: c * x, x, x)


def in_a_loop(function):
    return lambda x: lax.scan(lambda x, _: (function(x), None), x, length=2)[0]


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, jax.checkpoint, in_a_loop])
@pytest.mark.parametrize(
    "make", [second_rule, backward_rule, endless_rules, batching_rule, on_host]
)
def test_functions_that_differ_anywhere_are_told_apart(make, wrap):
    one, other = (close(wrap(make(np.float64(c))), np.float64(1)).program for c in (2, 3))
    assert one != other


@pytest.mark.parametrize(
    "function",
    [
        jax.nn.relu,
        jax.nn.softplus,
        jnp.sinc,
        lambda x: jax.scipy.special.xlogy(x, x) + jax.scipy.special.log_ndtr(x),
        lambda x: jnp.linalg.solve(x * jnp.eye(2), jnp.ones(2)),
        lambda x: jax.pure_callback(np.sin, x, x),
        lambda x: jax.jit(lambda x: jax.nn.relu(x))(x),
        lambda x: in_a_loop(second_rule(np.float64(2)))(x),
        lambda x: backward_rule(2.0)(x),
        lambda x: x * jax.random.normal(jax.random.key(0)),
        lambda x: jax.scipy.stats.t.logpdf(x, 3.0),
        lambda x: jax.checkpoint(lambda x: x, policy=jax.checkpoint_policies.dots_saveable)(x),
    ],
)
def test_an_unchanged_function_is_recognised(function):
    assert close(function, np.float64(1)).program == close(function, np.float64(1)).program


def as_primitive(function):
    primitive = Primitive("shifted")
    primitive.def_abstract_eval(lambda y: y)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    batching.defvectorized(primitive)
    return primitive.bind


def as_hijax_primitive(function):
    hijax = pytest.importorskip("jax.experimental.hijax")

    class Shifted(getattr(hijax, "VJPHiPrimitive", None) or hijax.HiPrim):
        def __init__(self, aval):
            self.in_avals, self.out_aval, self.params = (aval,), aval, {}
            super().__init__()

        def expand(self, y):
            return function(y)

        def batch(self, axis_data, args, dims):
            return Shifted(jax.typeof(args[0]))(*args), dims[0]

    return lambda y: Shifted(jax.typeof(y))(y)


def as_batching_rule(function):
    """Only the rule calls `function`."""
    mapped = jax.custom_batching.custom_vmap(lambda y: y)
    mapped.def_vmap(lambda _, batched, y: (function(y), batched[0]))
    return mapped


def as_callback(function):
    return lambda y: jax.pure_callback(function, y, y, vmap_method="expand_dims")


@pytest.mark.parametrize("wrap", [lambda f: f, in_a_loop])
@pytest.mark.parametrize("make", [as_primitive, as_hijax_primitive, as_batching_rule, as_callback])
def test_code_outside_the_trace_sees_a_variable_as_it_is_now(make, wrap):
    shifted = make(lambda y: y + offset)
    objective = lsos.finite_sum(lambda w, y: (w - wrap(shifted)(y)) ** 2)
    for offset in 1.0, 5.0:
        total = offset * (2 if wrap is in_a_loop else 1)
        assert objective.value(0.0, Y) == pytest.approx(np.mean((Y + total) ** 2))


def as_sequential(function):
    """It is wrapped anew each time, since JAX 0.12 keeps its trace of the wrapped function."""
    return lambda x: jax.custom_batching.sequential_vmap(lambda x: function(x))(x)


@pytest.mark.parametrize("make", [as_batching_rule, pytest.param(as_sequential, marks=slow)])
def test_a_custom_vmap_compiles_again_only_if_its_rule_has_changed(make):
    mapped = make(lambda x: jnp.tanh(gain * x))
    solver = lsos.saga(lsos.finite_sum(lambda w, row: square(w, (mapped(row[0]), row[1]))))
    compiled = []
    for gain in 1.0, 1.0, 2.0:
        with compilations() as events:
            result = lsos.solve(solver, ZERO, KEY, (X, Y), max_epochs=2)
        compiled.append(bool(events))
        residuals = np.tanh(gain * X) @ np.asarray(result.params) - Y
        assert float(result.value) == pytest.approx(np.mean(residuals**2) / 2)
    assert compiled == [True, False, True]


def test_a_stream_follows_the_default_generator():
    objective = lsos.streaming(lambda x, noise: x + noise, jax.random.normal, epoch_size=3)
    for generator in "threefry2x32", "rbg":
        with jax.default_prng_impl(generator):
            keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(3))
            assert objective.value(0.0) == pytest.approx(jax.vmap(jax.random.normal)(keys).mean())


READING_A_FLOAT = {
    "product": lambda c, x: c * x,
    "power": lambda c, x: x**c,
    "library": lambda c, x: optax.huber_loss(x, delta=c) + jax.nn.leaky_relu(-x, c),
    "result": lambda c, x: c,
    "scan": lambda c, x: lax.scan(lambda a, b: (c * a + b * x, a), x, jnp.arange(3.0))[0],
    "while": lambda c, x: lax.while_loop(lambda a: a < 9 * c, lambda a: a + c * x, x),
    "switch": lambda c, x: lax.switch(1, [lambda: x + 7.0, lambda: c * x - 0.25, lambda: x / c]),
    "nested": lambda c, x: jax.checkpoint(in_a_loop(lambda a: jnp.sin(c * a)))(x),
}


@pytest.mark.parametrize("place", READING_A_FLOAT)
@pytest.mark.parametrize("kind", [float, jnp.asarray])
def test_a_new_number_is_seen_wherever_it_is_read_and_an_array_is_an_argument(kind, place):
    x, programs = np.float64(1.25), set()
    for c in map(kind, (0.5, 1.0, 2.0)):
        function = lambda x, c=c: READING_A_FLOAT[place](c, x)  # noqa: E731
        closure = close(function, x)
        programs.add(closure.program)
        np.testing.assert_allclose(jax.jvp(closure, (x,), (x,)), jax.jvp(function, (x,), (x,)))
    assert len(programs) == (3 if kind is float else 1)


def test_new_arrays_in_the_loss_a_schedule_and_optax_and_new_options_compile_nothing():
    def run(l2, factor, rate, length):
        solver = lsos.build_solver(
            lsos.finite_sum(lambda w, row: square(w, (row[0], factor * row[1])), l2),
            sampler=parts.partition(30),
            gradient=parts.minibatch(),
            direction=optax.scale(rate),
            step_rule=parts.predefined_steps(lambda k: length / (k + 1)),
        )
        return lsos.solve(solver, ZERO, KEY, (X, Y), max_epochs=3).params

    first, second = (list(map(jnp.asarray, each)) for each in ([1.0, -0.1, 1.0], [-2.5, -0.3, 0.7]))
    run(0.1, *first)
    with compilations() as events:
        found = run(0.4, *second)
    assert not events
    w = ZERO
    for k in range(3):
        w = w - 0.3 * 0.7 / (k + 1) * (X.T @ (X @ w + 2.5 * Y) / 30 + 0.4 * w)
    np.testing.assert_allclose(found, w, rtol=1e-6)


class Model:
    """Its loss is sum exp(rate * (w - row)), with a rule that reads `rate` whenever it runs."""

    def __init__(self, rate, mode):
        self.rate, self.mode = rate, mode

    def loss(self, w, row):
        if self.mode == "vjp":
            grow = jax.custom_vjp(lambda r: jnp.exp(self.rate * r))
            grow.defvjp(lambda r: (grow(r), r), lambda r, g: (self.rate * grow(r) * g,))
        else:
            grow = jax.custom_jvp(lambda r: jnp.exp(self.rate * r))
            grow.defjvps(lambda t, _, r: self.rate * grow(r) * t)
        return jnp.sum(grow(w - row))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
@pytest.mark.parametrize(("mode", "order"), [("vjp", 1), ("vjp", 2), ("jvp", 1), ("jvp", 4)])
def test_a_derivative_never_runs_the_rule_of_an_earlier_loss(mode, order, wrap):
    rate = order + 0.25 * (wrap is jax.jit)  # so that each case keeps a program of its own
    earlier = Model(rate, mode)
    wrap(lsos.finite_sum(earlier.loss).value)(0.0, Y)
    value = wrap(lsos.finite_sum(Model(rate, mode).loss).value)
    value(0.0, Y)
    earlier.rate = -7.0
    for _ in range(order):
        value = jax.grad(value)
    assert value(0.0, Y) == pytest.approx(rate**order * np.exp(-rate * Y).mean())


@pytest.mark.parametrize("call", ["init", "solve", "covariance"])
def test_a_second_trace_never_runs_the_rule_of_an_earlier_loss(call):
    def run(model):
        objective = lsos.finite_sum(lambda w, row: model.loss(w, row) - w, convex=True)
        if call == "covariance":
            return lsos.covariance(objective, best, Y, robust=False)[0, 0]
        if call == "init":
            return lsos.saga(objective).init(best, Y).gradient
        return lsos.solve(lsos.lsos_auto(objective), 0.0, KEY, Y).params

    best, earlier = -2 * np.log(np.exp(-Y / 2).mean() / 2), Model(0.5, "vjp")
    first = run(earlier)
    earlier.rate = -7.0
    with compilations() as events:
        again = run(Model(0.5, "vjp"))
    with jax.default_device(jax.devices()[0]):
        retraced = run(Model(0.5, "vjp"))
    assert not events
    chex.assert_trees_all_close(first, again, retraced)
    if call != "init":
        assert retraced == pytest.approx(best if call == "solve" else 2 / len(Y))


def test_a_linear_loss_leaks_no_tracer():
    """The minimum of mean(X) w + |w|^2 / 2 is -mean(X)."""
    solver = lsos.lsos_auto(lsos.finite_sum(lambda w, row: row @ w, l2=1.0))
    with jax.checking_leaks():
        result = lsos.solve(solver, ZERO, KEY, X)
    np.testing.assert_allclose(result.params, -X.mean(0))


def test_a_repeated_product_is_computed_once_and_similar_ones_are_not_merged():
    def loss(w):
        return jnp.exp(X[0] * 2 @ w) + (w @ w) * jnp.sin(w @ w) + (w * 2.0 - w * 3.0) @ w**2

    closure = close(loss, CENTRE)
    assert str(closure.program.jaxpr).count("dot_general") == 3
    assert closure(CENTRE) == pytest.approx(loss(CENTRE))


def test_a_loss_may_make_a_sparse_matrix():
    def loss(w, row):
        return square(sparse.BCOO.fromdense(jnp.diag(w), nse=3) @ jnp.ones(3), row)

    assert lsos.finite_sum(loss).value(CENTRE, (X, Y)) == pytest.approx(
        np.mean(square(CENTRE, (X, Y)))
    )


def test_branches_keep_their_constants():
    scaled = jax.custom_jvp(lambda x: jnp.sin(x) * CENTRE)
    scaled.defjvps(lambda t, _, x: t * jnp.cos(x) * CENTRE)

    def loss(w, row):
        return jax.grad(lambda x: lax.cond(x[0] > 0, scaled, lambda x: x, x).sum())(w + row).sum()

    expected = np.where(X[:, 0] > 0, np.cos(X) @ CENTRE, 3).mean()
    assert lsos.finite_sum(loss).value(ZERO, X) == pytest.approx(expected)


@pytest.mark.parametrize("large", [1 + 1e-12, np.full(3, 1 + 1e-12)], ids=["float", "array"])
def test_a_loss_may_turn_on_x64_inside(large):
    def loss(w, row):
        with jax.enable_x64(True):
            small = (large + 0 * w.astype(float) - 1) * 1e12
            return jnp.sum((w.astype(float) - small * row.astype(float)) ** 2).astype("f4")

    with jax.enable_x64(False):
        result = lsos.solve(lsos.lsos_auto(lsos.finite_sum(loss)), ZERO, KEY, X)
    np.testing.assert_allclose(result.params, X.mean(0), atol=1e-3)


@pytest.mark.parametrize("outer", [lambda f: f, jax.jit])
@pytest.mark.parametrize("inner", [lambda f: f, jax.jit])
def test_a_ref_is_refused_with_the_remedy(inner, outer):
    def value(scale):
        return lsos.finite_sum(inner(lambda w, row: scale[...] * (w - row) ** 2)).value(0.0, Y)

    with pytest.raises(TypeError, match="Read the Ref outside"):
        outer(value)(jax.new_ref(jnp.array(2.0)))


@slow
def test_a_real_exponent_gets_no_tangent():
    rows = np.random.default_rng(0).normal(size=(4, 4100))  # wide enough for `one_at_a_time`

    def value(l2, power):
        solver = lsos.saga(lsos.finite_sum(lambda w, row: jnp.mean((w - row) ** power), l2))
        return lsos.solve(solver, np.zeros(4100), KEY, rows, tol=0, max_epochs=1).value

    whole = jax.jvp(lambda l2: value(l2, 2), (0.1,), (1.0,))
    for power in 2.0, jnp.array(2.0):
        real = jax.jvp(lambda l2, power=power: value(l2, power), (0.1,), (1.0,))
        np.testing.assert_allclose(real, whole)


@dataclasses.dataclass
class Scaled(parts.Direction):
    factor: float

    def direction(self, state, context):
        return -self.factor * context.grad, state


def descent(direction):
    rule, objective = parts.predefined_steps(1.0), lsos.least_squares()
    return lsos.build_solver(objective, direction=direction, step_rule=rule)


def test_a_step_sees_a_part_as_it_is_now():
    direction, data = Scaled(0.1), lsos.dataset(X, Y)
    solver = descent(direction)
    state = solver.init(ZERO, data)
    first = solver.step(state, KEY, data)[0].params
    with compilations() as events:
        solver.step(state, KEY, data)
    assert not events
    direction.factor = 0.2
    np.testing.assert_allclose(solver.step(state, KEY, data)[0].params, 2 * first)


def test_each_of_two_rules_from_one_source_is_read_to_the_second_order():
    def square_with(curvature):
        slope = jax.custom_jvp(lambda x: 2 * x)
        slope.defjvps(lambda t, *_: curvature * t)
        square = jax.custom_jvp(lambda x: x**2)
        square.defjvps(lambda t, _, x: slope(x) * t)
        return square

    def identity_with(curvature):
        first, second = square_with(2.0), square_with(curvature)
        return identity(jax.make_jaxpr(lambda x: first(x) + second(x))(1.0))

    assert identity_with(3.0) == identity_with(3.0) != identity_with(4.0)


def test_old_programs_and_what_they_hold_are_freed(quick_collections):
    data, direction = lsos.dataset(X, Y), Scaled(0.1)
    descent(direction).init(ZERO, data)
    reference = weakref.ref(direction)
    del direction
    for count in range(1, KEPT + 1):
        lsos.baselines.mnj(lsos.least_squares()).init(ZERO, lsos.dataset(X[:count], Y[:count]))
    gc.collect()
    assert reference() is None


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux")
def test_memory_mappings_stop_growing(quick_collections):
    compiled = jit_arrays(lambda x, power: jnp.sort(x**power))

    def mappings(power):
        compiled(ZERO, power)
        gc.collect()
        return len(Path("/proc/self/maps").read_text().splitlines())

    counts = [mappings(power) for power in range(2, 2 * KEPT + 3)]
    assert counts[-1] - counts[KEPT] < (counts[KEPT] - counts[0]) / 4
