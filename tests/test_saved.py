"""What users have stored must keep opening. Never regenerate tests/saved: add to it."""

import json
import re
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pinned
import pytest
from helpers import KEY, ROOT, SOLVERS, output_of, start_python
from jax.flatten_util import ravel_pytree
from pinned import run, save

import lsos_jax as lsos
from lsos_jax import experiments
from lsos_jax.experiments.records import describe
from lsos_jax.parts.pairs import Pairs

SAVED = ROOT / "tests/saved"
pytestmark = pytest.mark.filterwarnings("error:The checkpoint has leaves")


def as_saved(path):
    """By Orbax alone, and on the host, since JAX's versions give the devices other names."""
    with ocp.PyTreeCheckpointer() as checkpointer:
        layout = checkpointer.metadata(path).item_metadata.tree
        on_host = jax.tree.map(lambda _: ocp.RestoreArgs(restore_type=np.ndarray), layout)
        return checkpointer.restore(path, restore_args=on_host)


def restore_one(path, name, like):
    return lsos.restore_state(path, dict.fromkeys(as_saved(path), ...) | {name: like})[name]


def restore(path, names):
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(path, {name: run(name, np.zeros(3), 0) for name in names})


@pytest.mark.slow
def test_a_run_continued_in_a_new_process_is_equal_bit_for_bit(tmp_path):
    for stage in "first", "second":
        output_of(start_python(__file__, stage, tmp_path))
    names = "lsos_bfgs", "lsos_auto"
    continued, whole = restore(tmp_path / "continued", names), restore(tmp_path / "whole", names)
    chex.assert_trees_all_equal(continued, whole)
    assert whole["lsos_bfgs"].k == 40


@pytest.mark.parametrize("release", ["0.1", "0.2", "0.3", "0.4"])
def test_saved_states_open_and_continue(release):
    """All releases saved after the same epochs. Only `lsos_auto` may take another path."""
    path = SAVED / f"states_{release}"
    expected = json.loads((SAVED / "params_two_epochs_later.json").read_text())
    states = lsos.restore_state(path, {name: run(name, np.zeros(3), 0) for name in expected})
    with ocp.StandardCheckpointer() as checkpointer:
        raw = as_saved(path)
        fixed = {name: state for name, state in states.items() if name != "lsos_auto"}
        plain = checkpointer.restore(path, fixed | {"lsos_auto": raw["lsos_auto"]})
    for name, state in fixed.items():
        chex.assert_trees_all_equal(plain[name], state)
        np.testing.assert_allclose(run(name, state, 2).params, expected[name], atol=1e-10)
    auto = states["lsos_auto"]
    for field in "params", "k", "num_rejected", "initial_value":
        np.testing.assert_array_equal(getattr(auto, field), raw["lsos_auto"][field])
    assert auto.passes._asdict() == raw["lsos_auto"]["passes"]
    np.testing.assert_allclose(
        run("lsos_auto", auto, 9).params, run("iqn", np.zeros(3), 30).params, atol=1e-9
    )


def by_place(tree):
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(place, simple=True, separator="."): a for place, a in leaves}


@pytest.mark.parametrize("release", ["0.1", "0.2", "0.3", "0.4"])
def test_saved_transformations_open_and_continue(release):
    path = SAVED / f"transformations_{release}"
    expected = json.loads((SAVED / f"transformations_{release}_later.json").read_text())
    like = {name: pinned.fresh(name) for name in expected}
    states = lsos.restore_state(path, dict.fromkeys(as_saved(path), ...) | like)
    states = {name: states[name] for name in like if not name.startswith("optimizer")}
    with ocp.StandardCheckpointer() as checkpointer:
        plain = checkpointer.restore(path)
    for name, now in states.items():
        chex.assert_trees_all_equal(*(by_place(tree) for tree in (now, plain[name])))
        later = pinned.train(name, now, pinned.STEPS, pinned.LATER)["params"]
        tolerance = 1e-4 if "float32" in name else 1e-9
        np.testing.assert_allclose(later["w"], expected[name]["w"], atol=tolerance)


