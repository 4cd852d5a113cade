"""Clusters and kinds of weights, against statsmodels; and errors that have no spread to go by."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from hypothesis import example, given
from hypothesis import strategies as st
from test_covariance import (
    LABELS,
    LOGISTIC,
    ONES,
    SIZES,
    SQUARES,
    WEIGHTS,
    X,
    Y,
    assert_close,
    least_squares,
    minimum,
)

import lsos_jax as lsos

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
slow = pytest.mark.slow
IDS = np.random.default_rng(0).integers(0, 37, 200)
STRINGS = np.dtypes.StringDType(na_object=np.nan)
DATA, FIT = lsos.dataset(X, Y), least_squares(X, Y)


def clustered(model, ids, **options):
    """statsmodels' own correction has the further factor (N - 1) / (N - parameters)."""
    fit = model.fit(
        cov_type="cluster", cov_kwds={"groups": ids, "use_correction": False}, **options
    )
    return fit.params, fit.cov_params() * len(set(ids)) / (len(set(ids)) - 1)


@given(st.lists(st.integers(-(2**63), 2**63 - 1), min_size=2, max_size=200, unique=True))
def test_clusters_of_any_integers_in_any_order(names):
    ids = np.random.default_rng(len(names)).permutation(200) % len(names)
    params, right = clustered(FIT.model, ids)
    assert_close(traced_labels(params, np.array(names)[ids]), right)


@jax.jit
def traced_labels(params, ids):
    return lsos.covariance(SQUARES, params, DATA, clusters=ids)


