"""Second moments of the rows' gradients, without forming any row's gradient.

With independent random factors e_i of mean zero and variance one, the sketch G = sum e_i g_i takes
one backward pass, and E[G G'] = sum g_i g_i'. The rows are dealt into groups, and each group gives
a sketch of its own. So all of them together cost one pass, and a few copies of the parameters.

Factors e_i / sqrt(2 l_i) give the Gauss-Newton matrix instead, in which a loss l has the curvature
g g' / (2 l). That is exact for least squares, and of the right size for a cross-entropy.
Residuals need no such guess: with a sign for each of them, the sketch is J'e.
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.control import batch_sum, sum_over
from lsos_jax._core.fusion import materialised
from lsos_jax._core.numerics import epsilon, finite_or, positive_or_one, ratio, sum_rows
from lsos_jax._core.random import deal_rows, draw_noise, mix, noise_like
from lsos_jax.objectives.curvature import Request

if TYPE_CHECKING:
    from lsos_jax.objectives.general import GeneralSample

_JITTER = 2
"""In units of the last place."""


def sketches(block: "GeneralSample", count: int, request: Request) -> tuple[jax.Array, jax.Array]:
    """`count` sketches of the Gauss-Newton matrix, and the mean squares of the rows' gradients.

    Those are divided by the request's scale, so that they neither overflow nor underflow. Both are
    this block's part of a mean over `block.count` rows.
    """
    problem = block.problem
    seed = mix(request.seed, problem.shard_index + problem.block_index)
    # A row that is fitted to the last bit shows no curvature, so x moves by a few of those bits.
    jitter = _JITTER * epsilon(block.x) * noise_like(request.seed, block.x)
    x = problem.penalty.project(block.x * (1 + jitter))

    def of_rows(rows: jax.Array) -> jax.Array:
        examples, weights = problem.gather(rows)
        outputs, backward = problem.modes.vjp(lambda x: problem.outputs(x, examples, weights), x)
        noise = draw_noise(seed + 1, rows, x.dtype, signs_only=len(rows) == 1)
        noise *= jnp.sqrt(weights / block.count)
        if problem.residuals_a_row:
            entries = jnp.arange(problem.residuals_a_row, dtype=jnp.int32)
            signs = draw_noise(mix(seed, rows)[:, None], entries[None], x.dtype, signs_only=True)
            both = jnp.stack([signs, outputs * lax.rsqrt(request.scale)])
            weights, noise = weights[:, None], noise[:, None]
        else:
            roots = _inverse_roots(outputs, weights > 0)
            both = jnp.stack([roots, 0 * noise + lax.rsqrt(request.scale)])
        factors = materialised(jnp.where(weights[None] > 0, both * noise[None], 0))
        return jax.vmap(backward)(factors)

    def of_group(group: jax.Array) -> jax.Array:
        pieces = problem.in_blocks(deal_rows(seed, group, count, problem.num_rows))
        like = jnp.stack([x, x])
        return of_rows(pieces[0]) if len(pieces) == 1 else sum_over(of_rows, pieces, like)

    def of_groups(squares: jax.Array, groups: jax.Array) -> tuple[jax.Array, jax.Array]:
        found = finite_or(jax.vmap(of_group)(groups), 0)
        return squares + sum_rows(found[:, 1] ** 2), found[:, 0]

    # Several groups at once make better matrix products, but each has a gradient of its own.
    room = problem.block_size(2 * problem.size * count // problem.num_rows) * count
    room = 1 if problem.looks_up else room // problem.num_rows
    together = max(n for n in range(1, min(max(room, 1), count) + 1) if count % n == 0)
    groups = jnp.arange(count, dtype=jnp.int32).reshape(-1, together)
    squares, found = lax.scan(of_groups, jnp.zeros_like(x), groups)
    return found.reshape(count, -1), squares


def _inverse_roots(losses: jax.Array, counts: jax.Array) -> jax.Array:
    """1 / sqrt(2 l). Where losses are negative their floor is unknown, and their mean size stands
    in for each. Only the rows that `counts` marks enter that mean.
    """
    terms = jnp.stack([jnp.abs(losses), jnp.ones_like(losses), jnp.minimum(losses, 0)])
    own = jnp.sum(jnp.where(counts[None], terms, 0), axis=1)
    sizes, number, below = batch_sum(own)
    heights = jnp.where(below < 0, ratio(sizes, number), losses)
    return jnp.where(heights > 0, lax.rsqrt(2 * positive_or_one(heights)), 0)
