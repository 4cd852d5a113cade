"""Second moments of the rows' gradients, without forming any row's gradient.

With independent random factors e_i of mean zero and variance one, the sketch G = sum e_i g_i takes
one backward pass, and E[G G'] = sum g_i g_i'. The rows are dealt into groups, and each group gives
a sketch of its own. So all of them together cost one pass, and a few copies of the parameters.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.control import ceil_div
from lsos_jax._core.cost import PRODUCT_SPEEDUP
from lsos_jax._core.numerics import positive_or_one, ratio
from lsos_jax._core.random import deal_rows, mix
from lsos_jax.objectives.curvature import Layer, SketchPlan

_FEWEST, _USUAL = 16, 64
"""The sketches for a diagonal: at least, and if they are cheap beside a pass."""
_MOST_ENTRIES = 2**24
"""All sketches together, unless the fewest need more."""
_LONGEST_AXIS, _SAMPLES_AN_ENTRY = 1024, 2
"""A dense factor is at most this long, and is estimated from this multiple of its length."""
_EIGH = 40
"""The eigenvectors of a matrix of length n take as long as this many times n^3 multiplications."""
_MOST_PASSES = 200
"""No factor may cost more."""
_COPY = 8
"""The times that an estimate writes each sketch."""
_SPARE_PASSES = 8
_SHORTEST_INTERVAL = 20
"""The steps between estimates. There are more if those would take over a third of the time."""
_FEWEST_PAIRS, _MOST_PAIRS, _WORK_A_PAIR = 10, 50, 24
"""With this much work in a pass for each stored number, the pairs take a sixth of a step."""
_TINY = 2**21
_PASSES_FOR_ROWS = 4
"""Each row's own gradient is formed if that takes `_TINY` numbers in all, or this many passes."""


def rows_are_affordable(problem: Any) -> bool:
    """Whether to form the gradient of each row, which takes rows times parameters."""
    cost = problem.row_cost
    cheap = problem.size <= _PASSES_FOR_ROWS * cost.entries + min(cost.multiplications, 256)
    return cheap or problem.num_rows * problem.size <= _TINY


