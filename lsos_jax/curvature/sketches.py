"""Second moments of the rows' gradients, without forming any row's gradient.

With independent random factors e_i of mean zero and variance one, the sketch G = sum e_i g_i takes
one backward pass, and E[G G'] = sum g_i g_i'. The rows are dealt into groups, and each group gives
a sketch of its own. So all of them together cost one pass, and a few copies of the parameters.
"""

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.control import sum_over
from lsos_jax._core.fusion import materialised
from lsos_jax._core.numerics import positive_or_one, ratio
from lsos_jax._core.random import deal_rows, draw_noise, mix
from lsos_jax.objectives.general import GeneralSample
from lsos_jax.objectives.problem import Sample

_MOST_AT_ONCE = 32
"""Several groups at once make better matrix products, but each has a gradient of its own."""


def of_gradients(everything: Sample, count: int) -> jax.Array:
    """Sketches of the weighted mean of g_i g_i'."""
    return _sketches(everything, count, jnp.uint32(0), False)


def of_hessian(everything: Sample, count: int, seed: jax.Array) -> jax.Array:
    """Sketches of the Gauss-Newton matrix, in which a loss l has the curvature g g' / (2 l).

    That is exact for least squares, and of the right size for a cross-entropy. Where losses are
    negative their floor is unknown, and their mean size stands in for each.
    """
    return _sketches(everything, count, seed, True)


def _sketches(everything: Sample, count: int, seed: jax.Array, by_loss: bool) -> jax.Array:
    """Seed and kind are hidden from the compiler, so that both kinds share their kernels."""
    hidden = lax.optimization_barrier((seed, jnp.asarray(by_loss)))
    sums = everything.total(lambda block: _of_block(block, count, *hidden))
    return everything.problem.sum_shards(sums) / jnp.sqrt(everything.count)


def _inverse_roots(losses: jax.Array, counts: jax.Array) -> jax.Array:
    """1 / sqrt(2 l). Only the rows that `counts` marks enter the mean size."""
    terms = jnp.stack([jnp.abs(losses), jnp.ones_like(losses), jnp.minimum(losses, 0)])
    sizes, number, below = jnp.sum(jnp.where(counts[None], terms, 0), axis=1)
    heights = jnp.where(below < 0, ratio(sizes, number), losses)
    return jnp.where(heights > 0, lax.rsqrt(2 * positive_or_one(heights)), 0)


def _of_block(block: GeneralSample, count: int, seed: jax.Array, by_loss: jax.Array) -> jax.Array:
    problem, x = block.problem, block.x
    seed = mix(seed, problem.shard_index + problem.first_row)

    def of_rows(rows: jax.Array) -> jax.Array:
        examples, weights = problem.gather(rows)
        losses, backward = jax.vjp(lambda x: problem.losses(x, examples, weights), x)
        factors = jnp.where(by_loss, _inverse_roots(losses, weights > 0), 1)
        own = draw_noise(mix(seed, 1), rows, x.dtype) * factors
        return backward(materialised(jnp.where(weights > 0, jnp.sqrt(weights) * own, 0)))[0]

    def sketch(group: jax.Array) -> jax.Array:
        blocks = problem.in_blocks(deal_rows(seed, group, count, problem.num_rows))
        return of_rows(blocks[0]) if len(blocks) == 1 else sum_over(of_rows, blocks, x)

    room = problem.block_size(problem.size * count // problem.num_rows) * count // problem.num_rows
    room = min(room, _MOST_AT_ONCE) if sum(problem.row_cost) >= problem.size else 1
    together = max(n for n in range(1, max(room, 1) + 1) if count % n == 0)
    groups = jnp.arange(count, dtype=jnp.int32)
    return lax.map(sketch, groups, batch_size=None if together == 1 else together)
