"""What was written against the first release, or pickled with it, keeps working."""

import inspect
import pickle
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
import typer.main

import pasd
from pasd.cli.app import app

DATA = Path(__file__).parent / "data"
DECOMPOSITIONS = ["decomposition", "cached", "convex"]
RESULTS = [*DECOMPOSITIONS, "restoration", "foreground"]

SIGNATURES = {
    "decompose": "tensor, *, method='auto', rank=None, modes=None, mask=None, weights=None, "
    "schedule=None, tol=None, max_iter=None, callback=None, progress=False, n_threads=None, "
    "random_state=None, checkpoint=None",
    "restore": "tensor, *, mask=None, progress=False, n_threads=None, random_state=None",
    "foreground": "frames, *, mask=None, threshold=None, progress=False, n_threads=None, "
    "random_state=None",
    "read": "path, *, variable=None, frames=None, scale=None, index=None, encoding=None, "
    "separator=None, decimal=None, date_format=None, lazy=False",
    "write": "path, array, *, like=None",
    "load": "path",
    "synthetic": "shape, rank, corruption=0.1, *, noise=0.0, random_state=0",
    "compat.robust_pca": "X, mask=None, tol=1e-06, reg_E=1.0, reg_J=1.0, mu_init=0.0001, "
    "mu_max=10000000000.0, learning_rate=1.1, n_iter_max=100, return_errors=False, verbose=1",
    "Certificate": "objective, lower_bound, gap",
    "Iteration": "iteration, residual, change, ranks",
    "Source": "*, array, path, format, variable=None, axes=(), labels=<factory>",
    "Decomposition": "*, low_rank, sparse, noise, observed, method, modes, ranks, noise_level, "
    "threshold, converged, history, warnings",
    "Decomposition.certificate": "self, *, tol=1e-05, max_iter=300",
    "Decomposition.plot": "self, *, axis=None, index=None",
    "Decomposition.save": "self, path",
    "Decomposition.scores": "self, axis=0",
    "Decomposition.tucker": "self",
    "Restoration": "*, restored, changed, observed, warnings, n_iter",
    "Restoration.plot": "self, *, axis=None, index=None",
    "Foreground": "*, mask, background, threshold, rank, n_iter, warnings",
    "Foreground.plot": "self, *, axis=None, index=None",
    "TensorRPCA": "*, method='auto', rank=None, modes=None, tol=None, max_iter=None, "
    "n_threads=None, random_state=None",
    "TensorRPCA.fit": "self, X, y=None",
    "TensorRPCA.fit_transform": "self, X, y=None",
    "TensorRPCA.transform": "self, X",
    "TensorRPCA.inverse_transform": "self, X",
    "TensorRPCA.score": "self, X, y=None",
    "TensorRPCA.score_samples": "self, X",
}

