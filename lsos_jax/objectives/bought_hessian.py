"""The Hessian itself, in reserve for a problem that starts without a dense matrix.

A strong penalty on differences can make its condition number 1e10, and no diagonal helps with that.
"""

from typing import Any

import jax
import jax.numpy as jnp

from lsos_jax._core.control import when
from lsos_jax.curvature.dense import Cholesky, Dense, DenseOr
from lsos_jax.curvature.preconditioner import Preconditioner, usable
from lsos_jax.objectives.curvature import (
    MOST_DENSE,
    NEVER_DENSE,
    Curvature,
    Estimate,
    Estimator,
    Request,
)
from lsos_jax.objectives.general_curvature import positive_hessian


def able_to_buy(estimator: Estimator) -> Estimator:
    """The matrix may be larger if one factorisation serves all iterations."""
    most = NEVER_DENSE if estimator.once else MOST_DENSE
    wanted = estimator.block_length < estimator.problem.size <= most
    return BoughtHessian(estimator) if wanted else estimator


class BoughtHessian(Estimator):
    """The `rented` estimator, until a request is `exact`."""

    def __init__(self, rented: Estimator) -> None:
        self.problem, self._rented = rented.problem, rented
        self.passes, self.interval, self.dense = rented.passes, rented.interval, rented.dense
        self.probe_passes, self.hessian_passes = rented.probe_passes, self.problem.size

    def __call__(self, sample: Any, request: Request) -> Curvature:
        found, ridge = super().__call__(sample, request), self.problem.ridge

        def buy(_: Dense | Cholesky) -> Dense | Cholesky:
            matrix, own = positive_hessian(sample, found.grad_sizes, ridge, request, in_turn=True)
            dense = Dense.of(matrix[None], usable(own + ridge), ridge)
            return dense.factorised() if self.once else dense

        exact = jnp.asarray(request.exact)
        either = DenseOr(exact, when(exact, buy, self.dense_blank(self.once)), found.preconditioner)
        return found._replace(preconditioner=either)

    def measure(self, sample: Any, ridge: jax.Array, request: Request) -> Estimate:
        return self._rented.measure(sample, ridge, request._replace(exact=False))

    def form(self, estimate: Estimate, ridge: jax.Array, request: Request) -> Preconditioner:
        return self._rented.form(estimate, ridge, request)

    def blank(self, factorised: bool) -> Preconditioner:
        dense = self.dense_blank(factorised)
        return DenseOr(jnp.asarray(False), dense, self._rented.blank(factorised))