OPTIMIZERS = [name for name in pinned.transformations() if "optimizer" in name]


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize(
    "release", ["0.2", *(pytest.param(each, marks=pytest.mark.slow) for each in ("0.3", "0.4"))]
)
def test_the_optimizer_keeps_its_counters_and_its_epoch_and_goes_on_to_the_optimum(release, name):
    path = SAVED / f"transformations_{release}"
    now = restore_one(path, name, jax.eval_shape(lambda: pinned.fresh(name)))
    raw = as_saved(path)[name]
    chex.assert_trees_all_equal(now["params"], raw["params"])
    new, old = now["state"], raw["state"]
    new, old = (new[1], old[1]) if "chain" in name else (new, old)
    for field in "k", "step_size", "num_rejected":
        assert getattr(new, field) == old[field]
    if release == "0.2":
        assert new.objective == old["objective"]
    else:
        assert new.anchor.objective == old["anchor"]["objective"]
        assert new.last_loss == old["last_loss"]
    for part, field in ("anchor", "x"), ("anchor", "grad"), ("epoch", "shifts"):
        np.testing.assert_array_equal(
            ravel_pytree(getattr(getattr(new, part), field))[0], ravel_pytree(old[part][field])[0]
        )
    end = pinned.train(name, now, pinned.STEPS, 202)["params"]  # to the end of an epoch
    before, slope = (optax.tree.norm(jax.grad(pinned.mean_loss)(p)) for p in (now["params"], end))
    assert slope < (before / 5 if "without" in name else 1e-5 if "float32" in name else 1e-10)


@pytest.mark.parametrize(
    ("release", "name"),
    [(release, name) for release in ("0.2", "0.3", "0.4") for name in pinned.problems(release)],
)
@pytest.mark.slow
def test_each_form_of_lsos_autos_state_opens_and_continues(release, name):
    objective, start, data = pinned.problems(release)[name]
    solver, path = lsos.lsos_auto(objective), SAVED / f"auto_{release}"
    state = restore_one(path, name, jax.eval_shape(solver.init, start, data))
    raw = as_saved(path)[name]
    for field in "params", "k", "num_rejected", "initial_value":
        chex.assert_trees_all_equal(getattr(state, field), raw[field])
    result = lsos.solve(solver, state, KEY, data)
    assert result.status == lsos.Status.CONVERGED
    assert result.grad_norm < 1e-7
    assert result.state.initial_value == state.initial_value


@pytest.mark.parametrize("kind", ["auto", "transformations"])
@pytest.mark.parametrize("release", ["0.3", "0.4"])
def test_every_saved_array_comes_back(release, kind):
    """But for what 0.3's `lsos_auto` knew of the curvature, which it learns again.

    The reading of weight decay and the probes are newer, and the stopping test starts afresh.
    """

    def kept(tree):
        return {
            name: a
            for name, a in by_place(tree).items()
            if (kind, release) != ("auto", "0.3") or ".direction." not in name
            if not re.search(r"\.(decays|verdict|grad_scale|largest_x|uncoupled)\b", name)
        }

    def fresh():
        if kind == "transformations":
            return {name: pinned.fresh(name) for name in pinned.transformations()}
        problems = pinned.problems(release).items()
        return {
            name: lsos.lsos_auto(objective).init(*rest) for name, (objective, *rest) in problems
        }

    path = SAVED / f"{kind}_{release}"
    found = lsos.restore_state(path, jax.eval_shape(fresh))
    chex.assert_trees_all_equal(kept(found), kept(as_saved(path)))
    assert not any(a.any() for name, a in by_place(found).items() if ".verdict." in name)


def test_whatever_is_saved_beside_a_state_opens_as_in_orbax(tmp_path):
    keys = jax.random.split(jax.random.key(3, impl="rbg"))
    others = {"keys": keys, "old key": jnp.asarray(KEY), "epoch": 2**40, "rate": 0.1, "done": True}
    others |= {"log": np.arange(3.0), "half": jnp.ones(2, "bfloat16"), "none": None, "empty": {}}
    tree = {"state": run("mnj", np.zeros(3), 0), "others": others}
    with ocp.CheckpointManager(tmp_path) as manager:
        manager.save(1, args=ocp.args.Composite(mine=ocp.args.StandardSave(tree)))
    blank = {"keys": keys[::-1], "epoch": 0, "rate": 0.0, "done": False, "log": np.zeros(0)}
    found = lsos.restore_state(tmp_path / "1", tree | {"others": others | blank})
    assert (found["others"].pop("keys") == others.pop("keys")).all()
    chex.assert_trees_all_equal(found, tree)
    assert [type(found["others"][n]) for n in ("epoch", "rate", "done")] == [int, float, bool]
    with pytest.warns(UserWarning, match="rounded to the float32"):
        rate = dict.fromkeys(["keys", *others], ...) | {"rate": jnp.float32(0)}
        narrow = lsos.restore_state(tmp_path / "1", {"state": ..., "others": rate})
    assert narrow["others"]["rate"] == np.float32(0.1)
    with ocp.PyTreeCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "text", {"name": "a9a", "epoch": 1})
    assert lsos.restore_state(tmp_path / "text", {"name": "", "epoch": 0})["name"] == "a9a"


