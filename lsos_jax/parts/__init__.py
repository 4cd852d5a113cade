"""The parts that `build_solver` assembles, and the roles that a part of your own can take."""

from lsos_jax.parts.directions import steepest_descent
from lsos_jax.parts.gradients import minibatch, saga, svrg
from lsos_jax.parts.protocols import (
    Context,
    Direction,
    GradientEstimator,
    Move,
    Sampler,
    StepRule,
)
from lsos_jax.parts.quasi_newton import lbfgs
from lsos_jax.parts.sampled_newton import newton
from lsos_jax.parts.sampling import partition
from lsos_jax.parts.steps import line_search, predefined_steps

__all__ = [
    "Context",
    "Direction",
    "GradientEstimator",
    "Move",
    "Sampler",
    "StepRule",
    "lbfgs",
    "line_search",
    "minibatch",
    "newton",
    "partition",
    "predefined_steps",
    "saga",
    "steepest_descent",
    "svrg",
]
