"""What `optimizer` remembers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lsos_jax._core.vectors import Vector, zero_of, zeros_like
from lsos_jax.curvature.running import RunningKronecker
from lsos_jax.parts.pairs import Pairs
from lsos_jax.transforms.automatic.averaging import Sums
from lsos_jax.transforms.automatic.noise import Bias, Regression
from lsos_jax.transforms.upstream import Decays

_FEWEST_PAIRS, _MOST_PAIRS, _CHEAP = 2, 6, 2**17
"""Six pairs keep the state within 30 vectors. Every step reads them all, and a large model profits
little from them, so more than two are kept only while they have at most this many entries."""
CACHE = "curvature", "estimate", "momentum", "pairs", "scale"
"""The curvature, and the fields that mean something only in its basis or its units."""


class Snapshot(NamedTuple):
    """Where the epoch began."""

    x: Vector
    grad: Vector
    objective: jax.Array
    """Under the name `value`, optax's `value_and_grad_from_state` would take it for a batch's."""
    known: jax.Array
    """Whether `full_fn` has given that gradient and objective."""

    @property
    def value(self) -> jax.Array:
        return self.objective


class OptimizerState(NamedTuple):
    """Saved states fix the names of these fields."""

    k: jax.Array
    live: Vector
    """The entries that are not frozen: those that have ever received an update."""
    anchor: Snapshot
    share: Regression
    bias: Bias
    curvature: RunningKronecker
    """The next three are in its basis."""
    estimate: Vector
    """The last step's estimate of the gradient."""
    momentum: Vector
    pairs: Pairs
    """From the exact gradients at the ends of epochs."""
    scale: jax.Array
    """The best step length for a typical batch, or zero until it is known."""
    ceiling: jax.Array
    """The fraction of that length which a step tries first."""
    epoch: Sums
    overshoot: Vector
    """From the last epoch's mean to its last iterate. Without `full_fn`, the next step goes back
    there, or else the last batches of a fixed order would always count for less."""
    last_loss: jax.Array
    """The mean of the last epoch's batches."""
    step_size: jax.Array
    num_rejected: jax.Array
    """The epochs that did not lower the objective."""
    decays: Decays
    """Those of the earlier links of a chain."""

    @classmethod
    def start(cls, x: Vector) -> "OptimizerState":
        zeros, zero, count = zeros_like(x), zero_of(x), jnp.int32(0)
        affordable = _CHEAP // sum(leaf.size for leaf in x.leaves)
        highest = zero + jnp.finfo(zero.dtype).max
        return cls(
            k=count,
            live=x.map(lambda leaf: jnp.zeros_like(leaf, bool)),
            anchor=Snapshot(x, zeros, highest, jnp.asarray(False)),
            share=Regression(zero, zero),
            bias=Bias.empty(x),
            estimate=zeros,
            momentum=zeros,
            curvature=RunningKronecker.empty(x),
            pairs=Pairs.empty(min(max(affordable, _FEWEST_PAIRS), _MOST_PAIRS), x),
            scale=zero,
            ceiling=zero + 1,
            epoch=Sums.empty(x),
            overshoot=zeros,
            last_loss=highest,
            step_size=zero,
            num_rejected=count,
            decays=Decays.empty(x),
        )

    def forgotten(self) -> dict[str, Any]:
        """The fields of the `CACHE`, as they start. The state may be a stack."""
        lanes = self.k.ndim
        x = self.anchor.x.map(lambda leaf: jnp.zeros(leaf.shape[lanes:], leaf.dtype))
        fresh = jax.tree.map(lambda a: np.broadcast_to(a, self.k.shape + a.shape), self.start(x))
        return {name: getattr(fresh, name) for name in CACHE}

    @property
    def objective(self) -> jax.Array:
        """`full_fn` at the snapshot, or else the last epoch's mean loss."""
        return jnp.where(self.anchor.known, self.anchor.objective, self.last_loss)

    @property
    def trusts_full_fn(self) -> jax.Array:
        """Whether there is a `full_fn`, and the batches agree that it is their mean."""
        return self.anchor.known & ~self.bias.found
