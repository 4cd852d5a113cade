"""The cheap steps with which a run opens: what `lsos_auto` asks of each kind."""

from typing import Any, NamedTuple, Protocol

import jax

from lsos_jax.curvature.estimate import Request
from lsos_jax.objectives.problem import Sample
from lsos_jax.solvers.auto.search import Found, Path, Terms
from lsos_jax.solvers.auto.state import AutoState
from lsos_jax.solvers.state import Info


class Proposal(NamedTuple):
    state: AutoState
    """With the work counted."""
    path: Path
    terms: Terms
    on_batch: Info | None = None
    """The step on a batch, if just one was taken."""


class Opening(Protocol):
    num_batches: int
    needs_rows: bool
    """Whether each attempt needs all rows at the anchor, besides its search."""
    one_an_epoch: bool
    """Whether each epoch is one attempt, also in the finish."""

    def init(self, x: jax.Array) -> Any:
        """Its memory, which is `AutoState.opening`."""

    def propose(self, state: AutoState, key: jax.Array, everything: Sample | None) -> Proposal:
        """The path of the next attempt. It counts nothing while the run is `finishing`.

        `everything` is all rows at the anchor, or None if only one step is wanted.
        """

    def learn(self, state: AutoState, found: Found) -> AutoState:
        """Revise the memory, the `strikes` and `stale`, before the anchor moves."""

    def request(self, state: AutoState, usual: Request) -> Request:
        """What it asks of the next estimate."""

    def attempts(self, state: AutoState) -> jax.Array | int:
        """How many an epoch holds that begins at `state`."""
