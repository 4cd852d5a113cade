"""How the parameters of any loss are read as matrices, and how many sketches those need."""

import collections
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from lsos_jax._core.control import ceil_div
from lsos_jax._core.cost import PRODUCT_SPEEDUP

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
_MOST_GROUPS = 4
"""Each takes its own time to compile. Layers of further shapes get no factors."""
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


class Group(NamedTuple):
    """Layers that are alike, and so can be handled as one stack."""

    layer: Layer
    spans: tuple[tuple[int, int], ...]
    """Where their parameters start and stop."""

    @property
    def shape(self) -> tuple[int, int, int]:
        size = sum(stop - start for start, stop in self.spans)
        return size // self.layer.size, *self.layer.shape


class Layers:
    """The leaves of these `shapes` as layers.

    Args:
        work: that of a pass.
        longest: no longer axis gets a factor. A row that looks up a few entries of a long axis
            couples few of them.

    Attributes:
        num_sketches: those for one estimate.
        price: what that costs, in passes.
    """

    def __init__(
        self, shapes: list[tuple[int, ...]], num_rows: int, work: int, longest: int
    ) -> None:
        self._work, self._longest = work, min(longest, _LONGEST_AXIS)
        self._size = size = sum(map(math.prod, shapes))
        self._most = min(max(_MOST_ENTRIES // size, FEWEST_SKETCHES), num_rows)
        self.groups = _grouped(
            [
                Layer((m, n), (self._rotates(m, n), self._rotates(n, m)))
                for m, n in as_matrices(shapes)
            ]
        )
        sides = [side for each in self.groups for side in each.layer.dense_sides * each.shape[0]]
        for_diagonal = max(min(work // (_COPY * size), _USUAL_SKETCHES), 1)
        counts = (max([for_diagonal, *(n * _needed(side) for side in sides)]) for n in (1, 2, 4))
        rounded = (ceil_div(count, FEWEST_SKETCHES) * FEWEST_SKETCHES for count in counts)
        fewest, *more = (min(count, self._most) for count in rounded)
        limit = self._price(sides, fewest) + _SPARE_PASSES
        affordable = (count for count in more if self._price(sides, count) <= limit)
        self.num_sketches = max([fewest, *affordable])
        self.price = self._price(sides, self.num_sketches)

    def _rotates(self, length: int, other: int) -> bool:
        if not 1 < length <= self._longest:
            return False
        count = _needed((length, other))
        price = _factor_price((length, other), max(count, _USUAL_SKETCHES))
        return count <= self._most and self._in_passes(price) <= _MOST_PASSES

    def _price(self, sides: list[Shape], count: int) -> int:
        copies = _COPY * PRODUCT_SPEEDUP * count * self._size
        return 3 + self._in_passes(copies + sum(_factor_price(side, count) for side in sides))

    def _in_passes(self, multiplications: int) -> int:
        return multiplications // (3 * PRODUCT_SPEEDUP * self._work)  # forwards and back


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


def _grouped(layers: list[Layer]) -> tuple[Group, ...]:
    """The largest groups of layers with factors, and all other entries as one plain vector."""
    spans = collections.defaultdict(list)
    for layer, stop in zip(layers, itertools.accumulate(a.size for a in layers), strict=True):
        spans[layer].append((stop - layer.size, stop))
    coupled = (layer for layer in spans if any(layer.rotates))
    largest = sorted(coupled, key=lambda layer: -layer.size * len(spans[layer]))[:_MOST_GROUPS]
    groups = [Group(layer, tuple(spans.pop(layer))) for layer in largest]
    if rest := tuple(sorted(itertools.chain(*spans.values()))):
        size = sum(stop - start for start, stop in rest)
        groups.append(Group(Layer((size, 1), (False, False)), rest))
    return tuple(groups)


def _needed(side: Shape) -> int:
    """The sketches for the factor of one axis, given the length of the other."""
    return ceil_div(_SAMPLES_AN_ENTRY * side[0], side[1])


def _factor_price(side: Shape, count: int) -> int:
    length, other = side
    return EIGH * length**3 + count * other * length**2
