"""scikit-learn's logistic regression, as each of its versions spells it. The tests use this too."""

from sklearn.linear_model import LogisticRegression


def their_logistic(alpha, l1=False, **options):
    """The model with the penalty alpha / N. `alpha` replaces `C` in 1.10."""
    defaults = LogisticRegression().get_params()
    options |= {"alpha": alpha} if "alpha" in defaults else {"C": 1 / alpha}
    if l1:  # before 1.8, `l1_ratio` alone is ignored
        options |= {"penalty": "l1"} if defaults.get("penalty") == "l2" else {"l1_ratio": 1}
        options.setdefault("solver", offered("newton-cd", "liblinear")[0])
    return LogisticRegression(**options)


def offered(*solvers):
    """Those that this version has. 1.10 adds the newton-cd pair, and deprecates liblinear."""
    return [solver for solver in solvers if f"'{solver}'" in LogisticRegression.__doc__]
