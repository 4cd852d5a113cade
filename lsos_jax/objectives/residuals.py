"""Nonlinear least squares: a loss that is half a squared residual, whose Jacobian J is known."""

import copy
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from lsos_jax._core.calculus import AT_ONCE, Modes, forward_jacobian, on_unit_vectors
from lsos_jax._core.control import sum_over
from lsos_jax._core.fusion import apart
from lsos_jax._core.numerics import dot, times
from lsos_jax._core.programs import uses
from lsos_jax._core.trees import PyTree, brief, pytree
from lsos_jax.objectives.base import Objective
from lsos_jax.objectives.curvature import Estimator, Form
from lsos_jax.objectives.general import FiniteSum, GeneralProblem, GeneralSample
from lsos_jax.objectives.penalty import Bounds, Penalty
from lsos_jax.objectives.problem import Problem
from lsos_jax.objectives.residual_curvature import FEW, estimator_for
from lsos_jax.objectives.sample import LinearMap

_NO_HESSIAN = (
    "The derivative of a solution needs the objective's Hessian, and this residual has no second "
    "derivative: its first comes from a callback or from a rule that JAX cannot differentiate. "
    "Write that rule in JAX, or pass the inputs of the fit through jax.lax.stop_gradient."
)


def nonlinear_least_squares(
    residual: Callable[[PyTree, PyTree], PyTree],
    l2: PyTree = 0.0,
    *,
    l1: PyTree = None,
    bounds: Bounds | None = None,
) -> Objective:
    """The mean squared residual of a model of your own.

        F(x) = mean_i |residual(x, example_i)|^2 / 2 + l2/2 |x|^2 + l1 |x|_1

    `lsos_auto` takes Levenberg-Marquardt steps on it. The data is as for `finite_sum`.

    Args:
        residual: a function `residual(params, example)` that returns a real scalar, array or
            pytree of arrays. It needs first derivatives, in forward or in reverse mode.
        l2: the strength of the quadratic penalty: a number, or a pytree like the parameters.
        l1: the strength of the L1 penalty, like `l2`. Only `lsos_auto` takes it.
        bounds: `(lower, upper)`, each like `l2` or None. Only `lsos_auto` takes them.

    Returns:
        An `Objective`.

    Examples:
        >>> import jax, jax.numpy as jnp, lsos_jax as lsos
        >>> objective = lsos.nonlinear_least_squares(lambda k, row: jnp.exp(-k * row[0]) - row[1])
        >>> data = jnp.array([1.0, 2.0, 3.0]), jnp.array([0.5, 0.25, 0.125])
        >>> result = lsos.solve(lsos.lsos_auto(objective), 0.0, jax.random.key(0), data)
        >>> print(f"{result.params:.4f}")  # log(2)
        0.6931

    References:
        Transtrum and Sethna, *Improvements to the Levenberg-Marquardt algorithm for nonlinear
        least-squares minimization*, 2012.
    """
    if not callable(residual):
        raise TypeError(f"residual must be a function residual(params, example), got {residual!r}.")
    return NonlinearLeastSquares(Penalty.checked(l2, l1, bounds), residual, False)


@pytree
class NonlinearLeastSquares(FiniteSum):
    """Its `loss` is the residual."""

    def _signature(self) -> tuple[str, dict[str, Any]]:
        return "nonlinear_least_squares", {"loss": self.loss}

    def bind(self, params: PyTree, data: PyTree) -> Problem:
        return ResidualProblem(self, params, data)

    def _checked(self, output: Any, dtype: Any) -> jax.Array:
        """As one vector."""
        try:
            leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(output)]
        except TypeError:
            raise TypeError(f"The residual must be made of numbers, got {brief(output)}.") from None
        if any(map(jnp.iscomplexobj, leaves)):
            raise TypeError(
                "The residual is complex. Return its real and imaginary parts, as (r.real, r.imag)."
            )
        if not sum(leaf.size for leaf in leaves):
            raise ValueError(f"The residual is empty: it returned {output!r}.")
        return jnp.concatenate([leaf.astype(dtype) for leaf in leaves])


