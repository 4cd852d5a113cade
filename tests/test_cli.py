import re
import signal
import sys

import numpy as np
import pytest
import scipy.special
from helpers import classification, output_of, start_python
from sklearn.datasets import dump_svmlight_file, load_breast_cancer
from sklearn.linear_model import Lasso, LogisticRegression, TweedieRegressor
from sklearn.preprocessing import scale

from lsos_jax import cli
from lsos_jax.cli.objectives import Model
from lsos_jax.experiments import load_dataset
from lsos_jax.experiments.reference import logistic_optimum

X, Y = classification(100)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli, "_configure_jax", lambda: None)  # no persistent cache in this process
    dump_svmlight_file(X, (Y + 3) / 2, "toy")
    return tmp_path


@pytest.mark.slow
def test_without_a_file():
    output = output_of(start_python("-m", "lsos_jax", "fit"))
    value = float(re.search(r"objective (.*), gradient norm .*, status CONVERGED", output)[1])
    features, labels = load_breast_cancer(return_X_y=True)
    best = logistic_optimum(scale(features), 2.0 * labels - 1, 1 / len(labels))
    assert value == pytest.approx(best, abs=1e-11)
    assert "time:" in output


@pytest.mark.slow
def test_weights_and_plot(folder, capsys):
    flags = "--solver lsos-bfgs --step 0.1 --seeds 2 --intercept --save w.npy --plot p.png"
    assert cli.main(["fit", "toy", *flags.split()]) == 0
    theirs = LogisticRegression(tol=1e-10).fit(X, Y)
    np.testing.assert_allclose(np.load("w.npy"), [*theirs.coef_[0], *theirs.intercept_], atol=1e-5)
    assert (folder / "p.png").read_bytes().startswith(b"\x89PNG")
    assert capsys.readouterr().out.count("CONVERGED") == 2


def test_softmax_is_picked_and_scored_on_held_out_rows(capsys):
    labels = np.array([3, 7, 20])[np.argmax(X[:, :3], axis=1)]
    dump_svmlight_file(X[:70], labels[:70], "train")
    dump_svmlight_file(np.c_[X[70:], np.ones(30)], labels[70:], "test")
    assert cli.main(["fit", "train", "--test", "test", "--intercept", "--save", "w.npy"]) == 0
    theirs = LogisticRegression(tol=1e-10).fit(X[:70], labels[:70])
    np.testing.assert_allclose(np.load("w.npy")[:-1], theirs.coef_.T, atol=1e-5)
    assert f"accuracy {theirs.score(X[70:], labels[70:]):.4f}" in capsys.readouterr().out


def test_lasso_reports_its_nonzeros_and_its_error(capsys):
    flags = "--objective least_squares --l1 0.05 --l2 0 --test toy"
    assert cli.main(["fit", "toy", *flags.split()]) == 0
    theirs, output = Lasso(0.05, fit_intercept=False, tol=1e-12), capsys.readouterr().out
    errors = theirs.fit(X, (Y + 3) / 2).predict(X) - (Y + 3) / 2
    assert f"nonzeros: {np.count_nonzero(theirs.coef_)} of 5" in output
    assert f"root mean squared error {np.mean(errors**2) ** 0.5:.6g}" in output


@pytest.mark.slow
def test_tweedie_is_scored_by_its_means(capsys):
    dump_svmlight_file(X, targets := np.exp(X[:, 0]) * (Y > 0), "claims")
    flags = "--objective tweedie --power 1.3 --intercept --test claims --save w.npy"
    assert cli.main(["fit", "claims", *flags.split()]) == 0
    theirs = TweedieRegressor(power=1.3, alpha=0.01, solver="newton-cholesky", tol=1e-12)
    errors = theirs.fit(X, targets).predict(X) - targets
    np.testing.assert_allclose(np.load("w.npy"), [*theirs.coef_, theirs.intercept_], atol=1e-5)
    printed = re.search("mean absolute error (.*)", capsys.readouterr().out)[1]
    assert float(printed) == pytest.approx(np.abs(errors).mean(), rel=1e-4)


def test_a_target_outside_the_domain_is_named(folder, capsys):
    (folder / "sizes").write_text("1 1:1\n0 1:2\n")
    assert cli.main(["fit", "sizes", "--objective", "tweedie", "--power", "2"]) == 1
    assert "row 1 has 0" in capsys.readouterr().err