def plan(problem: Any, whole: bool) -> SketchPlan:
    """`whole` reads all parameters as one leaf, which then gets a dense matrix."""
    most = min(max(_MOST_ENTRIES // problem.size, _FEWEST), problem.num_rows)
    a_pass = 3 * PRODUCT_SPEEDUP * problem.work  # in multiplications, forwards and backwards

    def needed(length: int, other: int) -> int:
        return ceil_div(_SAMPLES_AN_ENTRY * length, other)

    def price(length: int, other: int, count: int) -> int:
        return _EIGH * length**3 + 2 * count * other * length**2

    def rotates(length: int, other: int) -> bool:
        # A row that looks up a few entries of a long axis couples few of them.
        if not (other and 1 < length <= min(_LONGEST_AXIS, sum(problem.row_cost))):
            return False
        count = needed(length, other)
        return count <= most and price(length, other, max(count, _USUAL)) <= _MOST_PASSES * a_pass

    shapes = [(problem.size, 1)] if whole else map(_as_matrix, problem.shapes)
    layers = tuple(Layer((m, n), (rotates(m, n), rotates(n, m))) for m, n in shapes)
    sides = [side for layer in layers for side in layer.dense_sides]
    count = max([_for_diagonal(problem), *(needed(*side) for side in sides)])

    def passes(count: int) -> int:
        copies = _COPY * PRODUCT_SPEEDUP * count * problem.size
        return 3 + (copies + sum(price(*side, count) for side in sides)) // a_pass

    # More sketches are worth having for as long as they add little to the estimate's price.
    counts = [min(ceil_div(count * more, _FEWEST) * _FEWEST, most) for more in (1, 2, 4)]
    limit = passes(counts[0]) + _SPARE_PASSES
    count = max(each for each in counts if each == counts[0] or (sides and passes(each) <= limit))
    memory = problem.work // (_WORK_A_PAIR * problem.size)
    memory = max(min(memory, _MOST_PAIRS, problem.size), _FEWEST_PAIRS)
    return SketchPlan(layers, count, max(_SHORTEST_INTERVAL, 2 * passes(count)), memory)


def _as_matrix(shape: tuple[int, ...]) -> tuple[int, int]:
    return (math.prod(shape[:-1]), shape[-1]) if len(shape) > 1 else (math.prod(shape), 1)


def _for_diagonal(problem: Any) -> int:
    return min(max(problem.work // (8 * problem.size), _FEWEST), _USUAL, problem.num_rows)


def of_gradients(everything: Any) -> jax.Array:
    """Sketches of the weighted mean of g_i g_i'."""
    count = _for_diagonal(everything.problem)
    return _sketches(everything, count, jnp.uint32(0), lambda losses, _: jnp.ones_like(losses))


def of_hessian(everything: Any, count: int, seed: jax.Array) -> jax.Array:
    """Sketches of the Gauss-Newton matrix, in which a loss l has the curvature g g' / (2 l).

    That is exact for least squares, and of the right size for a cross-entropy. Where losses are
    negative their floor is unknown, and their mean size stands in for each.
    """

    def factors(losses: jax.Array, counts: jax.Array) -> jax.Array:
        typical = ratio(
            jnp.sum(jnp.where(counts, jnp.abs(losses), 0)), jnp.sum(counts, dtype=losses.dtype)
        )
        heights = jnp.where(jnp.any(counts & (losses < 0)), typical, losses)
        return jnp.where(heights > 0, lax.rsqrt(2 * positive_or_one(heights)), 0)

    return _sketches(everything, count, seed, factors)


def _sketches(
    everything: Any,
    count: int,
    seed: jax.Array,
    factors: Callable[[jax.Array, jax.Array], jax.Array],
) -> jax.Array:
    """`count` sketches, in which each row's gradient has a factor that depends on the losses."""
    problem, x = everything.problem, everything.x
    seed = mix(seed, problem.shard_index)

    def add(total: jax.Array, rows: jax.Array) -> tuple[jax.Array, None]:
        examples, weights = problem.gather(rows)
        losses, backward = jax.vjp(lambda x: jax.vmap(problem.loss, (None, 0))(x, examples), x)
        own = _noise(mix(seed, 1), rows, x.dtype) * factors(losses, weights > 0)
        return total + backward(jnp.where(weights > 0, jnp.sqrt(weights) * own, 0))[0], None

    def sketch(group: jax.Array) -> jax.Array:
        blocks = problem.in_blocks(deal_rows(seed, group, count, problem.num_rows))
        if len(blocks) == 1:
            return add(jnp.zeros_like(x), blocks[0])[0]
        return lax.scan(add, jnp.zeros_like(x), blocks)[0]

    # Several groups at once make better matrix products, but each has a gradient of its own.
    room = problem.block_size(problem.size * count // problem.num_rows) * count // problem.num_rows
    room = min(room, 2 * _FEWEST) if sum(problem.row_cost) >= problem.size else 1
    together = max(n for n in range(1, max(room, 1) + 1) if count % n == 0)
    groups = jnp.arange(count, dtype=jnp.int32)
    sums = lax.map(sketch, groups, batch_size=None if together == 1 else together)
    return problem.sum_shards(sums) / jnp.sqrt(everything.count)


def _noise(seed: jax.Array, rows: jax.Array, dtype: Any) -> jax.Array:
    """Random signs, with sizes near one. With equal sizes, two rows could cancel exactly."""
    bits = mix(seed, rows)
    sizes = 0.72 + 0.536 * (bits >> 8).astype(dtype) / 2**24  # their mean square is one
    return jnp.where(bits & 1, sizes, -sizes)
