"""Any loss of any pytree of parameters, differentiated by JAX."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp

from lsos_jax._core.calculus import AT_ONCE, Modes
from lsos_jax._core.control import join_over, sum_over
from lsos_jax._core.cost import costs
from lsos_jax._core.fusion import apart
from lsos_jax._core.numerics import column_norms, dot, ratio
from lsos_jax._core.options import warn_once
from lsos_jax._core.primitives import frozen
from lsos_jax._core.programs import uses
from lsos_jax._core.trees import PyTree, cast_floats, pytree, static
from lsos_jax.data.dataset import Dataset
from lsos_jax.data.examples import allows_infinity, as_examples, is_wide, name_of, take_rows
from lsos_jax.data.lazy import is_lazy
from lsos_jax.data.placement import adopt_sharding
from lsos_jax.data.sharding import Sharded
from lsos_jax.objectives.base import Objective, dtype_of, unsharded
from lsos_jax.objectives.blocks import InBlocks
from lsos_jax.objectives.curvature import Estimator, Form
from lsos_jax.objectives.faults import harmful_infinities, misread, nans, not_finite
from lsos_jax.objectives.general_curvature import estimator_for
from lsos_jax.objectives.penalty import Bounds, Penalty
from lsos_jax.objectives.problem import PASS_ENTRIES, Problem, scalar_loss
from lsos_jax.objectives.sample import Line, LinearMap, Sample, Three
from lsos_jax.objectives.user_function import PARAMETER, Role, UserFunction

T = TypeVar("T")
RowLoss = Callable[[PyTree, PyTree], jax.Array]

_ALL_ENTRIES = 2**23
"""Up to this many numbers, a pass takes all rows at once if that spares copying them."""
_PARAMETER_COPIES = 8
"""Each block gives a gradient of its own. So its rows must cost at least as much as this many."""
_VERY_SPARSE = 0.05
"""Below this fraction of stored entries, dense rows are over ten times the work."""


def finite_sum(
    loss: RowLoss,
    l2: PyTree = 0.0,
    *,
    convex: bool = False,
    l1: PyTree = None,
    bounds: Bounds | None = None,
) -> Objective:
    """The mean of a loss of your own, over any pytree of parameters.

        F(x) = mean_i loss(x, example_i) + l2/2 |x|^2 + l1 |x|_1

    The data is any pytree of arrays with a common leading axis, and an example is one slice of it.
    It may hold infinities, as long as the loss and its gradient are finite, but no NaN. With data
    from `dataset`, an example is `(features, target)` and the weights apply. Sparse rows are then
    made dense, with a warning if they are very sparse.

    Args:
        loss: a smooth function `loss(params, example)` that returns a scalar. JAX must be able to
            differentiate it, in reverse mode or at least in forward mode.
        l2: the strength of the quadratic penalty: a number, or a pytree like the parameters whose
            leaves broadcast to theirs.
        convex: declare the loss convex. That turns off damping and the search for saddle points,
            and allows longer steps, so set it only if it is true.
        l1: the strength of the L1 penalty, like `l2`. Only `lsos_auto` takes it.
        bounds: `(lower, upper)`, each like `l2` or None. Only `lsos_auto` takes them, and it never
            evaluates the loss outside.

    Returns:
        An `Objective`.

    Examples:
        >>> import jax.numpy as jnp, lsos_jax as lsos
        >>> objective = lsos.finite_sum(lambda params, example: (params["mean"] - example) ** 2)
        >>> print(objective.value({"mean": 1.0}, jnp.array([0.0, 4.0])))
        5.0
    """
    if not callable(loss):
        raise TypeError(f"loss must be a function loss(params, example), got {loss!r}.")
    return FiniteSum(Penalty.checked(l2, l1, bounds), loss, convex)


@pytree
class FiniteSum(Objective):
    penalty: Penalty
    loss: RowLoss
    convex: bool = static()

    def _signature(self) -> tuple[str, dict[str, Any]]:
        return "finite_sum", {"loss": self.loss, "convex": self.convex}

    def check_data(self, data: Any) -> PyTree:
        if isinstance(rows := unsharded(data), Dataset) and rows.offsets is not None:
            raise ValueError(
                f"{self._signature()[0]} takes no offsets: they are added to margins, and only a "
                "linear model has those. Use lsos.linear_model, or pass the data as "
                "(X, y, offsets) and add them in the loss."
            )
        return adopt_sharding(data if isinstance(data, Sharded) else as_examples(data))

    def bind(self, params: PyTree, data: PyTree) -> Problem:
        return GeneralProblem(self, params, data)

    def _closed(self, params: PyTree, data: PyTree) -> Objective:
        data, dtype = unsharded(data), dtype_of(params)
        names = None
        if isinstance(data, Dataset):
            names = ["features", "targets"]
            _warn_if_sparse(data, self._signature()[0])
            data = jax.ShapeDtypeStruct(data.shape, dtype), data.targets
        example = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape[1:], _as_traced(a.dtype)), data, is_leaf=is_lazy
        )
        return self._closed_for(params, example, names)

    def _checked(self, output: Any, dtype: Any) -> jax.Array:
        return scalar_loss(output, dtype)

    def _closed_for(self, params: PyTree, example: PyTree, names: list[str] | None = None) -> Self:
        def shaped(leaf: Any, dtype: Any = None) -> jax.ShapeDtypeStruct:
            real = dtype is not None and jnp.issubdtype(leaf.dtype, jnp.floating)
            return jax.ShapeDtypeStruct(leaf.shape, dtype if real else leaf.dtype)

        dtype, loss = dtype_of(params), self.loss
        names = names or [name_of(path) for path, _ in jax.tree.leaves_with_path(example, is_wide)]
        closure = UserFunction.of(
            lambda *args: self._checked(loss(*args), dtype),
            (jax.tree.map(shaped, params), jax.tree.map(lambda a: shaped(a, dtype), example)),
            [PARAMETER] * len(jax.tree.leaves(params)) + list(map(Role, names)),
        )
        return dataclasses.replace(self, loss=closure)


def _as_traced(dtype: Any) -> Any:
    return jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)


def _warn_if_sparse(data: Dataset, name: str) -> None:
    if data.features.num_stored < _VERY_SPARSE * math.prod(data.shape):
        warn_once(
            f"{name} makes each sparse row dense, which is slow on data as sparse as this. If "
            "the loss depends on the params only through features @ params, use "
            "lsos.linear_model, which also takes a matrix of params."
        )


class GeneralProblem(Problem):
    def __init__(self, objective: Any, params: PyTree, data: PyTree) -> None:
        super().__init__(params, data, objective.penalty, objective.convex)
        self._loss = objective.loss
        self.shapes = [leaf.shape for leaf in jax.tree.leaves(params)]
        closure: Any = objective.loss
        program, shared = closure.program.jaxpr, len(closure.constants) + len(self.shapes)
        by_row = [index >= shared for index in range(len(program.invars))]
        self.row_cost, self.shared_cost = costs(program, by_row)
        self.forward_entries = min(self.size, AT_ONCE) * costs(program, by_row, False)[0].entries
        self.looks_up = self.has_rows and sum(self.row_cost) < self.size
        self.modes = self._modes_of(program, shared)
        self.has_reverse_mode, self.is_iterative = self.modes.reverse, uses(program, "while")

    def _modes_of(self, program: Any, num_shared: int) -> Modes:
        """Those in which the derivatives are taken."""
        shapes = (variable.aval for variable in program.invars[num_shared:])
        example = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in shapes]
        x, loss, unflatten = (
            jax.ShapeDtypeStruct((self.size,), self.dtype),
            self._loss,
            self.unflatten,
        )
        return Modes(lambda x, example: loss(unflatten(x), example), x, example)

    def sample(self, x: jax.Array, rows: jax.Array | None = None) -> Sample:
        if rows is None and (self.lazy or self.level is not None):
            return InBlocks(self, x)
        return self._sample(x, rows)

    def _sample(self, x: jax.Array, rows: jax.Array | None) -> "GeneralSample":
        return GeneralSample(self, x, rows)

    def estimator(self, form: Form = "best") -> Estimator:
        return estimator_for(self, form)

    @functools.cached_property
    def hessian_sum(self) -> Callable[[jax.Array], LinearMap]:
        """The function from x to the sum of this device's rows' Hessians there.

        If the rows fit in one block, the products at x share the work that depends on x alone.
        """
        # Of a copy, so that no cycle keeps tracers alive.
        everything = functools.partial(GeneralSample, copy.copy(self), rows=None)
        modes, box = self.modes, self.box

        def in_blocks(x: jax.Array, v: jax.Array) -> jax.Array:
            return everything(x).sum_blocks(lambda f: modes.hessian(f, x, box)(v), v)

        if not self.in_one_block or not modes.linearises:
            product = apart(in_blocks)
            return lambda x: functools.partial(product, x)
        linearise = apart(lambda x: everything(x).linearised())
        apply = apart(lambda product, v: product(v))
        return lambda x: functools.partial(apply, linearise(x))

    @property
    def work(self) -> int:
        return self.num_rows * (self.row_cost.work + 1) + self.shared_cost.work + self.size

    def faults(self) -> dict[str, jax.Array]:
        found = super().faults() | misread(self, self._loss)
        return found | (nans(self.examples) if allows_infinity(self.examples) else {})

    def faults_at(self, x: jax.Array, with_grad: bool) -> dict[str, jax.Array]:
        stored = not self.endless and allows_infinity(self.examples)
        found = harmful_infinities(self, x, with_grad) if stored else {}
        return found | (not_finite(self, x) if with_grad and self.has_rows else {})

    def arguments(self, x: jax.Array, example: PyTree) -> tuple[PyTree, ...]:
        """Those of the user's function."""
        return self.unflatten(x), example

    def output(self, x: jax.Array, example: PyTree) -> jax.Array:
        """What the user's function returns."""
        return self._loss(*self.arguments(x, example))

    def loss(self, x: jax.Array, example: PyTree) -> jax.Array:
        return self.output(x, example)

    def row_grad(self, x: jax.Array, example: PyTree) -> jax.Array:
        return self.modes.grad(lambda x: self.loss(x, example), x)

    def outputs(self, x: jax.Array, examples: PyTree, weights: jax.Array) -> jax.Array:
        """Those of rows from `gather`, without their weights."""
        return jax.vmap(self.output, (None, 0))(self._shielded(x, weights), examples)

    def losses(self, x: jax.Array, examples: PyTree, weights: jax.Array) -> jax.Array:
        return jax.vmap(self.loss, (None, 0))(self._shielded(x, weights), examples)

    def _shielded(self, x: jax.Array, weights: jax.Array) -> jax.Array:
        """If no row has weight, none stands in, and their NaNs must not reach x."""
        return jnp.where(self.left_out(weights).all(), frozen(x), x) if self.leaves_rows_out else x

    def gather(self, rows: jax.Array | None) -> tuple[PyTree, jax.Array]:
        """The examples and the weights of `rows`, or of all."""
        if rows is None and self._usable_as_stored:
            return self.examples, self.weights(None)
        rows = jnp.arange(self.num_rows, dtype=jnp.int32) if rows is None else rows
        weights = self.weights(rows)
        # A row without weight is replaced by one with, so that it cannot put NaN in a gradient.
        if self.leaves_rows_out:
            counts = (rows >= 0) & ~self.left_out(weights)
            rows = jnp.where(counts, rows, rows[jnp.argmax(weights)])
        return cast_floats(self.fetch(jnp.maximum(rows, 0)), self.dtype), weights

    def fetch(self, rows: jax.Array) -> PyTree:
        taken = take_rows(self.examples, rows)
        if isinstance(self.examples, Dataset):
            return taken.features.todense(), taken.targets
        return taken

    def block_size(self, extra: int = 0) -> int:
        example = jax.eval_shape(self.fetch, jax.ShapeDtypeStruct((1,), jnp.int32))
        stored = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(example))
        room = max(PASS_ENTRIES, _PARAMETER_COPIES * (self.size + self.shared_cost.entries))
        return max(room // (stored + self._row_entries + extra + 1), 1)

    @property
    def _row_entries(self) -> int:
        """Those that a row's gradient writes, beside a constant factor."""
        return self.row_cost.entries if self.modes.reverse else self.forward_entries

    @property
    def in_one_block(self) -> bool:
        uncopied = self._usable_as_stored and self.num_rows * self._row_entries <= _ALL_ENTRIES
        return uncopied or self.block_size() >= self.num_rows

    @property
    def _usable_as_stored(self) -> bool:
        """Whether the loss can take all rows at once, without a copy of them."""
        if self.leaves_rows_out or self.endless or isinstance(self.examples, Dataset):
            return False
        real = (a for a in jax.tree.leaves(self.examples) if jnp.issubdtype(a.dtype, jnp.floating))
        return all(leaf.dtype == self.dtype for leaf in real)


class GeneralSample(Sample):
    problem: GeneralProblem

    def __init__(self, problem: GeneralProblem, x: jax.Array, rows: jax.Array | None) -> None:
        super().__init__(problem, x, rows)
        self._batch = None if rows is None else problem.gather(rows)

    def at(self, x: jax.Array) -> Self:
        moved = copy.copy(self)
        moved.x = x
        return moved

    def along(self, direction: jax.Array) -> Line:
        problem = self.problem
        x, rates = problem.shared(self.x), problem.shared(direction)

        def line(t: jax.Array) -> jax.Array:
            moved, point = self.x + t * direction, x + problem.shared(t) * rates
            loss = self.sum_blocks(lambda loss: loss(point), point[0])
            return self._mean(loss) + dot(problem.ridge * moved, moved) / 2

        return line

    def before_and_after(self, direction: jax.Array, t: jax.Array) -> Three:
        """From one copy of the loss."""
        points = jnp.stack([self.x, self.x + t * direction])
        values, grads = jax.vmap(lambda x: self.at(x).value_and_grad())(points)
        return values[0], grads[0], values[1]

    def row_grads(self) -> jax.Array:
        return self._for_each_row(self._grads)

    def row_slopes(self, row_grads: jax.Array, v: jax.Array) -> jax.Array:
        return dot(row_grads, v)

    def sum_row_grads(self, row_grads: jax.Array) -> jax.Array:
        return self.problem.sum_shards(jnp.sum(row_grads, axis=0))

    def grad_sizes(self) -> jax.Array:
        problem = self.problem

        def norms(rows: jax.Array) -> jax.Array:
            examples, weights = problem.gather(rows)
            return column_norms(self._grads(examples, jnp.sqrt(weights)))

        own = sum_over(norms, problem.in_blocks(extra=problem.size), self.x, jnp.hypot)
        unit = problem.sum_shards(own)  # squares of the gradients themselves could underflow
        return unit * jnp.sqrt(self._mean(ratio(own, unit) ** 2))

    def _for_each_row(self, function: Callable[[PyTree, jax.Array], jax.Array]) -> jax.Array:
        if self._batch is not None:
            return function(*self._batch)
        problem, blocks = self.problem, self.problem.in_blocks()
        return join_over(lambda rows: function(*problem.gather(rows)), blocks, problem.num_rows)

    def _grads(self, examples: PyTree, weights: jax.Array) -> jax.Array:
        grads = jax.vmap(self.problem.row_grad, (None, 0))
        return self.problem.weigh(weights, grads(self.problem.shared(self.x), examples))

    def _loss_sum(self) -> jax.Array:
        x = self.problem.shared(self.x)
        return self.sum_blocks(lambda loss: loss(x), x[0])

    def _grad_sum(self) -> jax.Array:
        x = self.problem.shared(self.x)
        return self.sum_blocks(lambda loss: self.problem.modes.grad(loss, x), x)

    def _loss_and_grad_sums(self) -> tuple[jax.Array, jax.Array]:
        x = self.problem.shared(self.x)
        return self.sum_blocks(lambda loss: self.problem.modes.value_and_grad(loss, x), (x[0], x))

    def _hessian_sum(self) -> LinearMap:
        problem, x = self.problem, self.problem.shared(self.x)
        product = problem.hessian_sum(x) if self._batch is None else self.at(x).linearised()
        return lambda v: product(problem.shared(v))

    def linearised(self) -> LinearMap:
        """The sum of the Hessians of rows that fit in one block."""
        modes, box = self.problem.modes, self.problem.box
        return self.sum_blocks(lambda loss: modes.hessian(loss, self.x, box, many=True), None)

    def sum_blocks(self, of: Callable[[LinearMap], T], like: Any) -> T:
        """The sum over blocks of rows of `of(loss)`, where `loss(x)` is a block's summed loss."""
        problem = self.problem

        def term(examples: PyTree, weights: jax.Array) -> T:
            def loss(x: jax.Array) -> jax.Array:
                return jnp.sum(problem.weigh(weights, problem.losses(x, examples, weights)))

            return of(loss)

        return self.over_blocks(term, like)

    def over_blocks(self, term: Callable[[PyTree, jax.Array], T], like: Any) -> T:
        """The sum of `term(examples, weights)`."""
        problem = self.problem
        if self._batch is not None:
            return term(*self._batch)
        if problem.in_one_block:
            return term(*problem.gather(None))
        # A derivative computes each block again, instead of keeping the temporaries of all.
        block = jax.checkpoint(lambda rows: term(*problem.gather(rows)), prevent_cse=False)
        return sum_over(block, problem.in_blocks(), like)