def test_saved_leaves_that_are_left_out_are_named(tmp_path):
    layers = {"hidden": jnp.ones(3), "head": {"w": jnp.ones(2), "b": jnp.ones(1)}}
    save(tmp_path / "layers", {"params": layers, "list": [1, 2], "nothing": None})
    like = {"params": {"hidden": jnp.zeros(3), "head": None}, "list": [0]}
    with pytest.warns(UserWarning, match=r"out: list\.1, params\.head\.b, params\.head\.w\. If"):
        found = lsos.restore_state(tmp_path / "layers", like)
    np.testing.assert_array_equal(found["params"]["hidden"], 1)

    state = run("lsos_bfgs", np.zeros(3), 0)
    with pytest.warns(UserWarning, match=r"out: lsos_bfgs\.direction\."):
        restore_one(SAVED / "states_0.4", "lsos_bfgs", state._replace(direction=None))


def test_arrays_lie_where_those_of_like_do(tmp_path):
    tree = {"x": jnp.arange(6.0), "keys": jax.random.split(jax.random.key(0), 6)}
    save(tmp_path / "saved", tree)
    split = jax.NamedSharding(jax.make_mesh((3,), ("rows",)), jax.P("rows"))
    with jax.default_device(jax.devices()[2]):
        uncommitted = {"x": jnp.zeros(6), "keys": jax.random.split(jax.random.key(1), 6)}
    abstract = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=split), tree)
    placed = (jax.device_put(tree, place) for place in (jax.devices()[1], split))
    for like in *placed, uncommitted, abstract:
        found = lsos.restore_state(tmp_path / "saved", like)
        for name, leaf in found.items():
            assert leaf.sharding.is_equivalent_to(like[name].sharding, 1)
            assert leaf.committed == (like is not uncommitted)
            assert (jax.device_put(leaf, jax.devices()[0]) == tree[name]).all()


@pytest.mark.slow
def test_an_old_state_opens_from_shapes_alone():
    like = jax.eval_shape(lambda: run("lsos_auto", np.zeros(3), 0))
    state = restore_one(SAVED / "states_0.1", "lsos_auto", like)
    np.testing.assert_allclose(
        run("lsos_auto", state, 9).params, run("iqn", np.zeros(3), 30).params, atol=1e-9
    )


def test_a_checkpoint_that_does_not_fit_is_refused(tmp_path):
    with pytest.raises(ValueError, match="does not fit"):
        lsos.restore_state(SAVED / "states_0.1", {"mnj": run("lsos_bfgs", np.zeros(3), 0)})
    with pytest.raises(ValueError, match="no Orbax checkpoint"):
        lsos.restore_state(tmp_path, run("mnj", np.zeros(3), 0))


@pytest.mark.parametrize(
    "change", ["tuning", pytest.param("rows", marks=pytest.mark.slow), "layout"]
)
def test_lsos_auto_learns_again_a_curvature_that_does_not_fit(change, tmp_path):
    objective, data = lsos.finite_sum(pinned.loss, convex=True), pinned.rows(256, 3)
    solver = lsos.lsos_auto(objective)
    state = solver.step(solver.init(pinned.start(3), data), KEY, data)[0]
    stored = state
    if change == "tuning":
        fewer = state.direction._replace(pairs=Pairs.empty(5, np.zeros(4)))
        stored = state._replace(direction=fewer)
    elif change == "layout":
        stored = state._replace(direction={"anything": jnp.ones(7)})
    else:
        data = pinned.rows(20_000, 3)  # enough for a growing sample
    save(tmp_path / "state", stored)
    found = lsos.restore_state(tmp_path / "state", jax.eval_shape(solver.init, state.params, data))
    chex.assert_trees_all_equal(found._replace(direction=None), state._replace(direction=None))

    stepped = solver.step(found, KEY, data)[0]
    assert stepped.k == state.k + 1 and stepped.passes.whole > state.passes.whole
    fresh = solver.init(state.params, data)._replace(k=state.k)
    chex.assert_trees_all_close(stepped.params, solver.step(fresh, KEY, data)[0].params)
    result = lsos.solve(solver, found, KEY, data)
    assert result.status == lsos.Status.CONVERGED
    assert optax.tree.norm(jax.grad(objective.value)(result.params, data)) < 1e-7