class ResidualProblem(GeneralProblem):
    has_dispersion = True

    def __init__(self, objective: Any, params: PyTree, data: PyTree) -> None:
        super().__init__(objective, params, data)
        (self.residuals_a_row,) = objective.loss.program.jaxpr.outvars[0].aval.shape
        # Forward mode takes a sweep for each parameter. Reverse mode takes one for each residual,
        # which repeats the work that rows share.
        sweep = self.row_cost.plus(self.shared_cost)
        by_rows = self.num_rows * self.residuals_a_row * (sweep.work + self.size)
        cheaper = self.size * self.work <= by_rows
        if self.modes.forward:
            self._by_columns = cheaper or not self.modes.reverse
        else:
            self._by_columns = cheaper and self.residuals_a_row > AT_ONCE and self.modes.transposes
        self._rows_at_once = min(self.residuals_a_row, max(self.size, AT_ONCE))
        sweeps = self.forward_entries if self._by_columns else self._rows_at_once * sweep.entries
        self.jacobian_entries = sweeps + self.residuals_a_row * self.size
        self._jacobian = apart(copy.copy(self)._jacobian_of)

    def _modes_of(self, program: Any, num_shared: int) -> Modes:
        """Through a loop, a few forward sweeps cost less than one in reverse, which stores every
        iteration. And all derivatives then come from one program, the Jacobian's."""
        modes = super()._modes_of(program, num_shared)
        if uses(program, "scan", "while") and self.size <= FEW and modes.forward:
            modes.reverse = False
        return modes

    def _sample(self, x: jax.Array, rows: jax.Array | None) -> "ResidualSample":
        return ResidualSample(self, x, rows)

    def estimator(self, form: Form = "best") -> Estimator:
        return estimator_for(self, form)

    def loss(self, x: jax.Array, example: PyTree) -> jax.Array:
        return jnp.sum(self.output(x, example) ** 2) / 2

    def information(self, part: Any) -> LinearMap:
        return part.gauss_newton()

    def require_hessian(self, x: jax.Array) -> None:
        if self.modes.second is None:
            raise TypeError(_NO_HESSIAN)

    @property
    def has_one_jacobian(self) -> bool:
        """Whether that of all rows fits in one block."""
        return self.block_size(self.jacobian_entries) >= self.num_rows

    def weighted_jacobian(
        self, x: jax.Array, rows: jax.Array | None, count: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """r and J of these rows, scaled so that J'J and J'r are their parts of means of `count`."""
        examples, weights = self.gather(rows)
        roots = jnp.sqrt(weights / count)
        r, J = (self.weigh(roots, a) for a in self._jacobian(self.shared(x), examples))
        return r.ravel(), J.reshape(-1, self.size)

    def _jacobian_of(self, x: jax.Array, examples: PyTree) -> tuple[jax.Array, jax.Array]:
        """The rows' residuals; and their derivatives, with a last axis for the entries of x."""
        if self._by_columns:
            outputs = functools.partial(self._residuals, examples)
            if self.modes.forward:
                residuals, columns = forward_jacobian(outputs, x)
            else:
                here, push = outputs(x), self.modes.jvp(outputs, x)
                residuals, columns = on_unit_vectors(lambda v: (here, push(v)), x)
            return residuals, jnp.moveaxis(columns, 0, -1)

        def of_row(example: PyTree) -> tuple[jax.Array, jax.Array]:
            residual, backward = self.modes.vjp(lambda x: self.output(x, example), x)
            return on_unit_vectors(lambda u: (residual, backward(u)), residual, self._rows_at_once)

        return jax.vmap(of_row)(examples)

    def _residuals(self, examples: PyTree, x: jax.Array) -> jax.Array:
        return jax.vmap(self.output, (None, 0))(x, examples)


class ResidualSample(GeneralSample):
    problem: ResidualProblem

    def __init__(self, problem: ResidualProblem, x: jax.Array, rows: jax.Array | None) -> None:
        super().__init__(problem, x, rows)
        self._known: tuple[jax.Array, jax.Array] | None = None

    def at(self, x: jax.Array) -> Self:
        moved = super().at(x)
        moved._known = None
        return moved

    def sum_jacobians(self, of: Callable[[jax.Array, jax.Array], Any], keep: bool = False) -> Any:
        """The sum of `of(r, J)` over blocks of all rows. It can `keep` one block for later sums."""
        problem = self.problem
        if problem.has_one_jacobian:
            both = self._known or problem.weighted_jacobian(self.x, None, self.count)
            self._known = both if keep else self._known
            return of(*both)
        term = jax.checkpoint(
            lambda rows: of(*problem.weighted_jacobian(self.x, rows, self.count)), prevent_cse=False
        )
        blocks = problem.in_blocks(extra=problem.jacobian_entries)
        return sum_over(term, blocks, jax.eval_shape(term, blocks[0]))

    def _loss_and_grad_sums(self) -> tuple[jax.Array, jax.Array]:
        """In forward mode a gradient costs the whole Jacobian, whose code it can then share."""
        if self.problem.modes.reverse or self.rows is not None:
            return super()._loss_and_grad_sums()
        sums = self.sum_jacobians(lambda r, J: (dot(r, r) / 2, times(J.T, r)), keep=True)
        return jax.tree.map(lambda a: self.count * a, sums)

    def curving(self, step: jax.Array) -> jax.Array:
        """J' times the residuals' second difference along the step, for this device's rows."""
        far = self.problem.penalty.project(self.x + 2 * step)
        ahead = jnp.stack([(self.x + far) / 2, far])

        def difference(residuals: LinearMap, here: jax.Array) -> jax.Array:
            near, far = jax.vmap(residuals)(ahead)
            return (far - near) - (near - here)

        return self._pulled_back(difference) / self.count

    def gauss_newton(self) -> LinearMap:
        """The function v -> J'J v, which is the mean over the rows."""
        modes = self.problem.modes

        def product(v: jax.Array) -> jax.Array:
            if modes.forward or modes.transposes:
                return self._pulled_back(lambda residuals, _: modes.jvp(residuals, self.x)(v))
            return self.count * self.sum_jacobians(lambda _, J: dot(dot(J, v), J))

        return lambda v: self._mean(product(v))

    def _pulled_back(self, of: Callable[..., jax.Array]) -> jax.Array:
        """The weighted sum over blocks of J'u, for u = `of(the function r, r(x))`."""
        problem = self.problem

        def term(examples: PyTree, weights: jax.Array) -> jax.Array:
            residuals = functools.partial(problem.outputs, examples=examples, weights=weights)
            here, backward = problem.modes.vjp(residuals, self.x)
            return backward(problem.weigh(weights, of(residuals, here)))

        return self.over_blocks(term, self.x)
