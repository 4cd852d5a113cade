"""The Kronecker estimate as a running mean, for a method that sees one gradient at a time.

The sketches are differences of consecutive gradients, whose covariance stands for the Hessian. The
factors give the basis, and the sketches' mean squares in that basis give the eigenvalues, as in
SOAP (Vyas et al. 2024). It has a shape and no size: each sketch counts with length one.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lsos_jax._core.control import when
from lsos_jax._core.numerics import positive_or_one
from lsos_jax._core.vectors import Vector, zero_of, zeros_like
from lsos_jax.curvature.basis import Basis, eigenvectors, factor_of
from lsos_jax.curvature.layers import EIGH, Layer, as_matrices
from lsos_jax.parts.pairs import unit

_MEMORY = 100
"""The steps over which the sketches are averaged."""
_KNEE, _FLOOR = 1.0, 1e-5
"""In units of the mean eigenvalue. Above the knee an eigenvalue is inverted, as by Newton. Below it
only its root is, as by Adam, since a flat direction of a network does not stay flat for long."""
_MOST_DENSE = 128
"""Up to this many parameters are one layer, with one dense factor."""
_ENTRIES, _MULTIPLICATIONS = 4, 160
"""For each parameter: the most entries of all factors, and the most work of a change of basis."""
_RARITY, _STRIDE = 100, 4
_SHORTEST_INTERVAL = 20
"""The steps between new eigenvectors, unless those cost more than a tenth of the steps."""


class RunningKronecker(NamedTuple):
    count: jax.Array
    factors: tuple[Basis, ...]
    """Not bases, but they have the same two sides."""
    bases: tuple[Basis, ...]
    squares: Vector

    @classmethod
    def empty(cls, x: Vector) -> "RunningKronecker":
        def identity(layer: Layer) -> Basis:
            sides = zip(layer.shape, layer.rotates, strict=True)
            return Basis(*(jnp.eye(n, dtype=dtype) if dense else None for n, dense in sides))

        dtype = zero_of(x).dtype
        bases = tuple(map(identity, _Layout(x).layers))
        return cls(jnp.int32(0), zeros_like(bases), bases, zeros_like(x))

    def observed(self, sketch: Vector) -> "RunningKronecker":
        layout, (sketch, size), count = _Layout(sketch), unit(sketch), self.count + 1
        weight = 1 / jnp.minimum(count, _MEMORY).astype(size.dtype)

        def mean(old: jax.Array, new: jax.Array) -> jax.Array:
            return old + weight * (new - old)

        def with_sketch(old: Basis, matrix: jax.Array) -> Basis:
            sides = zip(old, (matrix.T, matrix), strict=True)
            return Basis(*(None if a is None else mean(a, factor_of(b)) for a, b in sides))

        matrices = layout.matrices(sketch)
        factors = when(
            (count % layout.stride == 0) | (count < _SHORTEST_INTERVAL),
            lambda old: tuple(map(with_sketch, old, matrices)),
            self.factors,
        )
        due = (count % layout.interval == 0) | (count & (count - 1) == 0)  # early on, ever rarer
        bases = when(due, lambda _: jax.tree.map(eigenvectors, factors), self.bases)
        rotated = layout.vector(list(map(Basis.into, bases, matrices)))
        return RunningKronecker(count, factors, bases, self.squares.map(mean, rotated * rotated))

    def solve(self, v: Vector) -> Vector:
        layout = _Layout(v)
        doubt = 1 / positive_or_one(self.count.astype(zero_of(v).dtype)) ** 2

        def solved(basis: Basis, squares: jax.Array, matrix: jax.Array) -> jax.Array:
            values = layout.size * squares + doubt
            return basis.back(basis.into(matrix) * lax.rsqrt((values + _FLOOR) * (values + _KNEE)))

        pieces = self.bases, layout.matrices(self.squares), layout.matrices(v)
        return layout.vector(list(map(solved, *pieces)))


class _Layout:
    """A vector's leaves as layers. The shortest axes get factors first."""

    def __init__(self, like: Vector) -> None:
        self._shapes = [leaf.shape for leaf in like.leaves]
        self.size = sum(map(math.prod, self._shapes))
        whole = self.size <= _MOST_DENSE
        shapes = [(self.size, 1)] if whole else list(as_matrices(self._shapes))
        sides = [
            (shape[j], math.prod(shape), (i, j)) for i, shape in enumerate(shapes) for j in (0, 1)
        ]
        entries, work, cubes, chosen = 0, 0, 0, set()
        for n, size, side in sorted(sides):
            entries, work = entries + n**2, work + n * size
            fits = entries <= _ENTRIES * self.size and work <= _MULTIPLICATIONS * self.size
            if n > 1 and (whole or (fits and n <= _MULTIPLICATIONS)):
                chosen.add(side)
                cubes += n**3
        self.layers = [
            Layer(shape, ((i, 0) in chosen, (i, 1) in chosen)) for i, shape in enumerate(shapes)
        ]
        step = 6 * _MULTIPLICATIONS * self.size + 10**7  # four changes of basis, and the loss
        self.interval = max(_SHORTEST_INTERVAL, _RARITY * EIGH * cubes // step)
        self.stride = max(1, min(self.interval // _SHORTEST_INTERVAL, _STRIDE))

    def matrices(self, v: Vector) -> list[jax.Array]:
        leaves, found = list(v.leaves), []
        for layer in self.layers:
            rows: list[jax.Array] = []
            while sum(map(len, rows)) < layer.shape[0]:
                rows.append(leaves.pop(0).reshape(-1, layer.shape[1]))
            found.append(jnp.concatenate(rows))
        return found

    def vector(self, matrices: list[jax.Array]) -> Vector:
        shapes, leaves = list(self._shapes), []
        for matrix in matrices:
            start = 0
            while start < len(matrix):
                shape = shapes.pop(0)
                end = start + math.prod(shape) // matrix.shape[1]
                leaves.append(matrix[start:end].reshape(shape))
                start = end
        return Vector(tuple(leaves))