@pytest.mark.parametrize(
    "labels",
    [
        [f"firm {i}" for i in IDS],
        [(i % 2, str(i // 2)) for i in IDS],
        [i if i % 2 else str(i + 1) for i in IDS],
        IDS[:, None] / 7,
        IDS + 2**62,
        list(jnp.asarray(IDS)),
        IDS.astype("datetime64[D]"),
        pd.Series(IDS.astype(str), index=np.arange(200)[::-1], dtype="category"),
        pd.MultiIndex.from_arrays([IDS % 2, IDS // 2]),
        IDS.astype(str).astype(STRINGS),
        np.rec.fromarrays([IDS % 2, (IDS // 2).astype(str)]),
    ],
)
def test_labels_of_any_type(labels):
    params, right = clustered(FIT.model, IDS)
    assert_close(lsos.covariance(SQUARES, params, DATA, clusters=labels), right)


DAYS = np.datetime64("2021-03-01") + IDS


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (DAYS, DAYS.tolist()),
        (DAYS.astype("M8[ns]"), DAYS.astype("M8[s]").tolist()),
        (DAYS.tolist(), pd.DatetimeIndex(DAYS, tz="UTC").tz_convert(datetime.timezone.max)),
        (IDS.astype("m8[ns]"), list(pd.to_timedelta(IDS))),
        (IDS.astype("m8[D]"), [datetime.timedelta(int(i)) for i in IDS]),
        ([("a", day) for day in DAYS], [("a", day) for day in DAYS.tolist()]),
        (IDS.astype("S"), IDS.astype(str).astype(STRINGS)),
    ],
)
def test_labels_that_mean_the_same_are_one_cluster(first, second):
    objective, data = lsos.sum_of({"a": SQUARES, "b": SQUARES}), {"a": DATA, "b": DATA}
    params, right = clustered(FIT.model, IDS)
    found = lsos.covariance(objective, params, data, clusters={"a": first, "b": second})
    assert_close(found, right)


@slow
@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-7), ("f4", 1e-4)])
def test_clusters_of_a_loss_of_ones_own_under_vmap(dtype, tolerance):
    def loss(p, row):
        return jnp.logaddexp(0, row[0] @ p) - row[1] * (row[0] @ p)

    def covariance(ids):
        return lsos.covariance(lsos.finite_sum(loss), params, (ONES, LABELS), clusters=ids)

    model, labels = sm.Logit(LABELS, ONES), np.stack([IDS, IDS % 3])
    params = model.fit(disp=False).params.astype(dtype)
    for found, ids in zip(jax.vmap(covariance)(labels), labels, strict=True):
        assert found.dtype == dtype
        assert_close(found, clustered(model, ids, disp=False)[1], tolerance)


@slow
@pytest.mark.parametrize("form", ["dense", "sparse", "lazy", "sharded", "traced shards", "partly"])
def test_weights_and_clusters_on_every_form_of_rows(form, monkeypatch):
    """In several groups of clusters, of several blocks each. One cluster has no weight."""
    monkeypatch.setattr("lsos_jax.data.lazy._USUAL_BYTES", 2**12)
    monkeypatch.setattr("lsos_jax.running.covariance.sandwich.PASS_ENTRIES", 70)
    weights = WEIGHTS * (IDS != 5)
    features = {"sparse": scipy.sparse.csr_array(X), "lazy": lsos.lazy_rows(X)}.get(form, X)
    kept, copies = weights > 0, np.repeat(np.arange(200), weights.astype(int))
    model = sm.WLS(Y[kept], ONES[kept], weights[kept])
    params, by_clusters = clustered(model, IDS[kept])
    objective, robust = SQUARES, [{"clusters": IDS}, {"weight_type": "frequency"}]
    if form == "partly":
        objective = lsos.linear_model(lambda m, y, p: (m + p["z"] - y) ** 2, coefficients="w")
        params = {"w": params[:4], "z": params[4]}

    def each(data):
        data = lsos.shard_rows(data) if "shard" in form else data
        cases = [*robust, {"weight_type": "variance", "robust": form == "partly"}]
        return [lsos.covariance(objective, params, data, **options) for options in cases]

    found = (jax.jit(each) if "traced" in form else each)(lsos.dataset(features, Y, weights))
    assert_close(found[0], by_clusters)
    assert_close(found[1], least_squares(X[copies], Y[copies]).cov_HC0)
    assert_close(found[2], model.fit().cov_HC0 if form == "partly" else model.fit().cov_params())


@slow
def test_inverse_variances_of_a_glm_and_of_residuals():
    weights, family = WEIGHTS / 7 + 0.01, sm.families.Tweedie(var_power=1.4)
    model = sm.GLM(SIZES, ONES, family, var_weights=weights)
    theirs, options = model.fit(tol=1e-13, tol_criterion="params"), {"weight_type": "variance"}
    objective, data = lsos.tweedie(power=1.4, intercept=True), lsos.dataset(X, SIZES, weights)
    right = np.linalg.inv(-model.hessian(theirs.params, theirs.scale, observed=True))
    assert_close(lsos.covariance(objective, theirs.params, data, False, **options), right)

    objective = lsos.nonlinear_least_squares(lambda p, row: row[0] @ p - row[1])
    theirs, data = sm.WLS(Y, ONES, weights).fit(), lsos.dataset(ONES, Y, weights)
    found = lsos.covariance(objective, theirs.params, data, False, **options)
    assert_close(found, theirs.cov_params())


@slow
def test_weights_that_may_not_be_counts_get_a_warning_only_with_a_dispersion():
    theirs = sm.GLM(Y, ONES, freq_weights=WEIGHTS / 2).fit()
    data = lsos.dataset(X, Y, WEIGHTS / 2)
    with pytest.warns(UserWarning, match='weight_type="variance"'):
        found = lsos.covariance(SQUARES, theirs.params, data, False)
    assert_close(found, theirs.cov_params())
    assert_close(
        lsos.covariance(SQUARES, theirs.params, data, False, weight_type="frequency"), found
    )
    lsos.covariance(SQUARES, theirs.params, data)
    theirs = sm.GLM(LABELS, ONES, sm.families.Binomial(), freq_weights=WEIGHTS / 2).fit()
    lsos.covariance(LOGISTIC, theirs.params, lsos.dataset(X, LABELS, WEIGHTS / 2), False)


@slow
@pytest.mark.parametrize("form", ["shared", "traced", "sharded", "independent"])
def test_equal_labels_in_two_terms_are_one_cluster(form):
    first, second, share = slice(120), slice(120, None), 0.3
    inner = lsos.sum_of({"b": SQUARES, "prior": lsos.function(lambda w: w @ w / 2)})
    objective = lsos.sum_of({"a": SQUARES, "rest": inner}, weights={"rest": share})
    scales = np.r_[np.full(120, 1 / 120), np.full(80, share / 80)]
    hessian = ONES.T * scales @ ONES + share * np.eye(5)
    params = np.linalg.solve(hessian, ONES.T * scales @ Y)
    grads = ONES * (ONES @ params - Y)[:, None]
    scores = scales[:, None] * np.vstack([grads[a] - grads[a].mean(0) for a in (first, second)])
    rows = first if form == "independent" else slice(None)
    sums = pd.DataFrame(scores[rows]).groupby(IDS[rows]).sum().to_numpy()
    middle = sums.T @ sums * len(sums) / (len(sums) - 1)
    middle += scores[second].T @ scores[second] * (form == "independent")

    def covariance(a, b):
        own = lsos.dataset(X[second], Y[second])
        own = lsos.shard_rows(own) if form == "sharded" else own
        data = {"a": lsos.dataset(X[first], Y[first]), "rest": {"b": own}}
        return lsos.covariance(objective, params, data, clusters={"a": a, "rest": {"b": b}})

    if form == "traced":
        found = jax.jit(lambda a: covariance(a, IDS[second].tolist()))(IDS[first].astype("i1"))
    else:
        found = covariance(IDS[first], None if form == "independent" else 1.0 * IDS[second])
    assert_close(found, np.linalg.solve(hessian, np.linalg.solve(hessian, middle).T))


@slow
def test_memory_does_not_grow_with_rows_times_parameters():
    objective = lsos.finite_sum(lambda p, row: (p[row[0]] - row[1]) ** 2)

    def temporaries(num_rows):
        ids, targets = (jax.ShapeDtypeStruct((num_rows,), kind) for kind in ("i4", "f8"))
        errors = jax.jit(lambda p, data, ids: lsos.covariance(objective, p, data, clusters=ids))
        program = errors.lower(np.zeros(500), (ids, targets), ids).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert (temporaries(4 * 10**6) - temporaries(2 * 10**6)) / (2 * 10**6) < 8 * 500 / 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clusters": IDS[1:]}, "200 rows, but clusters has 199 labels"),
        ({"clusters": np.c_[IDS, IDS]}, "one label for each row"),
        ({"clusters": {"fit": IDS}}, "A dict is for the terms of a sum"),
        ({"clusters": ["a", "b", np.nan, *IDS[3:]]}, "missing .* in row 2"),
        ({"clusters": pd.array([1, None, *IDS[2:]], "Int64")}, "missing .* in row 1"),
        ({"clusters": np.array(["a", np.nan, *["b"] * 198], STRINGS)}, "missing .* in row 1"),
        ({"clusters": [(1, 2), (1, 3), (1, np.nan), *IDS[3:]]}, "missing .* in row 2"),
        ({"clusters": [(1, ("a", None)), *IDS[1:]]}, "missing .* in row 0"),
        ({"clusters": [0, (1, pd.NaT), *IDS[2:]]}, "missing .* in row 1"),
        ({"clusters": np.rec.fromarrays([IDS, [1, None, *IDS[2:]]])}, "missing .* in row 1"),
        ({"clusters": ["a"] * 200}, "a single cluster"),
        ({"clusters": [[i] for i in IDS]}, "must be hashable"),
        ({"clusters": IDS, "robust": False}, "clusters needs robust=True"),
        ({"weight_type": "survey"}, "weight_type must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lsos.standard_errors(SQUARES, FIT.params, DATA, **options)


def test_bad_traced_labels():
    assert np.isnan(traced_labels(FIT.params, 0 * IDS)).all()
    with pytest.raises(TypeError, match="Traced labels must be integers"):
        traced_labels(FIT.params, IDS / 2)


@pytest.mark.parametrize(
    ("clusters", "message"),
    [
        (IDS, "must be a dict by the names of its terms"),
        ({"a": IDS}, "no labels for the term 'b'"),
        ({"a": IDS, "b": IDS, "c": IDS}, "'c' in the clusters is no term"),
        ({"a": IDS, "b": IDS, "f": IDS}, "'f': It has no rows"),
        ({"a": IDS, "b": IDS[:7]}, "the term 'b' has 200 rows"),
    ],
)
def test_bad_clusters_of_a_sum(clusters, message):
    objective = lsos.sum_of({"a": SQUARES, "b": SQUARES, "f": lsos.function(jnp.sum)})
    with pytest.raises((TypeError, ValueError), match=message):
        lsos.covariance(objective, FIT.params, {"a": DATA, "b": DATA}, clusters=clusters)


@slow
def test_a_wrong_length_beside_sharded_rows():
    def errors(data):
        return lsos.standard_errors(SQUARES, FIT.params, data, clusters=np.r_[IDS, 0])

    with pytest.raises(ValueError, match="Mismatched lengths"):
        errors(lsos.shard_rows(DATA))
    assert np.isnan(jax.jit(errors)(lsos.shard_rows(DATA))).all()


@given(st.integers(0, 199), st.integers(0, 3), st.floats(0, 1), st.integers(-9, 9))
@example(44, 0, 0.1875, 0)
def test_a_direction_that_one_row_determines(row, column, mixing, exponent):
    features = X * (np.arange(4) != column)[None]
    features[:, column] = np.eye(200)[row] + mixing * features[:, column - 1]
    data = lsos.dataset(features, Y * 10.0**exponent)
    params = least_squares(features, Y).params * 10.0**exponent
    with pytest.warns(UserWarning, match=rf"One row alone .*params\[{column}\].* robust=False"):
        lsos.standard_errors(SQUARES, params, data)
    lsos.standard_errors(SQUARES, params, data, robust=False)


@given(st.lists(st.integers(0, 199), min_size=2, max_size=2, unique=True))
def test_two_rows_are_not_one(rows):
    features = np.c_[X[:, :3], np.isin(np.arange(200), rows)]
    theirs = least_squares(features, Y)
    found = lsos.covariance(SQUARES, theirs.params, lsos.dataset(features, Y))
    assert_close(found, theirs.cov_HC0)


GROUPS = np.r_[np.arange(199) % 3, 3]
DUMMIES = np.eye(4)[GROUPS]


@slow
@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("form", ["squares", "poisson", "weights", "sharded", "lazy", "term"])
def test_a_group_of_one_row_gets_nan_also_inside_jit(form, dtype):
    counts, groups = 1 + SIZES // 1, np.where(GROUPS == 0, 3, GROUPS)
    objective = lsos.poisson() if form == "poisson" else lsos.least_squares()
    data = lsos.dataset(lsos.lazy_rows(DUMMIES) if form == "lazy" else DUMMIES, counts)
    if form == "weights":  # the last group has more rows, but without weight
        features, weights = np.eye(4)[np.r_[GROUPS, groups]], np.arange(400) < 200
        data = lsos.dataset(features, np.tile(counts, 2), weights)
    elif form == "term":
        objective = lsos.sum_of({"many": objective, "one": objective})
        rows = {"many": slice(199), "one": slice(199, None)}
        data = {name: lsos.dataset(DUMMIES[own], counts[own]) for name, own in rows.items()}
    data = lsos.shard_rows(data) if form == "sharded" else data
    params = minimum(objective, np.zeros(4, dtype), data)
    with pytest.warns(UserWarning, match=r"One row alone .* params\[3\]\.") as caught:
        errors = lsos.standard_errors(objective, params, data)
    assert [each.filename for each in caught] == [__file__]
    by_group = pd.Series(counts[:199]).groupby(GROUPS[:199])
    right = by_group.std(ddof=0) / by_group.size() ** 0.5
    right = [*(right / by_group.mean() if form == "poisson" else right), np.nan]
    np.testing.assert_allclose(errors, right, rtol=1e-3)
    inside = jax.jit(lambda *args: lsos.standard_errors(objective, *args))
    np.testing.assert_allclose(inside(params, data), right, rtol=1e-3)


@slow
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_a_likelihood_in_one_row(dtype):
    objective = lsos.finite_sum(
        lambda p, row: jnp.sum((row - p[0]) ** 2 * jnp.exp(-2 * p[1]) / 2 + p[1])
    )
    params = minimum(objective, np.zeros(2, dtype), Y[None])
    with pytest.warns(UserWarning, match="One row alone"):
        assert np.isnan(lsos.covariance(objective, params, Y[None])).all()
    errors = lsos.standard_errors(objective, params, Y[None], robust=False)
    np.testing.assert_allclose(errors, [Y.std() / 200**0.5, 400**-0.5], rtol=1e-4)


@slow
def test_a_lone_row_in_a_curved_direction():
    def loss(p, row):
        return (jnp.where(row[0] == 3, p[0] * p[1], p[0] / p[1]) - row[1]) ** 2

    objective, data = lsos.finite_sum(loss), (GROUPS, 5 + Y)
    with pytest.warns(UserWarning, match="would be too small"):
        assert np.isnan(
            lsos.covariance(objective, minimum(objective, np.ones(2), data), data)
        ).all()


@slow
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_a_lone_cluster_in_a_curved_direction(dtype):
    def loss(p, row):
        return (jnp.where(row[0] == 3, p[0] * p[1], p[0] / p[1]) + p[2] * row[1] - row[2]) ** 2

    ids, (x, noise) = np.arange(2000) // 10, np.random.default_rng(0).normal(size=(2, 2000))
    objective, data = lsos.finite_sum(loss), (ids, x, 5 + 3 * noise)
    params = minimum(objective, np.ones(3, dtype), data)
    lsos.covariance(objective, params, data)
    with pytest.warns(UserWarning, match="would be too small"):
        errors = lsos.standard_errors(objective, params, data, clusters=ids)
    np.testing.assert_array_equal(np.isnan(errors), [True, True, False])


@slow
def test_a_penalty_hides_no_lone_row_and_is_none():
    def errors(l2, features):
        params = np.linalg.solve(features.T @ features + 200 * l2 * np.eye(4), features.T @ Y)
        return lsos.standard_errors(lsos.least_squares(l2), params, lsos.dataset(features, Y))

    with pytest.warns(UserWarning, match="One row alone"):
        np.testing.assert_array_equal(np.isnan(errors(1e-3, DUMMIES)), [0, 0, 0, 1])
    assert np.all(errors(0.1, DUMMIES) > 0) and np.all(errors(1e-3, X[:, [0, 1, 2, 2]]) > 0)
    with pytest.warns(UserWarning, match="Only a prior or a penalty"):
        np.testing.assert_array_equal(np.sign(errors(1e-3, X * [[1, 1, 0, 1]])), [1, 1, np.nan, 1])


@slow
@pytest.mark.parametrize("unit", ["row", "cluster"])
def test_a_term_of_one_row_or_cluster(unit):
    mean, rows = lsos.finite_sum(lambda p, row: (p - row) ** 2), SIZES[: 1 if unit == "row" else 9]
    objective, params = lsos.sum_of({"a": mean, "b": mean}), (Y.mean() + rows.mean()) / 2
    clusters = None if unit == "row" else {"a": IDS, "b": [99] * 9}
    with pytest.warns(UserWarning, match=f"The term 'b' has only one {unit}"):
        assert np.isnan(lsos.covariance(objective, params, {"a": Y, "b": rows}, clusters=clusters))


@slow
def test_a_term_of_one_row_among_many_alike_changes_little():
    mean, data = lsos.finite_sum(lambda p, row: (p - row) ** 2), {"a": Y[1:], "b": Y[:1]}
    objective = lsos.sum_of({"a": mean, "b": mean}, weights={"b": 1 / 199})
    error = lsos.standard_errors(objective, Y.mean(), data)
    assert error == pytest.approx(Y.std() / 200**0.5, rel=0.02)


@slow
def test_one_row_under_a_strong_prior_gets_no_zero():
    objective = lsos.finite_sum(lambda p, row: (p - row) ** 2 / 2, l2=9.0)
    assert np.isnan(jax.jit(lambda row: lsos.standard_errors(objective, 0.1, row))(np.ones(1)))


@slow
def test_a_row_that_counts_many_is_not_alone():
    data, params = lsos.dataset(np.ones((2, 1)), [0, 1], [100_000, 500]), np.log([1 / 200])
    error = lsos.standard_errors(lsos.logistic(), params, data, weight_type="frequency")
    np.testing.assert_allclose(error, (1 / 100_000 + 1 / 500) ** 0.5)


@slow
def test_the_warning_tells_a_treatment_from_the_fixed_effects():
    units, later = np.arange(200) // 10, np.arange(200) % 10 > 4
    for treated, named in (1, r", params\[21\]"), (10, ""):
        features = np.c_[np.eye(20)[units], later, later & (units < treated)]
        params, data = np.linalg.lstsq(features, Y)[0], lsos.dataset(features, Y)
        with pytest.warns(UserWarning, match=rf"involves params\[0\] to params\[19\]{named}\. "):
            lsos.covariance(lsos.least_squares(), params, data, clusters=units)


def test_the_effect_of_a_cluster_of_its_own():
    features = np.c_[X[:, :3], IDS == 4]
    params, right = clustered(sm.OLS(Y, np.c_[features, np.ones(200)]), IDS)
    with pytest.warns(UserWarning, match=r"One cluster alone .* params\[3\]\."):
        found = lsos.covariance(SQUARES, params, lsos.dataset(features, Y), clusters=IDS)
    others = np.ix_([0, 1, 2, 4], [0, 1, 2, 4])
    assert np.isnan(found[3]).all()
    assert_close(found[others], right[others])
    params, right = clustered(FIT.model, IDS % 2)
    assert_close(lsos.covariance(SQUARES, params, DATA, clusters=IDS % 2), right)


@slow
def test_the_means_of_large_clusters_in_float32():
    ids, targets = np.arange(30_000) % 3, np.random.default_rng(0).normal(size=30_000)
    objective, data = lsos.least_squares(), lsos.dataset(np.eye(3)[ids], targets)
    params = minimum(objective, np.zeros(3, "f4"), data)
    with pytest.warns(UserWarning, match="One cluster alone"):
        assert np.isnan(lsos.standard_errors(objective, params, data, clusters=ids)).all()


@pytest.mark.parametrize("robust", [True, False])
def test_an_exact_fit_and_one_that_is_nearly_exact(robust):
    params = np.array([1, 0, 2, 3, 0.5])
    with pytest.warns(UserWarning, match="do not vary beyond rounding"):
        errors = lsos.standard_errors(SQUARES, params, lsos.dataset(X, ONES @ params), robust)
    assert np.isnan(errors).all()
    data = lsos.dataset(X, ONES @ params + 1e-12 * Y)
    errors = lsos.standard_errors(SQUARES, params + 1e-12 * FIT.params, data, robust)
    np.testing.assert_allclose(1e12 * errors, FIT.HC0_se if robust else FIT.bse, rtol=1e-2)
