"""`tune`, and studies on a user's `Case`s."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
from helpers import KEY, classification, logistic_loss, output_of, start_python
from jax.extend.core import Primitive

import lsos_jax as lsos
from lsos_jax.experiments import (
    STUDIES,
    Case,
    Method,
    Record,
    Study,
    curves,
    run_study,
    runner,
    tune,
)
from lsos_jax.experiments.cases import OfThePaper, Own
from lsos_jax.experiments.records import CURVES, describe
from lsos_jax.experiments.reference import logistic_optimum
from lsos_jax.experiments.tuning import GRID

slow = pytest.mark.slow
X, Y = classification(100)
DATA, ZERO, START = lsos.dataset(X, Y), np.zeros(5), {"w": np.zeros(5)}


def mnj(step, unit=1.0):
    objective = lsos.finite_sum(lambda p, row: unit * logistic_loss(p["w"], row), 0.01 * unit)
    return lsos.baselines.mnj(objective, step_size=step)


@slow
def test_tune_picks_what_single_runs_do_and_a_failed_result_points_to_it():
    def make(step):
        return lsos.lsos_bfgs(lsos.logistic(0.01), initial_step=step)

    runs = [lsos.solve(make(step), ZERO, KEY, DATA, max_epochs=30, tol=0) for step in GRID]
    norms = [run.history.grad_norm[-1] for run in runs]
    best = lsos.experiments.tune(make, ZERO, KEY, DATA, max_epochs=30)
    assert type(best) is float and best == GRID[np.argmin(norms)] not in (GRID[0], GRID[-1])
    assert "experiments.tune(" in repr(runs[0])
    assert "tune" not in repr(lsos.solve(make(best), ZERO, KEY, DATA))
    auto = lsos.solve(lsos.lsos_auto(lsos.logistic(0.01)), ZERO, KEY, DATA, max_epochs=1, tol=0)
    assert "MAX_EPOCHS" in repr(auto) and "tune" not in repr(auto)


@slow
@pytest.mark.parametrize(("unit", "dtype"), [(1, "f8"), (1e-20, "f8"), (1, "f4")])
def test_of_the_steps_that_solve_it_the_fastest_wins_in_any_units(unit, dtype):
    """Each step of gradient descent leaves |1 - step| of the error."""

    def make(step):
        return lsos.build_solver(
            lsos.function(lambda x: unit * (x - 1) ** 2 / 2),
            direction=lsos.parts.steepest_descent(),
            step_rule=lsos.parts.predefined_steps(step / unit),
        )

    grid, start = np.array([0.01, 3, 0.6, 0.9, 1.3]), np.zeros((), dtype)
    assert tune(make, start, KEY, grid=grid, max_epochs=60) == 0.9


@slow
def test_tune_raises_if_every_value_fails():
    with pytest.raises(ValueError, match="Every value of the grid failed"):
        tune(mnj, START, KEY, DATA, grid=[1e3, 1e9], max_epochs=3)
    with pytest.raises(ValueError, match="NaN or infinity"):
        tune(mnj, START, KEY, (np.where(X > 2, np.nan, X), Y))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tune(mnj(0.1), START, KEY, DATA), "make must be a function"),
        (lambda: tune(lsos.logistic, START, KEY, DATA), "make must return a solver"),
        (lambda: tune(mnj, START, KEY, DATA, grid=[]), "grid is empty"),
        (lambda: tune(mnj, START, KEY, DATA, grid=[0.1, -1]), "step_size must be"),
        (lambda: jax.jit(lambda: tune(mnj, START, KEY, DATA))(), "outside jit"),
        (lambda: Case(logistic_loss, ZERO, DATA), "Expected an objective"),
        (lambda: Case(lsos.logistic(), ZERO, DATA, np.nan), "optimum must be finite"),
        (lambda: Study("mine", lsos.logistic(), ()), "pass None"),
        (lambda: run_study(Study("mine", None, ()), {"a": (X, Y)}), "'a' must be a Case"),
        (lambda: run_study(Study("mine", None, ()), ["a9a"]), "'a9a' must be a Case"),
        (
            lambda: run_study("convex", [Case(lsos.logistic(), ZERO, DATA)]),
            "Give each Case a label",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@slow
def test_a_study_on_cases_records_what_solve_computes_and_resumes(tmp_path, monkeypatch):
    objective, optimum = mnj(0.1).objective, logistic_optimum(X, Y, 0.01)
    below_zero = lsos.sum_of({"fit": objective, "shift": lsos.function(lambda p: -5.0)})
    cases = {
        "known": Case(objective, START, (X, Y), optimum),
        "sum": Case(below_zero, START, {"fit": (X, Y)}),
    }
    grid = 1e9, 0.1, 1e-4
    study = Study("mine", None, (Method("mnj", lsos.baselines.mnj, tune="step_size", grid=grid),))
    run = functools.partial(run_study, study, seeds=2, epochs=4, folder=tmp_path, progress=False)
    known, unknown = records = run(cases)
    alone = lsos.solve(mnj(0.1), START, jax.random.key(1), (X, Y), max_epochs=4, tol=0).history
    np.testing.assert_allclose(known.error[1, 1:], alone.value - optimum)
    np.testing.assert_allclose(unknown.error[1, 1:], alone.grad_norm)
    assert (
        unknown.settings["values"] == [tune(mnj, START, KEY, (X, Y), grid=grid, max_epochs=4)] * 2
    )

    assert len(lsos.experiments.summarise(records).splitlines()) == 4
    axes = lsos.experiments.plot_results(lsos.experiments.load_results(tmp_path)).axes
    assert [axes[i].get_ylabel() for i in (0, 4, 5)] == ["F - F*", "gradient norm", "objective"]
    np.testing.assert_allclose(axes[5].lines[0].get_ydata(), unknown.curves["value"].mean(0))

    monkeypatch.setattr(curves, "TimedRuns", None)
    again = run({"known": dataclasses.replace(cases["known"], objective=mnj(0.1).objective)})
    np.testing.assert_array_equal(again[0].curves["seconds"], known.curves["seconds"])
    with pytest.raises(TypeError, match="NoneType"):
        run({"known": dataclasses.replace(cases["known"], objective=mnj(0.1, 2.0).objective)})


@slow
@pytest.mark.parametrize("form", ["lazy", "sharded"])
def test_a_case_with_bounds_on_other_forms_of_rows(form):
    data = lsos.dataset(lsos.lazy_rows(X), Y) if form == "lazy" else lsos.shard_rows(DATA)
    objective = lsos.least_squares(bounds=(0, None))
    optimum = scipy.optimize.nnls(X, Y)[1] ** 2 / 200
    study = Study("mine", None, (Method("auto", lsos.lsos_auto),))
    (record,) = run_study(study, {"a": Case(objective, ZERO, data, optimum)}, seeds=2)
    assert np.all(np.abs(record.error[:, -1]) < 1e-12) and record.error.shape[1] < 30


def checksums():
    """Of cases that all differ, some only where no run from their start would look."""
    long, changed = np.zeros(5000), X.copy()
    changed[57, 2] += 1e-12

    def own(function, data=(X, Y), **options):
        return Case(lsos.finite_sum(function, **options), ZERO, data)

    def with_rule(slope):
        function = jax.custom_jvp(logistic_loss)
        function.defjvp(lambda args, tangents: (function(*args), slope * tangents[0].sum()))
        return own(function)

    def stream(scale):
        def draw(key):
            return scale * jax.random.normal(key, (5,)), 1.0

        return Case(lsos.streaming(logistic_loss, draw), ZERO)

    cases = [
        *(own(logistic_loss, **o) for o in ({}, {"l2": 0.1}, {"convex": True}, {"l1": 0.1})),
        *(own(lambda p, r, a=a: jnp.minimum(logistic_loss(p, r), a)) for a in (1e9, 1e9 + 1)),
        *(own(lambda p, r, a=a: jnp.sum(p[0] * a)) for a in (long, long + (np.arange(5000) == 99))),
        *(own(lambda p, r, f=f: jax.jit(lambda p: f(p[0]))(p)) for f in (jnp.sin, jnp.tanh)),
        *(own(lambda p, r, s=s: p[0] * jax.random.normal(jax.random.key(s))) for s in (0, 1)),
        *(with_rule(slope) for slope in (1.0, 2.0)),
        *(stream(scale) for scale in (1.0, 2.0)),
        *(own(logistic_loss, (lsos.lazy_rows(a), Y)) for a in (X, changed)),
        *(own(logistic_loss, data) for data in [(changed, Y), (X, -Y), lsos.shard_rows((X, Y))]),
        *(Case(model(), ZERO, DATA) for model in (lsos.logistic, lsos.least_squares, lsos.huber)),
        Case(lsos.huber(delta=2), ZERO, DATA),
        Case(lsos.linear_model(lambda margin, y: jax.nn.softplus(-margin * y)), ZERO, DATA),
        Case(lsos.nonlinear_least_squares(logistic_loss), ZERO, (X, Y)),
        Case(lsos.logistic(), ZERO + 1, DATA),
        Case(lsos.logistic(), ZERO, DATA, 0.5),
        Case(lsos.logistic(), ZERO, lsos.dataset(X, Y, X[:, 0] ** 2)),
        Case(lsos.logistic(), ZERO, lsos.dataset(scipy.sparse.csr_array(X * (X > 1)), Y)),
        *(Case(lsos.sum_of({"a": lsos.function(jnp.sum)}, weights={"a": w}), ZERO) for w in (1, 2)),
    ]
    settings = (Own(case).settings(lsos.lsos_auto(case.objective)) for case in cases)
    return [each["checksum"] + each["solver"][-32:] for each in settings]


@pytest.mark.filterwarnings("error::UserWarning")
def test_any_change_of_a_case_gives_other_records():
    found = checksums()
    assert len({each[:-32] for each in found}) == len(found) and found == checksums()


@slow
def test_experiments_needs_no_import_of_its_own():
    program = (
        "import lsos_jax as lsos; print(lsos.experiments.tune.__name__, hasattr(lsos, 'tune'))"
    )
    assert output_of(start_python("-c", program)).split() == ["tune", "False"]


@slow
def test_another_process_finds_the_same_records():
    program = "import conftest, test_own_studies as t; print(*t.checksums())"
    assert output_of(start_python("-c", program, compile_quickly=True)).split() == checksums()


@pytest.mark.parametrize("in_rule", [False, True])
def test_a_loss_that_cannot_be_read_is_never_resumed(in_rule):
    def on_host(x):
        return jax.pure_callback(np.cos, x, x, vmap_method="expand_dims")

    sine = jax.custom_jvp(lambda x: jnp.sin(x))
    sine.defjvps(lambda tangent, _, x: tangent * on_host(x))
    objective = lsos.function(sine if in_rule else on_host)
    case, solver = Own(Case(objective, 0.0)), lsos.lsos_auto(objective)
    with pytest.warns(UserWarning, match="never resumed"):
        assert case.settings(solver) != case.settings(solver)


@slow
def test_a_changed_part_gives_other_records():
    class Constant(lsos.parts.StepRule):
        def step(self, state, context, direction):
            return lsos.parts.Move(step), state

    case, found = Own(Case(lsos.logistic(), ZERO, DATA)), []
    for step, rate in (1.0, 0.1), (1.0, 0.1), (0.5, 0.1), (1.0, 0.2):  # noqa: B007
        own = {"direction": optax.adam(rate), "step_rule": Constant()}
        found.append(case.settings(lsos.build_solver(case.objective, **own))["solver"])
    assert found[0] == found[1] and len(set(found)) == 3


@pytest.fixture
def runs_anew(tmp_path, monkeypatch):
    """Whether a study of one method runs any stage, after the earlier calls. Runs are left out."""
    stages = []

    def measure(make, case, keys, settings, label):
        stages.append(settings)
        return Record(settings, {}, None, [], dict.fromkeys(CURVES, np.ones((len(keys), 2))))

    def run(case, *method, **options):
        stages.clear()
        study = Study("mine", "sigmoid", (Method("mine", *method, **options),))
        run_study(study, {"data": case}, folder=tmp_path)
        return bool(stages)

    monkeypatch.setattr(runner, "measure", measure)
    return run


def with_part(objective, number):
    class Constant(lsos.parts.StepRule):
        def step(self, state, context, direction):
            return lsos.parts.Move(number), state

    return lsos.build_solver(objective, step_rule=Constant())


CHANGING = {
    "part": with_part,
    "schedule": lambda objective, c: lsos.baselines.mnj(objective, step_size=lambda k: c / (k + 1)),
    "optax": lambda objective, c: lsos.build_solver(objective, direction=optax.adam(c)),
    "objective": lambda objective, c: lsos.saga(lsos.huber(delta=c)),
    "bounds": lambda objective, c: lsos.lsos_auto(lsos.logistic(bounds=(None, c))),
}
either_case = pytest.mark.parametrize(
    "case", [(X, Y), Case(lsos.logistic(), ZERO, DATA)], ids=["of the paper", "own"]
)


@either_case
@pytest.mark.parametrize("what", CHANGING)
def test_a_study_resumes_until_its_solver_changes(runs_anew, case, what):
    factories = (lambda objective, c=c: CHANGING[what](objective, c) for c in (0.1, 0.1, 0.2))
    assert [runs_anew(case, factory) for factory in factories] == [True, False, True]


@either_case
def test_every_value_of_a_grid_counts(runs_anew, case):
    @functools.wraps(lsos.baselines.mnj)
    def factory(objective, size):
        return lsos.baselines.mnj(objective, step_size=size**power)

    for power, expected in (1, True), (1, False), (2, True):  # noqa: B007
        assert runs_anew(case, factory, tune="size", grid=(1, 0.1)) == expected


@pytest.mark.parametrize(
    "setting", [jax.default_prng_impl("rbg"), jax.threefry_partitionable(False)]
)
def test_a_study_runs_anew_under_another_generator(runs_anew, setting):
    assert runs_anew((X, Y), lsos.saga)
    with setting:
        assert runs_anew((X, Y), lsos.saga)
    assert not runs_anew((X, Y), lsos.saga)


@either_case
@pytest.mark.parametrize("kind", ["callback", "primitive"])
def test_a_solver_that_cannot_be_read_is_never_resumed(runs_anew, case, kind):
    primitive = Primitive("rate")
    primitive.def_abstract_eval(lambda k: k)
    schedule = primitive.bind if kind == "primitive" else lambda k: jax.pure_callback(abs, k, k)
    with pytest.warns(UserWarning, match="never resumed"):
        assert all(runs_anew(case, lsos.baselines.mnj, {"step_size": schedule}) for _ in range(2))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_part_on_sharded_rows_resumes(runs_anew):
    case = Case(lsos.logistic(), ZERO, lsos.shard_rows(DATA))
    assert [runs_anew(case, with_part, {"number": 0.1}) for _ in range(2)] == [True, False]


def test_the_papers_methods_are_described_as_in_every_release():
    for study in STUDIES.values():
        case = OfThePaper(study.objective, X, Y)
        for method in *study.methods, Method("newton", lsos.lsos_newton):
            solver = method.build(case.objective, 0.1)
            assert case.settings(solver)["solver"] == describe(solver)
