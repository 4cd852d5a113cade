"""The curvature over the range in which a fit varies, where that at its minimum misleads.

A loss that is nearly an absolute value has curvature only in the few rows that the fit passes
through, and a fit seeks out such rows. Its Hessian is then too large, and the errors too small. A
central difference of the gradient over a few standard errors averages many rows, as the kernel
estimates of quantile regression do.
"""

import jax
import jax.numpy as jnp

from lsos_jax._core.control import repeat
from lsos_jax._core.numerics import dot, finite_or, positive_or_one, ratio
from lsos_jax.objectives.problem import Problem
from lsos_jax.objectives.sample import Sample
from lsos_jax.running.covariance.identified import Inverse, eigh
from lsos_jax.running.covariance.sandwich import Spread

_NARROWEST, _WIDEST = 1.5, 5
"""Half the width of a difference, in standard errors. Between these it is sqrt(n) / 2, if n rows
carry the scores. That is about half of one row's noise, over which a smooth loss bends little."""
_MISLEADING = 1.4
"""The Hessian is replaced if that makes an error this many times as large."""


def correction(
    everything: Sample, inverse: Inverse, spread: Spread, resolution: jax.Array
) -> jax.Array:
    """The G for which K G K' replaces H^-1 = K K'. For most fits it is the identity.

    Args:
        everything: all rows at the minimum.
        inverse: it has K.
        spread: that of the rows in the basis K.
        resolution: the shortest step along a column of K that rounding does not blur.
    """
    identity = jnp.eye(len(inverse.factor), dtype=inverse.factor.dtype)
    unit, middle = spread.scatter.in_one_unit()
    multiples = jnp.clip(jnp.sqrt(spread.counts) / 2, _NARROWEST, _WIDEST)

    def variances(rows: jax.Array) -> jax.Array:
        return jnp.sum(dot(rows, middle) * rows, axis=1)

    limits = _MISLEADING**2 * variances(inverse.unit_rows)

    def refine(carry: tuple[jax.Array, jax.Array]) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        """Where the Hessian misleads, so does the first width. A second round mends that."""
        first, old = carry
        widths = multiples * unit * jnp.sqrt(jnp.maximum(variances(old), 0))
        widths = jnp.where(widths > resolution, widths, 0)
        values, vectors = eigh(_secant_matrix(everything, inverse.factor, widths))
        new = dot(ratio(vectors, values[None]), vectors.T)
        larger = variances(dot(inverse.unit_rows, new)) > limits
        # In the directions without spread, these products are only rounding.
        larger &= inverse.identified & (unit * jnp.sqrt(jnp.maximum(limits, 0)) > resolution)
        better = jnp.all(values > 0) & jnp.any(larger)
        return (jnp.asarray(False), jnp.where(better, new, old)), first & better

    return repeat(refine, (jnp.asarray(True), identity))[1]


def _secant_matrix(everything: Sample, factor: jax.Array, widths: jax.Array) -> jax.Array:
    """K'HK from differences along each column. Where none can be taken, it is the identity's."""
    x, problem = everything.x, everything.problem
    steps = (factor * widths[None]).T
    ends = x[None, None] + jnp.stack([steps, -steps])
    inside = jnp.all(jax.vmap(jax.vmap(problem.penalty.project))(ends) == ends, axis=(0, 2))
    steps = jnp.where(inside[:, None], steps, 0)
    changes = dot(_gradient_changes(problem, x, steps), factor)
    known = inside & (widths > 0) & jnp.all(jnp.isfinite(changes), axis=1)
    matrix = finite_or(changes, 0) / positive_or_one(2 * widths)[:, None]
    identity = jnp.eye(len(x), dtype=x.dtype)
    return jnp.where(jnp.outer(known, known), (matrix + matrix.T) / 2, identity)


def _gradient_changes(problem: Problem, x: jax.Array, steps: jax.Array) -> jax.Array:
    """From x - step to x + step for each row of `steps`, in one pass over lazy rows."""

    def of(part: Sample) -> jax.Array:
        def change(step: jax.Array) -> jax.Array:
            whole = part.at(x + step).grad_since(part.at(x - step))
            return whole - 2 * part.problem.ridge * step

        return part.problem.matrix_of(change, steps)

    return problem.sample(x).total(of) + 2 * problem.ridge.reshape(1, -1) * steps
