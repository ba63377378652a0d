"""Made the `release-*.pickle` files here. Run it only with commit bdeae69 on the path.

Each holds objects as a user would have pickled them, beside what that release said of them.
"""

import pickle
from pathlib import Path

import numpy as np

import pasd


def dump(name, contents):
    # Under protocol 5, NumPy's own way of rebuilding an array varies between its versions.
    Path(__file__).with_name(f"release-{name}.pickle").write_bytes(pickle.dumps(contents, 4))


def described(result):
    """The pickle is taken first, as looking at a result may cache things in it."""
    pickled = pickle.dumps(result, 4)
    names = [name for name in dir(result) if not name.startswith("_")]
    values = {name: getattr(result, name) for name in names}
    attributes = {name: value for name, value in values.items() if not callable(value)}
    facts = {"pickled": pickled, "repr": repr(result), "attributes": attributes}
    if isinstance(result, pasd.Decomposition):
        attributes["history"] = [tuple(step) for step in result.history]
        facts["scores"] = result.scores(1)
    return facts


tensor = pasd.synthetic((8, 9, 10), 1, 0.03).tensor.astype(np.float32)
tensor[0, 0, 0] = np.nan
cached = pasd.decompose(tensor)
assert cached.outliers.any()
convex = pasd.decompose(tensor, method="pasd")

clip = np.repeat(np.random.default_rng(0).integers(0, 90, (1, 14, 20), np.uint8), 6, axis=0)
for time in range(6):
    clip[time, 4:10, 3 * time : 3 * time + 5] = 255
seen = np.ones(clip.shape, bool)
seen[1, 0] = False

results = {
    "decomposition": pasd.decompose(tensor),
    "cached": cached,
    "convex": convex,
    "restoration": pasd.restore(tensor),
    "foreground": pasd.foreground(clip, mask=seen),
}
contents = {name: described(result) for name, result in results.items()}
contents["convex"]["certificate"] = convex.certificate()
dump("results", contents)

samples = pasd.synthetic((24, 6, 7), 2, 0.03).tensor
model, new = pasd.TensorRPCA(rank=3).fit(samples[:20]), samples[20:].copy()
new[0, 0, 0] = np.nan
answers = {"transform": model.transform(new), "score_samples": model.score_samples(new)}
answers["inverse_transform"] = model.inverse_transform(answers["transform"])
dump("estimator", {"model": model, "samples": new, "repr": repr(model), **answers})
