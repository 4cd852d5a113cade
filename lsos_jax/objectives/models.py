"""The linear models: each row's loss depends on the parameters through its margins a'x."""

from collections.abc import Callable

import jax

from lsos_jax._core import options
from lsos_jax._core.trees import PyTree, Scalar
from lsos_jax.objectives import losses
from lsos_jax.objectives.base import Objective
from lsos_jax.objectives.linear import LinearModel
from lsos_jax.objectives.partly_linear import PartlyLinear
from lsos_jax.objectives.penalty import Bounds, Penalty


def linear_model(
    loss: Callable[..., jax.Array],
    l2: PyTree = 0.0,
    *,
    intercept: bool = False,
    convex: bool = False,
    l1: PyTree = None,
    bounds: Bounds | None = None,
    coefficients: str | None = None,
) -> Objective:
    """The mean of `loss(features_i @ params, target_i)`, plus `l2/2 |params|^2 + l1 |params|_1`.

    Its data comes from `dataset`. `params` is a vector, or a matrix with a column for each
    output. SAGA stores one number for each row and output, and backtracking touches only the
    margins.

    Args:
        loss: a twice differentiable function of one row's margin, or vector of margins, and its
            target. It returns a scalar.
        l2: the strength of the quadratic penalty: one number, or an array that broadcasts to
            `params`.
        intercept: if true, `params` has one more entry or row, the last, which is added to every
            margin. A single number for `l2`, `l1` or a bound leaves it free.
        convex: declare the loss convex in the margins, which turns off damping and the search for
            saddles.
        l1: the strength of the absolute penalty, like `l2`. Only `lsos_auto` takes it.
        bounds: `(lower, upper)`, each like `l2` or None. Only `lsos_auto` takes them.
        coefficients: for a model with further parameters, such as a dispersion. `params` is then a
            dict, this entry of it multiplies the features, and the loss is called as
            `loss(margin, target, params)`. Penalties and bounds are as in `finite_sum`, and
            `convex` refers to the margins and the params together.
    """
    if not callable(loss):
        raise TypeError(f"loss must be a function loss(margin, target), got {loss!r}.")
    model = Penalty.checked(l2, l1, bounds), losses.Custom(loss, convex), intercept
    return LinearModel(*model) if coefficients is None else PartlyLinear(*model, coefficients)


def logistic(
    l2: PyTree = 0.0, *, intercept: bool = False, l1: PyTree = None, bounds: Bounds | None = None
) -> Objective:
    """Logistic regression, log(1 + exp(-b a'x)), for labels 0/1 or -1/+1.

    A target may also be a proportion p in [0, 1], with the number of trials as the row's weight.
    Its loss is log(1 + exp(a'x)) - p a'x. The arguments are those of `linear_model`.
    """
    return LinearModel(Penalty.checked(l2, l1, bounds), losses.Logistic(), intercept)


def sigmoid_least_squares(
    l2: PyTree = 0.0, *, intercept: bool = False, l1: PyTree = None, bounds: Bounds | None = None
) -> Objective:
    """The paper's nonconvex classifier, (b - sigmoid(a'x))^2 / 2, for labels 0/1 or -1/+1.

    The arguments are those of `linear_model`.
    """
    return LinearModel(Penalty.checked(l2, l1, bounds), losses.SigmoidError(), intercept)


def least_squares(
    l2: PyTree = 0.0, *, intercept: bool = False, l1: PyTree = None, bounds: Bounds | None = None
) -> Objective:
    """Linear regression, |a'x - b|^2 / 2.

    For targets of shape (N, outputs), `params` has one column for each. The arguments are those
    of `linear_model`.
    """
    return LinearModel(Penalty.checked(l2, l1, bounds), losses.SquaredError(), intercept)


def softmax(
    l2: PyTree = 0.0, *, intercept: bool = False, l1: PyTree = None, bounds: Bounds | None = None
) -> Objective:
    """Multinomial regression, logsumexp(a'X) - (a'X)[label], for labels 0 to classes - 1.

    `params` has shape (features, classes), with one more row for an intercept. The arguments are
    those of `linear_model`.
    """
    return LinearModel(Penalty.checked(l2, l1, bounds), losses.Softmax(), intercept)


def poisson(
    l2: PyTree = 0.0, *, intercept: bool = False, l1: PyTree = None, bounds: Bounds | None = None
) -> Objective:
    """Poisson regression with the log link, exp(a'x) - b a'x, for counts or rates b >= 0.

    So that it cannot overflow, the exponential goes on as its tangent above a margin of 532 (66 in
    float32). The arguments are those of `linear_model`.
    """
    return LinearModel(Penalty.checked(l2, l1, bounds), losses.Poisson(), intercept)


def tweedie(
    l2: PyTree = 0.0,
    *,
    power: Scalar = 1.5,
    intercept: bool = False,
    l1: PyTree = None,
    bounds: Bounds | None = None,
) -> Objective:
    """Regression of targets b >= 0 with the mean exp(a'x), and a variance that grows as its power.

    The loss is half the Tweedie deviance. `power` runs from 1 (Poisson) to 2 (gamma), where the
    targets must be above zero. The other arguments are those of `linear_model`.
    """
    return LinearModel(
        Penalty.checked(l2, l1, bounds),
        losses.Tweedie(options.real("power", power, at_least=1, at_most=2)),
        intercept,
    )


def huber(
    l2: PyTree = 0.0,
    *,
    delta: Scalar = 1.0,
    intercept: bool = False,
    l1: PyTree = None,
    bounds: Bounds | None = None,
) -> Objective:
    """Robust regression of the error e = a'x - b: quadratic up to `delta`, and linear beyond.

    That is e^2 / 2, or delta (|e| - delta / 2). `delta` has the units of the targets. The other
    arguments are those of `linear_model`.
    """
    return LinearModel(
        Penalty.checked(l2, l1, bounds),
        losses.Huber(options.real("delta", delta, above=0)),
        intercept,
    )
