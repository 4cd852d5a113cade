"""The Hessian of any loss, estimated from products on a sample and from the rows' gradients."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.numerics import dot, finite_or, positive_or_one, ratio
from lsos_jax._core.random import draw_rows, draw_signs
from lsos_jax.objectives import sketches
from lsos_jax.objectives.curvature import STRAIGHT, Curvature, Plan, usable
from lsos_jax.objectives.problem import Problem, Sample

_MOST_DENSE = 256
"""A dense estimate costs one product for each parameter."""
_FEWEST_ROWS, _ROWS_A_PARAMETER = 2048, 16
_FEW_PARAMETERS, _TINY_HESSIAN = 16, 2**21
"""With this few parameters, or multiplications in all, the Hessian is formed on all rows."""
_FEWEST_SKETCHED, _ROWS_A_SKETCHED = 192, 4
"""The rows that sketches need to replace a dense estimate: in all, and for each parameter."""
_EVENNESS = 0.1
"""The share of their mean that all squared gradients get, since a nonconvex loss can have much
curvature where it has no gradient yet."""


def plan(problem: Any) -> Plan:
    size, total = problem.size, problem.num_rows * problem.num_shards
    few = size <= _FEW_PARAMETERS or total * size**2 <= _TINY_HESSIAN
    if few and size <= _MOST_DENSE and not problem.convex:
        return Plan(sweeps=False, exact=True)
    dense = size <= _MOST_DENSE and not problem.shard
    # Few rows' gradients show too little of the Hessian, and its own products are then cheap.
    sketched = not dense or total >= max(_FEWEST_SKETCHED, _ROWS_A_SKETCHED * size)
    plan = sketches.plan(problem, whole=size <= _MOST_DENSE) if sketched else None
    return Plan(dense_rows=_sample_size(problem) * dense, sweeps=False, sketches=plan)


def hessian_diagonal(everything: Sample, sizes: jax.Array, seed: jax.Array) -> jax.Array:
    sample = _draw(everything, seed)
    if everything.problem.size > _MOST_DENSE:
        # This probe makes x'Dx, the effect of rounding x, a measurement and no guess.
        return _shaped_like(sizes, sample, seed, draw_signs(seed, sizes) * sample.x * (sizes > 0))
    return _completed(jnp.diagonal(_loss_hessian(sample)), sizes, sample)


def estimate(everything: Sample, scale: jax.Array, seed: jax.Array) -> tuple[Curvature, jax.Array]:
    """M from one pass over all rows, and the rows that were drawn besides."""
    problem, sample, sizes = everything.problem, _draw(everything, seed), everything.grad_sizes()
    straight = STRAIGHT * (sizes / jnp.sqrt(scale)) ** 2
    if not problem.plan.dense_rows:
        if not problem.convex:
            sizes = jnp.sqrt(sizes**2 + _EVENNESS * jnp.mean(sizes**2))
        own = _shaped_like(sizes, sample, seed, ratio(sample.grad / positive_or_one(sizes), sizes))
        return Curvature(usable(jnp.maximum(own, straight) + problem.ridge)), sample.rows
    dense = _loss_hessian(sample)
    own = jnp.abs(jnp.diagonal(dense))
    diagonal = usable(jnp.maximum(_completed(own, sizes, sample), straight) + problem.ridge)
    scaled = dense * lax.rsqrt(diagonal)[:, None] * lax.rsqrt(diagonal)[None, :]
    if not problem.convex:
        values, vectors = jnp.linalg.eigh(scaled)
        scaled = dot(vectors * jnp.abs(values)[None, :], vectors.T)
    return Curvature(diagonal, blocks=(scaled + jnp.diag(1 - own / diagonal))[None]), sample.rows


def _sample_size(problem: Problem) -> int:
    return min(problem.num_rows, max(_FEWEST_ROWS, _ROWS_A_PARAMETER * min(problem.size, 128)))


def _draw(everything: Sample, seed: jax.Array) -> Sample:
    problem = everything.problem
    return problem.sample(everything.x, draw_rows(seed, _sample_size(problem), problem.num_rows))


def _loss_hessian(sample: Sample) -> jax.Array:
    return sample.problem.matrix_of(sample.loss_hessian())


def _completed(own: jax.Array, sizes: jax.Array, sample: Sample) -> jax.Array:
    """The sample's diagonal, plus an estimate where its rows miss much of the gradients."""
    own, problem = jnp.abs(own), sample.problem
    if _sample_size(problem) == problem.num_rows:
        return own
    shares = sample.row_grads() / positive_or_one(sizes)[None, :]
    seen = problem.sum_shards(jnp.sum(shares**2, axis=0)) / sample.count
    typical = jnp.median(ratio(jnp.sqrt(own), sizes * jnp.sqrt(seen)))
    return own + (typical * sizes) ** 2 * jnp.maximum(1 - 2 * seen, 0)


def _shaped_like(sizes: jax.Array, sample: Sample, seed: jax.Array, probe: jax.Array) -> jax.Array:
    """Squared gradients give the diagonal's shape, and one product its size."""
    probe = jnp.where(jnp.any(probe != 0), probe, ratio(draw_signs(seed, sizes), sizes))
    probe = probe / positive_or_one(jnp.max(jnp.abs(probe)))
    bend = finite_or(jnp.abs(dot(probe, sample.loss_hessian()(probe))), 0)
    return bend * ratio(sizes, jnp.linalg.norm(probe * sizes)) ** 2
