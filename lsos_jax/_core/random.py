"""Random rows in O(rows drawn), from a keyed bijection.

`jax.random.permutation` sorts all N rows, and even one threefry call costs as much as the rest
of a small step on a CPU. So keys are hashed to seeds, and a seed selects a bijection of 0..N-1
that can be evaluated at any position.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike

from lsos_jax._core.fusion import materialised

_ROUNDS = 8
_GOLDEN = np.uint32(0x9E3779B9)


def mix(state: ArrayLike, word: ArrayLike) -> jax.Array:
    """Absorb a word into a 32-bit hash, with the multipliers of MurmurHash3's finaliser."""
    h = (jnp.asarray(state, jnp.uint32) ^ jnp.asarray(word).astype(jnp.uint32)) + _GOLDEN
    h = (h ^ (h >> 16)) * np.uint32(0x85EBCA6B)
    h = (h ^ (h >> 13)) * np.uint32(0xC2B2AE35)
    return h ^ (h >> 16)


def seed_from(key: jax.Array, *salts: ArrayLike) -> jax.Array:
    """A 32-bit seed that depends on the key and on every salt."""
    seed = jnp.uint32(0)
    for word in (*jnp.unstack(jax.random.key_data(key)), *salts):
        seed = mix(seed, word)
    return seed


def shuffle(seed: jax.Array, positions: jax.Array, size: int) -> jax.Array:
    """The entries at `positions` of a random permutation of 0..size-1.

    A round rotates all entries, scrambles those below the largest power of two that fits, and
    deals all into two piles, which mixes those with the others. Each of these is a bijection.
    """
    bits = size.bit_length() - 1
    mask, shift, length = np.uint32(2**bits - 1), max(bits // 2, 1), np.uint32(size)

    def scramble(i: jax.Array, x: jax.Array) -> jax.Array:
        offset = mix(seed, i)
        x = x + offset % length
        x = jnp.where(x >= length, x - length, x)
        low = (x * (mix(offset, 1) | 1) + mix(offset, 2)) & mask
        x = jnp.where(x <= mask, low ^ (low >> shift), x)
        return (x >> 1) + (x & 1) * np.uint32((size + 1) // 2)

    return lax.fori_loop(0, _ROUNDS, scramble, positions.astype(jnp.uint32)).astype(jnp.int32)


def draw_rows(seed: jax.Array, size: int, num_rows: int | None) -> jax.Array:
    """`size` distinct rows, or for `num_rows=None` independent numbers below 2**31."""
    positions = jnp.arange(size, dtype=jnp.int32)
    if num_rows is None:
        return (mix(mix(0, positions), seed) >> 1).astype(jnp.int32)
    if size == 1:
        return (seed % np.uint32(num_rows)).astype(jnp.int32)[None]
    return shuffle(seed, positions, num_rows)


def noise_like(seed: jax.Array, like: jax.Array) -> jax.Array:
    """`draw_noise` for each entry of a vector, by one kernel for all calls."""
    hidden = lax.optimization_barrier(seed)
    return materialised(draw_noise(hidden, jnp.arange(len(like)), like.dtype))


def draw_signs(seed: jax.Array, like: jax.Array) -> jax.Array:
    """A vector of independent signs."""
    return jnp.where(draw_rows(seed, like.size, None) & 1, 1, -1).astype(like.dtype)


def draw_noise(
    seed: jax.Array, indices: jax.Array, dtype: DTypeLike, signs_only: bool = False
) -> jax.Array:
    """A random sign for each index, with a size near one. Equal sizes could cancel exactly."""
    bits = mix(mix(0, indices), seed)
    sizes = 0.72 + 0.536 * (bits >> 8).astype(dtype) / 2**24  # their mean square is one
    return jnp.where(bits & 1, 1, -1) * (jnp.ones_like(sizes) if signs_only else sizes)


def deal_rows(seed: jax.Array, group: jax.Array, count: int, num_rows: int) -> jax.Array:
    """One of `count` groups that each get one of every `count` consecutive rows, or -1.

    That is cheaper than a permutation, reads memory in order, and is stratified on sorted data.
    """
    runs = jnp.arange(-(-num_rows // count), dtype=jnp.int32)
    turns = (mix(seed, runs) >> 2).astype(jnp.int32)
    # A short last run goes to the first groups, so that sizes agree between devices.
    turns = jnp.where(runs < num_rows // count, turns, 0)
    rows = runs * count + lax.rem(turns + group, jnp.int32(count))
    return lax.optimization_barrier(jnp.where(rows < num_rows, rows, -1))