READING = "file --variable --missing --mask --frames --scale --json"
TABLE = "--index --encoding --separator --decimal --date-format"
RUNNING = "--output -o --format --force --quiet -q --scheduler --memory-limit --threads --seed"
FITTING = "--method --rank --modes --weights --schedule --tol --max-iter --checkpoint"
FLAGS = {
    "decompose": f"{READING} {TABLE} {RUNNING} {FITTING}",
    "restore": f"{READING} {TABLE} {RUNNING}",
    "foreground": f"{READING} {RUNNING} --threshold",
    "info": f"{READING} {TABLE}",
    "demo": "",
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_every_call_is_still_valid(name):
    """Parameters may be added, if they have defaults and move no positional one."""
    if name.startswith("TensorRPCA"):
        pytest.importorskip("sklearn")
    now = list(inspect.signature(attrgetter(name)(pasd)).parameters.values())
    spelled = [str(p.replace(annotation=p.empty)) for p in now]
    positional, _, by_name = (part.strip(", ") for part in SIGNATURES[name].partition("*"))
    positional, by_name = (part.split(", ") if part else [] for part in (positional, by_name))

    assert spelled[: len(positional)] == positional
    assert all(p.kind == p.POSITIONAL_OR_KEYWORD for p in now[: len(positional)])
    assert set(by_name) <= set(spelled)
    added = [p for p, text in zip(now, spelled, strict=True) if text not in positional + by_name]
    assert all(
        p.default is not p.empty or p.kind == p.VAR_KEYWORD or p.name[0] == "_" for p in added
    )


def test_every_name_is_still_exported():
    names = {name.split(".")[0] for name in SIGNATURES} - {"compat", "TensorRPCA"}
    assert names | {"ConvergenceWarning"} <= set(pasd.__all__)
    assert issubclass(pasd.ConvergenceWarning, Warning)
    assert isinstance(pasd.__version__, str)
    assert pasd.synthetic((3, 3, 3), 1)._fields == ("tensor", "low_rank", "sparse")


def test_every_command_still_takes_its_flags():
    def flags_of(command):
        return {flag for parameter in command.params for flag in parameter.opts}

    program = typer.main.get_command(app)
    assert "--version" in flags_of(program)
    for name, flags in FLAGS.items():
        assert set(flags.split()) <= flags_of(program.commands[name]), name


def unpickled(name):
    """A result, and what the release said of it."""
    then = pickle.loads((DATA / "release-results.pickle").read_bytes())[name]
    return pickle.loads(then["pickled"]), then


def assert_attributes(result, attributes):
    for name, value in attributes.items():
        np.testing.assert_equal(getattr(result, name), value, err_msg=name)


@pytest.mark.parametrize("name", RESULTS)
def test_a_pickled_result_has_its_values_and_pickles_again(name):
    result, then = unpickled(name)
    assert ("outliers" in vars(result)) == (name == "cached")
    assert_attributes(result, then["attributes"])
    assert repr(result) == then["repr"]
    assert_attributes(pickle.loads(pickle.dumps(result)), then["attributes"])


@pytest.mark.parametrize("name", RESULTS)
def test_a_pickled_result_draws_itself(name):
    result, _ = unpickled(name)
    assert result._repr_html_().count("<img") == 3
    pytest.importorskip("matplotlib").use("agg")
    import matplotlib.pyplot as plt

    figure = result.plot()
    plt.close(figure)
    assert sum(len(panel.images) for panel in figure.axes) == 3


@pytest.mark.parametrize("name", DECOMPOSITIONS)
def test_a_pickled_decomposition_scores_factors_and_saves(name, tmp_path):
    result, then = unpickled(name)
    np.testing.assert_allclose(result.scores(1), then["scores"], rtol=1e-6)
    core, factors = result.tucker()
    rebuilt = np.einsum("abc,ia,jb,kc->ijk", core, *factors)
    assert np.linalg.norm(rebuilt - result.low_rank) < 1e-3 * np.linalg.norm(result.low_rank)
    result.save(tmp_path / "again.npz")
    assert_attributes(pasd.load(tmp_path / "again.npz"), then["attributes"])


def test_a_pickled_convex_result_has_its_certificate():
    result, then = unpickled("convex")
    now, before = result.certificate(), then["certificate"]
    assert now.objective == pytest.approx(before.objective, rel=1e-9)
    assert now.lower_bound == pytest.approx(before.lower_bound, rel=1e-4)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_a_pickled_estimator_gives_the_same_answers():
    pytest.importorskip("sklearn")
    then = pickle.loads((DATA / "release-estimator.pickle").read_bytes())
    model, samples = then["model"], then["samples"]
    assert repr(model) == then["repr"]
    np.testing.assert_allclose(model.transform(samples), then["transform"], atol=1e-8)
    np.testing.assert_allclose(model.score_samples(samples), then["score_samples"], rtol=1e-5)
    clean = model.inverse_transform(then["transform"])
    np.testing.assert_allclose(clean, then["inverse_transform"], atol=1e-12)
    assert len(model.get_feature_names_out()) == model.n_components_
