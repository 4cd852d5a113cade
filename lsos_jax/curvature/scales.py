"""The scale of each entry at a point: its curvature, and the size of the rows' gradients in it."""

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.numerics import column_norms, dot, finite_or, positive_or_one, ratio
from lsos_jax._core.random import mix, noise_like
from lsos_jax._core.vectors import largest, norm
from lsos_jax.curvature import sketches
from lsos_jax.curvature.layers import FEWEST_SKETCHES, MOST_DENSE, Layers
from lsos_jax.objectives.general import GeneralProblem
from lsos_jax.objectives.linear import LinearProblem, LinearSample
from lsos_jax.objectives.problem import LinearMap, Problem, Sample

FEW_PARAMETERS, _TINY_HESSIAN = 16, 2**21
"""With this few parameters, or multiplications in all, the Hessian is cheap to form."""
_FEWEST_ROWS, _ROWS_A_PARAMETER = 192, 4
"""The rows whose gradients can show a dense Hessian: in all, and for each parameter."""
ROUNDS, _AVERAGED = 16, 8
"""The products that equilibrate the Hessian, and the last of them, whose noise is averaged out."""


def is_tiny(problem: Problem) -> bool:
    """Whether every step can afford to form the Hessian."""
    size = problem.size
    cheap = size <= FEW_PARAMETERS or problem.total_rows * size**2 <= _TINY_HESSIAN
    return cheap and size <= MOST_DENSE


def has_few_rows(problem: Problem) -> bool:
    """Whether the rows' gradients show too little of the Hessian. Its products are then cheap."""
    if problem.size > MOST_DENSE:
        return problem.total_rows < FEWEST_SKETCHES
    return problem.total_rows < max(_FEWEST_ROWS, _ROWS_A_PARAMETER * problem.size)


def hessian_and_diagonal(everything: Sample, sizes: jax.Array) -> tuple[LinearMap, jax.Array]:
    """The loss's Hessian and the size of its diagonal, which may be an estimate from `sizes`."""
    problem, product = everything.problem, everything.loss_hessian()
    if isinstance(problem, LinearProblem):
        return product, everything.total(LinearSample.hessian_diagonal)
    if is_tiny(problem) or (has_few_rows(problem) and problem.size <= MOST_DENSE):
        matrix = finite_or(problem.matrix_of(product), 0)
        return lambda v: dot(matrix, v), jnp.abs(jnp.diagonal(matrix))
    if has_few_rows(problem):
        return product, equilibrated(product, everything.x, jnp.uint32(0))
    return product, _shaped_like(sizes, product, everything.x)


def grad_sizes(everything: Sample) -> jax.Array:
    """The root mean square of the gradients of the rows' losses, entry by entry."""
    problem = everything.problem
    if not isinstance(problem, GeneralProblem) or is_tiny(problem) or has_few_rows(problem):
        return everything.grad_sizes()
    # With as many sketches as an estimate has, the two have the same kernels.
    return column_norms(sketches.of_gradients(everything, Layers(problem).num_sketches))


def equilibrated(product: LinearMap, like: jax.Array, seed: jax.Array) -> jax.Array:
    """The D for which each row of D^-1/2 H D^-1/2 has a length near one, or zero where H has none.

    Each round measures those lengths with one random vector, as Bradley and Murray do. A diagonal
    H is found at once.
    """

    def refine(index: jax.Array, found: jax.Array) -> jax.Array:
        noise = noise_like(mix(seed, index), like)
        diagonal = positive_or_one(found)
        roots = lax.rsqrt(diagonal)
        lengths = finite_or(jnp.abs(product(noise * roots) * roots / noise), 0)
        weight = 1 / jnp.maximum(index + 1 + _AVERAGED - ROUNDS, 1).astype(like.dtype)
        return jnp.where(lengths > 0, diagonal * lengths**weight, found)

    return lax.fori_loop(0, ROUNDS, refine, jnp.zeros_like(like))


def _shaped_like(sizes: jax.Array, product: LinearMap, x: jax.Array) -> jax.Array:
    """Squared gradients give the diagonal's shape, and one product its size.

    The product is with x under random signs, so that x'Dx is a measurement and no guess.
    """
    noise = noise_like(jnp.uint32(0), x)
    probe = noise * x * (sizes > 0)
    probe = jnp.where(largest(probe) != 0, probe, ratio(noise, sizes))
    probe = probe / positive_or_one(largest(probe))
    bend = finite_or(jnp.abs(dot(probe, product(probe))), 0)
    return bend * ratio(sizes, norm(probe * sizes)) ** 2
