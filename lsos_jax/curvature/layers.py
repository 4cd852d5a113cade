"""How the parameters of any loss are read as matrices, and how many sketches those need."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from lsos_jax._core.control import ceil_div
from lsos_jax._core.cost import PRODUCT_SPEEDUP
from lsos_jax.objectives.general import GeneralProblem

MOST_DENSE = 256
"""A dense matrix of any loss costs one product, or several sketches, for each parameter."""
FEWEST_SKETCHES, _USUAL_SKETCHES = 16, 64
"""For a diagonal: at least, and if they are cheap beside a pass."""
EIGH = 40
"""The eigenvectors of a matrix of length n take as long as this many times n^3 multiplications."""
_MOST_ENTRIES = 2**24
"""All sketches together, unless the fewest need more."""
_LONGEST_AXIS, _SAMPLES_AN_ENTRY = 1024, 2
"""A dense factor is at most this long, and is estimated from this multiple of its length."""
_MOST_PASSES = 200
"""No factor may cost more."""
_COPY = 8
"""The times that an estimate writes each sketch."""
_SPARE_PASSES = 3
"""More sketches are taken for as long as they add no more than this to an estimate's price."""
Shape = tuple[int, int]


class Layer(NamedTuple):
    """Consecutive parameters, read as a matrix."""

    shape: Shape
    rotates: tuple[bool, bool]
    """For each axis, whether it gets a dense factor."""

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def dense_sides(self) -> list[Shape]:
        """For each dense factor, the length of its axis and that of the other."""
        return list(itertools.compress((self.shape, self.shape[::-1]), self.rotates))


class Layers:
    """Few parameters are read as one vector, and many leaf by leaf.

    Attributes:
        num_sketches: those for one estimate.
        price: what that costs, in passes.
    """

    def __init__(self, problem: GeneralProblem) -> None:
        self._problem, size = problem, problem.size
        self._most = min(max(_MOST_ENTRIES // size, FEWEST_SKETCHES), problem.num_rows)
        shapes = [(size, 1)] if size <= MOST_DENSE else as_matrices(problem.shapes)
        layers = (Layer((m, n), (self._rotates(m, n), self._rotates(n, m))) for m, n in shapes)
        self.layers = tuple(_with_plain_vectors_joined(layers))
        sides = [side for layer in self.layers for side in layer.dense_sides]
        for_diagonal = max(min(problem.work // (_COPY * size), _USUAL_SKETCHES), 1)
        counts = (max([for_diagonal, *(n * _needed(side) for side in sides)]) for n in (1, 2, 4))
        rounded = (ceil_div(count, FEWEST_SKETCHES) * FEWEST_SKETCHES for count in counts)
        fewest, *more = (min(count, self._most) for count in rounded)
        limit = self._price(sides, fewest) + _SPARE_PASSES
        affordable = (count for count in more if self._price(sides, count) <= limit)
        self.num_sketches = max([fewest, *affordable])
        self.price = self._price(sides, self.num_sketches)

    def _rotates(self, length: int, other: int) -> bool:
        # A row that looks up a few entries of a long axis couples few of them.
        if not 1 < length <= min(_LONGEST_AXIS, sum(self._problem.row_cost)):
            return False
        count = _needed((length, other))
        price = _factor_price((length, other), max(count, _USUAL_SKETCHES))
        return count <= self._most and self._in_passes(price) <= _MOST_PASSES

    def _price(self, sides: list[Shape], count: int) -> int:
        copies = _COPY * PRODUCT_SPEEDUP * count * self._problem.size
        return 3 + self._in_passes(copies + sum(_factor_price(side, count) for side in sides))

    def _in_passes(self, multiplications: int) -> int:
        return multiplications // (3 * PRODUCT_SPEEDUP * self._problem.work)  # forwards and back


def as_matrices(shapes: list[tuple[int, ...]]) -> Iterator[Shape]:
    """A vector beside a matrix of its width becomes one more row, as befits a bias."""
    waiting = [shape for shape in shapes if math.prod(shape)]
    while waiting:
        shape, beside = waiting.pop(0), waiting[0] if waiting else ()
        if (
            min(len(shape), len(beside)) == 1 < max(len(shape), len(beside))
            and shape[-1] == beside[-1]
        ):
            yield (math.prod(shape) + math.prod(waiting.pop(0))) // shape[-1], shape[-1]
        else:
            yield (math.prod(shape[:-1]), shape[-1]) if len(shape) > 1 else (math.prod(shape), 1)


def _with_plain_vectors_joined(layers: Iterator[Layer]) -> Iterator[Layer]:
    """Entries that no factor couples need no layer of their own, and fewer compile faster."""
    for plain, group in itertools.groupby(layers, lambda a: a.shape[1] == 1 and not any(a.rotates)):
        run = list(group)
        yield from [Layer((sum(a.size for a in run), 1), (False, False))] if plain else run


def _needed(side: Shape) -> int:
    """The sketches for the factor of one axis, given the length of the other."""
    return ceil_div(_SAMPLES_AN_ENTRY * side[0], side[1])


def _factor_price(side: Shape, count: int) -> int:
    length, other = side
    return EIGH * length**3 + count * other * length**2