@pytest.mark.slow
def test_logistic_takes_proportions():
    dump_svmlight_file(X, 1 / (1 + np.exp(-X[:, 0])), "shares")
    assert (
        cli.main(["fit", "shares", "--objective", "logistic", "--l2", "0", "--save", "w.npy"]) == 0
    )
    np.testing.assert_allclose(np.load("w.npy"), [1, 0, 0, 0, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("shares", "flags"),
    [
        ((0.1, 0.9), "--objective logistic"),
        ((0.1, 0.9), ""),
        ((0, 0.5), ""),
        ((0.25, 1), "--objective logistic"),
        ((0.3, 0.3), "--objective logistic"),
    ],
)
def test_two_proportions_are_no_labels(shares, flags, capsys):
    dump_svmlight_file(X, targets := np.where(Y > 0, *shares), "shares")
    assert cli.main(f"fit shares --l2 0 --test shares --save w.npy {flags}".split()) == 0
    errors = scipy.special.expit(X @ np.load("w.npy")) - targets
    np.testing.assert_allclose(X.T @ errors / len(X), 0, atol=1e-7)
    output = capsys.readouterr().out
    assert "proportions" in output and f"mean absolute error {np.abs(errors).mean():.6g}" in output


def test_a_study_warns_that_it_takes_two_proportions_as_classes():
    dump_svmlight_file(X, np.where(Y > 0, 0.9, 0.1), "shares")
    with pytest.warns(UserWarning, match="taken as classes"):
        np.testing.assert_array_equal(load_dataset("shares")[1], Y)


RNG = np.random.default_rng(0)
TARGETS = {
    "prices": (np.round(RNG.lognormal(8, 1, 500)), True),
    "repeated prices": (RNG.choice(np.arange(99, 2000, 100), 5000), True),
    "each of 500 often": (np.arange(10_000) % 500, True),
    "ages": (RNG.integers(18, 70, 5000), True),
    "counts": (RNG.poisson(5, 2000), True),
    "a few prices": (np.array([120, 135, 99, 250, 180, 99]), True),
    "two fractions": (np.array([1.5, 2.5] * 9), True),
    "two rows": (np.array([2, 4]), False),
    "digits": (np.arange(100) % 10, False),
    "letters": (1 + np.arange(500) % 26, False),
    "codes": (np.array([3, 7, 20] * 9), False),
}


@pytest.mark.parametrize("name", TARGETS)
def test_targets_that_look_like_a_regression(name):
    targets, doubted = TARGETS[name]
    model = Model.of(None, targets * 1.0)
    assert bool(model.doubt(named=False)) == doubted
    assert model.doubt(named=True) is None


@pytest.mark.parametrize("flags", ["", "--objective softmax"])
def test_the_warning_names_the_flag_and_the_fit_goes_on(flags, capsys):
    dump_svmlight_file(X, 100 + 5 * (np.arange(100) % 12), "prices")
    assert cli.main(f"fit prices --quiet {flags}".split()) == 0
    output, errors = capsys.readouterr()
    assert "12 classes" in output
    assert bool(re.search("warning: .*regression.*--objective", errors)) == (not flags)


@pytest.mark.slow
def test_ctrl_c_keeps_the_best_result():
    flags = "--solver saga --tol 0 --epochs 100000000 --save w.txt"
    process = start_python(
        "-c",
        "import signal, sys; from lsos_jax.cli import main; "
        "signal.signal(signal.SIGINT, signal.default_int_handler); sys.exit(main())",
        *["fit", "toy", *flags.split()],
    )
    try:
        next(line for line in process.stderr if "objective" in line)
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate(timeout=120)
    finally:
        process.kill()
    assert (process.returncode, "Traceback" in errors) == (130, False)
    w = np.loadtxt("w.txt")
    value = np.logaddexp(0, -Y * (X @ w)).mean() + w @ w / 200
    assert value == pytest.approx(float(re.search(r"objective (\S+),", output)[1]), abs=1e-11)
    assert value < np.log(2)


@pytest.mark.parametrize(
    ("content", "arguments", "message"),
    [
        ("", "fit bad", "empty"),
        ("1,2,3\n", "fit bad", "line 1: this looks like CSV"),
        ("1 2147483648:1\n", "fit bad", "max_features"),
        ("1 1:1\n2 1:1\n3 1:1\n", "fit bad --objective logistic", "two classes"),
        ("0.5 1:1\n2 1:1\n3 1:1\n", "fit bad", "not whole numbers"),
        ("5 1:1\n", "fit toy --test bad", "has the label 5"),
        ("", "fit toy --l1 0.1 --solver saga", "lsos_auto"),
        ("", "fit toy --delta 2", "huber"),
        ("", "fit toy --power 2", "tweedie"),
        ("", "fit toy --objective tweedie --power 3", "at most 2"),
        ("", "fit missing", "No such file"),
        ("", "fit toy --save nowhere/w.npy", "Cannot write nowhere"),
        ("", "fit toy --plot .", "Cannot write"),
        ("", "fit toy --save toy", "different files"),
        ("", "fit toy --step 0.1", "chooses its own steps"),
        ("", "fit toy --step auto", "chooses its own steps"),
        ("", "fit toy --seeds 0", "--seeds must be at least 1"),
        ("", "compare convex --data toy --out bad", "bad"),
        ("", "compare convex --data nothing", "'nothing' is no file"),
        ("", "compare iqn --methods ggr", "choose from lsos_bfgs, iqn, lsos_auto"),
    ],
)
def test_errors_come_before_the_run(folder, capsys, content, arguments, message):
    (folder / "bad").write_text(content)
    assert cli.main(arguments.split()) == 1
    output, errors = capsys.readouterr()
    assert message in errors
    assert not output


@pytest.mark.slow
def test_a_failed_step_points_to_auto_which_finds_the_optimum(capsys):
    command = ["fit", "toy", "--solver", "mnj", "--epochs", "40", "--quiet", "--step"]
    assert cli.main([*command, "1e9"]) == 1
    assert "Try --step auto" in capsys.readouterr().err
    assert cli.main([*command, "auto"]) == 0
    output = capsys.readouterr().out
    assert "CONVERGED" in output and "the best of the paper's grid" in output
    value = float(re.search(r"objective (\S+),", output)[1])
    assert value == pytest.approx(logistic_optimum(X, Y, 0.01), abs=1e-10)


def test_a_missing_extra_is_named(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib.backend_bases", None)
    assert cli.main(["fit", "toy", "--plot", "p.png"]) == 1
    assert 'pip install ".[plot]"' in capsys.readouterr().err


@pytest.mark.slow
def test_compare(folder, capsys):
    assert cli.main(["compare", "iqn", "--data", "toy", "--seeds", "2", "--epochs", "2"]) == 0
    assert len(re.findall(r"^\| toy ", capsys.readouterr().out, re.MULTILINE)) == 3
    assert sorted(path.suffix for path in (folder / "results").iterdir()) == [".json"] * 3 + [
        ".png"
    ]


def test_a_npy_file_is_fitted_from_disk(capsys, monkeypatch):
    np.save("X.npy", X.astype("f4"))
    np.save("y.npy", Y[:, None] > 0)
    wrapped, lazy_rows = [], cli.fit.lsos.lazy_rows
    monkeypatch.setattr(cli.fit.lsos, "lazy_rows", lambda a: wrapped.append(a) or lazy_rows(a))
    flags = "--targets y.npy --test X.npy --test-targets y.npy --save w.npy"
    assert cli.main(["fit", "X.npy", *flags.split()]) == 0
    theirs = LogisticRegression(fit_intercept=False, tol=1e-10).fit(X, Y)
    np.testing.assert_allclose(np.load("w.npy"), theirs.coef_[0], atol=1e-5)
    assert f"accuracy {theirs.score(X, Y):.4f}" in capsys.readouterr().out
    assert isinstance(wrapped[-1], np.memmap)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("X.npy", "need --targets"),
        ("toy --targets y.npy", "toy is no .npy file"),
        ("X.npy --targets X.npy", "must have the shape"),
        ("X.npy --targets words.npy", "words.npy must be real numbers"),
        ("cut.npy --targets y.npy", "cut.npy is damaged"),
        ("X.npy --targets y.npy --test X.npy", "go together"),
        ("X.npy --targets y.npy --test nan.npy --test-targets y.npy", "nan.npy: NaN .* row 7,"),
        ("X.npy --targets y.npy --save y.npy", "must be different files"),
        ("X.npy --targets y.npy --index-base 1", "belong to LIBSVM"),
        ("--targets y.npy", "need a FILE"),
    ],
)
def test_npy_files_that_do_not_fit(arguments, message, folder, capsys):
    nan = np.where(np.arange(len(Y))[:, None] == 7, np.nan, X)
    for name, array in {"X": X, "y": Y, "words": Y.astype(str), "nan": nan}.items():
        np.save(name, array)
    (folder / "cut.npy").write_bytes((folder / "X.npy").read_bytes()[:-8])
    assert cli.main(["fit", *arguments.split()]) == 1
    assert re.search(message, capsys.readouterr().err)
