"""`pasd.compat.robust_pca` against TensorLy itself."""

import inspect

import numpy as np
import pytest
from tensorly.decomposition import robust_pca as reference
from threadpoolctl import threadpool_limits

import pasd
from helpers import rse
from pasd.compat import robust_pca

TUNED = {"reg_E": 0.1, "mu_init": 0.1, "learning_rate": 1.2, "n_iter_max": 300}


def corrupted(shape=(14, 18, 12)):
    return 10 * pasd.synthetic(shape, [min(size, 2) for size in shape], 0.05).tensor


def assert_same(tensor, *arguments, within=1e-7, **options):
    options |= {"return_errors": True}
    ours, theirs = (run(tensor, *arguments, **options) for run in (robust_pca, reference))
    for mine, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(mine, expected, rtol=0, atol=within * np.linalg.norm(tensor))
    assert ours[0].dtype == theirs[0].dtype


def test_signature_is_tensorlys():
    ours, theirs = (inspect.signature(run).parameters.values() for run in (robust_pca, reference))
    assert [(p.name, p.kind, p.default) for p in ours] == [
        (p.name, p.kind, p.default) for p in theirs
    ]


@pytest.mark.parametrize(
    "options",
    [
        {},
        TUNED,
        TUNED | {"n_iter_max": 7},
        TUNED | {"tol": 1e-2, "verbose": 0},
        TUNED | {"mu_max": 2.0, "tol": 0, "n_iter_max": 40},
        {"reg_E": 3, "reg_J": 20, "mu_init": 5.0, "mu_max": 1.0},
    ],
)
def test_parts_errors_and_message_agree(options, capsys):
    assert_same(corrupted(), **options)
    lines = capsys.readouterr().out.strip().split("\n\n")
    assert lines == [""] or lines == [lines[0]] * 2


@pytest.mark.parametrize("shape", [(20, 30), (4, 90, 5), (12, 1, 15), (5, 6, 4, 7)])
def test_any_shape_agrees(shape):
    assert_same(corrupted(shape), **TUNED | {"n_iter_max": 30})


@pytest.mark.parametrize("shape", [(44, 40, 42), (300, 15, 16)])
def test_several_slabs_agree(shape, monkeypatch):
    monkeypatch.setattr(pasd.compat, "usable_cores", lambda: 2)
    with threadpool_limits(1):  # TensorLy's small SVDs are far slower on a busy machine's threads
        assert_same(corrupted(shape), **TUNED | {"mu_init": 0.02, "n_iter_max": 15})


def test_single_precision_and_complex_agree():
    matrix = corrupted((30, 20))
    assert_same(matrix.astype(np.float32), within=1e-4, **TUNED | {"n_iter_max": 30})
    assert_same(matrix + 1j * matrix[::-1], **TUNED)


def test_masks_agree():
    tensor = corrupted()
    draw = np.random.default_rng(0).random(tensor.shape)
    for mask in (draw > 0.2, draw[0] > 0.1, draw):
        assert_same(tensor, mask, **TUNED)


def test_large_values_converge_as_in_tensorly():
    tensor = 1e4 * pasd.synthetic((14, 18, 12), 2, 0.0).tensor
    options = {"n_iter_max": 400, "return_errors": True}
    ours, theirs = robust_pca(tensor, **options), reference(tensor, **options)
    assert len(ours[2]) < 400
    assert rse(ours[0], theirs[0]) < 1e-7


def test_nan_is_a_hidden_zero(easy):
    mask = np.random.default_rng(0).random(easy.tensor.shape) > 0.1
    tensor = np.where(mask, easy.tensor, np.nan)
    low_rank, sparse = robust_pca(tensor, reg_E=0.1, mu_init=0.1, n_iter_max=300)
    assert rse(low_rank, easy.low_rank) < 1e-4
    np.testing.assert_allclose(low_rank + sparse, np.where(mask, tensor, 0), atol=1e-6)
    assert np.isnan(tensor[~mask]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": np.ones(5)}, "mask has shape"),
        ({"mask": -1}, "not negative"),
        ({"reg_E": -1}, "reg_E"),
        ({"mu_init": 0}, "mu_init"),
        ({"X": np.full((3, 3), np.inf)}, "infinite"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        robust_pca(**{"X": corrupted()} | options)
