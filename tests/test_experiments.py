import bz2
import functools
import http.server
import json
import threading

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from helpers import classification

import lsos_jax as lsos
from lsos_jax import experiments
from lsos_jax.experiments import Method, Study, curves, tuning
from lsos_jax.experiments.plots import band
from lsos_jax.experiments.reference import logistic_optimum

X, Y = classification(100)
DATA = {"toy": (X, Y)}
STUDY = Study(
    "mine",
    "logistic",
    (Method("mnj", lsos.baselines.mnj, tune="step_size", grid=(1e9, 0.1, 1e-4)),),
).with_methods(Method("saga", lsos.saga))
run = functools.partial(experiments.run_study, STUDY, DATA, seeds=3, epochs=4, progress=False)


@pytest.mark.parametrize("shape", [(30, 4), (4, 30)])
def test_the_reference_optimum(shape):
    A, y = classification(*shape)
    best = scipy.optimize.minimize(
        lambda x: np.logaddexp(0, -y * (A @ x)).mean() + 0.05 * x @ x, np.zeros(shape[1]), tol=1e-9
    )
    assert abs(logistic_optimum(A, y, 0.1) - best.fun) < 1e-11


@pytest.mark.slow
def test_a_study_records_what_solve_computes_and_resumes(tmp_path, monkeypatch):
    follow, stages = curves._follow, []

    def interrupted_at_the_third_stage(*args):
        stages.append(None)
        if len(stages) == 3:
            raise KeyboardInterrupt
        return follow(*args)

    monkeypatch.setattr(curves, "_follow", interrupted_at_the_third_stage)
    with pytest.raises(KeyboardInterrupt):
        run(folder=tmp_path)
    assert len(list(tmp_path.iterdir())) == 2
    records = run(folder=tmp_path)
    assert len(stages) == 4

    mnj = records[0]
    assert mnj.settings["values"] == [0.1] * 3
    assert mnj.versions["jax"] == jax.__version__
    solver = lsos.baselines.mnj(lsos.logistic(0.01), step_size=0.1)
    alone = lsos.solve(
        solver, np.zeros(5), jax.random.key(2), lsos.dataset(X, Y), max_epochs=4, tol=0
    )
    for name, curve in alone.history._asdict().items():
        np.testing.assert_allclose(mnj.curves[name][2, 1:], curve, atol=1e-12)
    assert np.all(np.diff(mnj.curves["seconds"]) > 0)
    assert mnj.curves["seconds"].shape == (3, 5)

    assert len(experiments.load_results(tmp_path)) == 3
    assert "batched" in experiments.summarise(records).splitlines()[2]
    labels = [axes.get_xlabel() for axes in experiments.plot_results(records).axes]
    assert labels == ["seconds", "data passes"]


def test_single_runs_on_a_budget_of_seconds_and_nonconvex_plots(tmp_path):
    study = Study("other", "sigmoid", (Method("saga", lsos.saga),))
    options = {"seeds": 2, "seconds": 1e-9, "batched": False, "folder": tmp_path, "progress": False}
    (record,) = experiments.run_study(study, DATA, **options)
    assert record.curves["value"].shape == (2, 2)
    labels = [axes.get_ylabel() for axes in experiments.plot_results([record]).axes]
    assert labels == ["gradient norm", "objective"] * 2

    (changed,) = experiments.run_study(study, {"toy": (2 * X, Y)}, **options)
    assert changed.curves["grad_norm"][0, 0] == pytest.approx(2 * record.curves["grad_norm"][0, 0])
    path = next(tmp_path.iterdir())
    content = json.loads(path.read_text())
    for text, message in (json.dumps(content | {"version": 2}), "upgrade"), ("{", "damaged"):
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            experiments.load_results(tmp_path)


def test_a_small_gradient_above_the_start_loses_the_grid():
    curves = {"value": np.array([[1, 2.0], [1, 0.5]]), "grad_norm": np.array([[1, 0], [1, 0.1]])}
    assert tuning.best_run(experiments.Record({}, {}, None, [], curves)) == 1


def test_the_band_is_a_t_interval_of_the_logarithms():
    logs = np.random.default_rng(0).normal(size=(20, 1))
    interval = scipy.stats.ttest_1samp(logs, 0).confidence_interval(0.95)
    np.testing.assert_allclose(np.log(band(np.exp(logs))[::2]), interval)


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A folder that is served on loopback in place of the LIBSVM collection."""
    (folder := tmp_path / "served").mkdir()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("LSOS_DATA_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("LSOS_CACHE_DIR", str(tmp_path / "cache"))
        monkeypatch.setenv("LSOS_DATA_DIR", str(tmp_path))
        yield folder
        server.shutdown()


@pytest.mark.parametrize(
    ("name", "file"),
    [
        *((name, name) for name in ("a9a", "cod-rna", "mushrooms", "phishing", "w8a")),
        ("gisette", "gisette_scale.bz2"),
        ("rcv1", "rcv1_train.binary.bz2"),
        ("real-sim", "real-sim.bz2"),
    ],
)
def test_each_data_set_is_downloaded_once(server, monkeypatch, name, file):
    monkeypatch.setitem(experiments.datasets._SHAPES, name, (10, 2))
    text = b"1 1:1\n2 2:1\n" * 5
    (server / file).write_bytes(bz2.compress(text) if file.endswith("bz2") else text)
    experiments.load_dataset(name)
    (server / file).unlink()
    features, y = experiments.load_dataset(name)
    assert features.shape == (7 if name == "real-sim" else 10, 2)
    assert set(y) == {-1, 1}


def test_a_failed_download_says_which_file_to_put_where(server):
    with pytest.raises(OSError, match=r"put it at .*data.w8a.*LSOS_DATA_DIR"):
        experiments.load_dataset("w8a")
    (server / "w8a").write_text("<html>Please log in</html>")
    with pytest.raises(OSError, match="Could not download"):
        experiments.load_dataset("w8a")
    (server / "w8a").write_text("1 1:1\n-1 300:1\n")
    with pytest.raises(OSError, match=r"\(2, 300\), and not the published \(49749, 300\)"):
        experiments.load_dataset("w8a")
    assert not list((server.parent / "cache/data").iterdir())
    (server.parent / "w8a.gz").write_text("1 1:1\n2 3:1\n")
    assert experiments.load_dataset("w8a")[0].shape == (2, 3)