@pytest.mark.parametrize("lanes", [(), (2,)])
def test_the_optimizer_learns_again_a_curvature_that_does_not_fit(lanes, tmp_path, monkeypatch):
    def stacked(tree):
        return jax.tree.map(lambda a: jnp.broadcast_to(a, lanes + a.shape), tree)

    with monkeypatch.context() as retuned:
        retuned.setattr("lsos_jax.transforms.automatic.state._MOST_PAIRS", 3)
        old = pinned.train("optimizer", pinned.fresh("optimizer"), 0, pinned.STEPS)
    save(tmp_path / "state", stacked(old))
    fresh = pinned.fresh("optimizer")
    now = lsos.restore_state(tmp_path / "state", jax.eval_shape(stacked, fresh))
    cache = "curvature", "estimate", "momentum", "pairs", "scale"
    state = old["state"]._replace(**{name: getattr(fresh["state"], name) for name in cache})
    chex.assert_trees_all_equal(now, stacked(old | {"state": state}))
    if not lanes:
        end = pinned.train("optimizer", now, pinned.STEPS, 202)["params"]
        assert optax.tree.norm(jax.grad(pinned.mean_loss)(end)) < 1e-10


@pytest.mark.parametrize(
    "params",
    [pinned.start(4), {"w": jnp.zeros(3)}, {"b": jnp.zeros(())}, pinned.start(3) | {"x": 0.0}],
    ids=["wider", "without b", "without w", "with more"],
)
def test_a_checkpoint_of_other_parameters_is_refused(params):
    solver = lsos.lsos_auto(lsos.finite_sum(lambda p, row: optax.tree.norm(p, squared=True)))
    for release in "0.2", "0.3", "0.4":
        like = {"exact": jax.eval_shape(solver.init, params, np.zeros(9))}
        with pytest.raises(ValueError, match=r"exact was saved for other parameters.* w \(3,\)"):
            lsos.restore_state(SAVED / f"auto_{release}", like)
        like = {"optimizer": {"state": jax.eval_shape(lsos.optimizer(4).init, params)}}
        with pytest.raises(ValueError, match=r"does not fit: .* parameters"):
            lsos.restore_state(SAVED / f"transformations_{release}", like)


@pytest.mark.parametrize("name", [name for name in SOLVERS if name != "lsos_auto"])
def test_another_solvers_state_does_not_pass_for_that_of_lsos_auto(name):
    like = jax.eval_shape(lambda: run("lsos_auto", np.zeros(3), 0))
    with pytest.raises(ValueError, match="does not fit"):
        lsos.restore_state(SAVED / "states_0.3", {name: like})


def test_a_study_begun_by_0_1_is_found_under_its_name():
    _, seeds = experiments.load_results(SAVED / "results_1")
    l2 = 1 / seeds.settings["shape"][0]
    assert (
        describe(lsos.baselines.mnj(lsos.logistic(l2), step_size=0.1)) == seeds.settings["solver"]
    )


def test_results_of_format_1_open():
    grid, seeds = experiments.load_results(SAVED / "results_1")
    assert (grid.settings["values"], seeds.settings["values"]) == ([1e9, 0.1], [0.1, 0.1])
    assert grid.status == ["DIVERGED", "MAX_EPOCHS"]
    assert np.isnan(grid.curves["value"][0, -1])
    assert seeds.error.shape == (2, 4)
    assert seeds.curves["value"][0, 0] == pytest.approx(np.log(2))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder, names = sys.argv[2], ("lsos_bfgs", "lsos_auto")
    if sys.argv[1] == "first":
        save(f"{folder}/part", {name: run(name, np.zeros(3), 2) for name in names})
        save(f"{folder}/whole", {name: run(name, np.zeros(3), 5) for name in names})
    else:
        states = restore(f"{folder}/part", names)
        save(f"{folder}/continued", {name: run(name, states[name], 3) for name in names})
