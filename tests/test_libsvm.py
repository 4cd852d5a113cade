import bz2
import gzip
import lzma

import numpy as np
import pytest
from helpers import data_file
from sklearn.datasets import load_svmlight_file

import lsos_jax as lsos

TEXT = "1 1:0.5 3:-2\n-1 2:1e3\n+1\n"
MATRIX, LABELS = [[0.5, 0, -2], [0, 1000, 0], [0, 0, 0]], [1, -1, 1]
FORMS = {
    "plain": TEXT.encode(),
    **{codec: TEXT.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{module.__name__: module.compress(TEXT.encode()) for module in (bz2, gzip, lzma)},
    "compressed utf-16": gzip.compress(TEXT.encode("utf-16")),
    "cr": TEXT.replace("\n", "\r").encode(),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "no last newline": TEXT.strip().encode(),
    "blank lines": ("\n" + TEXT.replace("\n", "\n  \n")).encode(),
    "comments": ("# café\n" + TEXT.replace("\n", " # 4:5\n")).encode("latin-1"),
    "tabs": TEXT.replace(" ", "\t").encode(),
    "qid": b"1 qid:7 1:0.5 3:-2\n-1 qid:7 2:1e3\n1 qid:8\n",
    "unsorted": b"1 qid:7 3:-2 1:0.5\n-1 2:1e3\n1\n",
    "repeated": b"1 1:0.25 1:0.25 3:-2\n-1 2:1e3\n1\n",
    "zero-based": b"1 0:0.5 2:-2\n-1 1:1e3\n1\n",
}


@pytest.fixture
def write(tmp_path):
    def write(content, name="data"):
        (tmp_path / name).write_bytes(content)
        return tmp_path / name

    return write


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_file(write, form):
    X, y = lsos.load_libsvm(write(FORMS[form]))
    assert (X.toarray().tolist(), y.tolist(), X.format) == (MATRIX, LABELS, "csr")


@pytest.mark.parametrize("module", [bz2, gzip, lzma])
def test_every_stream_of_a_compressed_file_counts(write, module):
    stream = module.compress(TEXT.encode())
    assert lsos.load_libsvm(write(stream + stream + bytes(8)))[1].tolist() == 2 * LABELS
    for later in b"?" + stream[1:], stream[:14] + bytes(9) + stream[23:], stream[:3], stream[:-5]:
        with pytest.raises(ValueError, match="truncated or damaged"):
            lsos.load_libsvm(write(stream + later))


def test_files_read_together_share_base_and_width(write):
    train, test = write(b"1 0:1 4:2\n", "train"), write(b"1 1:3\n", "test")
    (_, _), (X, _) = lsos.load_libsvm([train, test])
    assert X.toarray().tolist() == [[0, 3, 0, 0, 0]]
    alone, _ = lsos.load_libsvm(test, num_features=5, zero_based=True)
    assert (alone != X).nnz == 0


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (b"", {}, "empty"),
        (b"# nothing\n\n", {}, "empty"),
        (bz2.compress(TEXT.encode())[:-9], {}, "truncated"),
        (gzip.compress(TEXT.encode())[:-9], {}, "truncated"),
        (lzma.compress(TEXT.encode())[:-9], {}, "truncated"),
        (TEXT.encode("utf-16")[:-1], {}, "truncated"),
        (b"1 1:2\n\n1 1:2 3:", {}, "line 3.*truncated"),
        (b"1 1:2\n1 1:2 3", {}, "line 2.*truncated"),
        (b"1 1:2\n1,2 1:2\n", {}, "line 2.*Multi-label"),
        (b"1,0.5,3\n", {}, "line 1.*CSV"),
        (b"label;a;b\n", {}, "line 1.*CSV"),
        (b"1 0.5 3\n", {}, "line 1.*not index:value"),
        (b"1 1:0,5\n", {}, "line 1.*'1:0,5'"),
        (b"yes 1:2\n", {}, "line 1.*'yes' is not a number"),
        (b"1 1:2\n#\n1 2:nan\n", {}, "line 3.*NaN"),
        (b"inf 1:2\n", {}, "line 1.*label"),
        (b"1 -1:2\n", {}, "line 1.*negative"),
        (b"1 2147483648:1\n", {}, "line 1.*max_features=67108864"),
        (b"1 1:1\n1 99999999999999999999:1\n", {}, "line 2.*max_features"),
        (b"1 1:1\n1 11:1\n", {"max_features": 10}, "line 2.*max_features=10"),
        (b"1 1:1\n1 3:1\n", {"num_features": 2}, "line 2.*num_features=2"),
        (b"1 1:1\n1 0:1\n", {"zero_based": False}, "line 2.*index 0"),
        (b"PK\3\4\0\0\0\0", {}, "binary"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,  # gzip's bytes hold the time
)
def test_faults_are_named(write, content, options, message):
    with pytest.raises(ValueError, match=message):
        lsos.load_libsvm(write(content), **options)


@pytest.mark.parametrize(
    "name",
    [
        "libsvm_heart_scale",
        "lightgbm_rank.test",
        "mldata_ripley.libsvm",
        "sklearn_svmlight_classification.txt",
        "spark_sample_multiclass_classification_data.txt",
        "xgboost_agaricus.txt.test",
    ],
)
def test_other_projects_samples_load_as_in_scikit_learn(name):
    path = data_file(f"../format/{name}")
    (X, y), (expected, labels) = lsos.load_libsvm(path), load_svmlight_file(path)
    np.testing.assert_array_equal(X.toarray(), expected.toarray())
    np.testing.assert_array_equal(y, labels)
