"""Which factors a running estimate can afford at every step, and how often it renews them."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from lsos_jax._core.vectors import Vector
from lsos_jax.curvature.layers import EIGH, Layer, Shape, as_matrices

_MOST_IN_ONE_FACTOR = 128
"""Up to this many parameters are one layer, with one dense factor."""
_ENTRIES, _MULTIPLICATIONS = 4, 160
"""For each parameter: the most entries of all factors, and the most work of a change of basis."""
_SCALARS = 64
"""Those of the optimiser's state come out of the factors' entries, which keeps it to 30 vectors."""
_OVERHEAD = 10**7
"""The multiplications that take as long as starting a step's kernels."""
_RARITY = 100
"""The steps do this many times the work of the eigenvectors. LAPACK's threads spin on afterwards,
so that those cost about ten times their work."""
SHORTEST_INTERVAL, _LONGEST_STRIDE = 20, 4


class RunningLayers:
    """A vector's leaves as layers.

    Attributes:
        interval: the steps from one basis to the next.
        stride: those from one sketch that enters the factors to the next.
    """

    def __init__(self, like: Vector) -> None:
        shapes = [leaf.shape for leaf in like.leaves]
        self.size = sum(map(math.prod, shapes))
        if self.size <= _MOST_IN_ONE_FACTOR:
            self.layers = [Layer((self.size, 1), (self.size > 1, False))]
        else:
            self.layers = self._shortest_axes_first(list(as_matrices(shapes)))
        self._members = [_members(layer, shapes) for layer in self.layers]
        self.layer_of_leaf = [
            a for a, own in zip(self.layers, self._members, strict=True) for _ in own
        ]
        cubes = sum(n**3 for layer in self.layers for n, _ in layer.dense_sides)
        step = 6 * _MULTIPLICATIONS * self.size + _OVERHEAD  # the changes of basis, and the loss
        self.interval = max(_RARITY * EIGH * cubes // step, SHORTEST_INTERVAL)
        self.stride = min(self.interval // SHORTEST_INTERVAL, _LONGEST_STRIDE)

    def _shortest_axes_first(self, shapes: list[Shape]) -> list[Layer]:
        axes = sorted((n, i, j) for i, shape in enumerate(shapes) for j, n in enumerate(shape))
        entries, work = _ENTRIES * self.size - _SCALARS, _MULTIPLICATIONS * self.size
        rotates = set()
        for n, i, j in axes:
            cost = n * math.prod(shapes[i])
            if 1 < n <= 2 * _MULTIPLICATIONS and n**2 <= entries and cost <= work:
                entries, work = entries - n**2, work - cost
                rotates.add((i, j))
        return [Layer(a, ((i, 0) in rotates, (i, 1) in rotates)) for i, a in enumerate(shapes)]

    def matrices(self, v: Vector) -> list[jax.Array]:
        leaves = iter(v.leaves)
        return [
            jnp.concatenate([next(leaves).reshape(-1, layer.shape[1]) for _ in shapes])
            for layer, shapes in zip(self.layers, self._members, strict=True)
        ]

    def vector(self, matrices: list[jax.Array]) -> Vector:
        leaves: list[jax.Array] = []
        for matrix, shapes in zip(matrices, self._members, strict=True):
            ends = np.cumsum([math.prod(shape) // matrix.shape[1] for shape in shapes])
            leaves += map(jnp.reshape, jnp.split(matrix, ends[:-1]), shapes)
        return Vector(tuple(leaves))


def _members(layer: Layer, waiting: list[tuple[int, ...]]) -> list[tuple[int, ...]]:
    """Take the shapes of a layer's leaves from the front of `waiting`."""
    shapes: list[tuple[int, ...]] = []
    while sum(map(math.prod, shapes)) < layer.size:
        shapes.append(waiting.pop(0))
    return shapes
