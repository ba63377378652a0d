"""`restore(denoise=True)` against filters that are tuned on the truth and told where the damage is.

    python benchmarks/denoising.py [--cube A.npz ...] [--volume B.nii.gz ...] [--series C.npz ...]

The pictures are scikit-image's. A cube is row × column × band, and a series is a volume × time.
The central part of the largest array in each file is taken as the truth, scaled to 0..255.
BM3D and BM4D are run on grey pictures and on volumes if `pip install bm3d bm4d` has been done.
"""

import argparse
import warnings
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import skimage.data
from scipy import ndimage
from skimage.restoration import denoise_nl_means, denoise_tv_chambolle

import pasd
from common import psnr, table

PICTURES = (
    ("camera", "Gaussian 5", "Gaussian 25", "Poisson 30", "impulses", "lines"),
    ("coins", "none", "Gaussian 25", "Poisson 3"),
    ("grass", "none", "Gaussian 10"),
    ("shepp_logan_phantom", "Gaussian 25"),
    ("rocket", "Gaussian 25", "impulses"),
    ("immunohistochemistry", "Gaussian 10", "lines"),
)
KINDS = {
    "cube": ((80, 80, 256), "Gaussian 25", "impulses", "lines"),
    "volume": ((64, 64, 64), "Gaussian 10", "Rician 25", "impulses"),
    "series": ((48, 48, 8, 40), "Gaussian 10"),
}


def central(array, sides):
    pairs = zip(array.shape, sides, strict=False)
    part = array[tuple(slice(max(n - k, 0) // 2, (n + k) // 2) for n, k in pairs)].astype(float)
    return 255 * (part - part.min()) / np.ptp(part)


def loaded(path):
    if path.suffix == ".npz":
        return max(np.load(path).values(), key=np.size)
    return np.asarray(pasd.read(path).array)


def spoilt(clean, noise):
    """The data, and where it is damaged. Poisson noise is named by the count at the peak."""
    rng, hit = np.random.default_rng(0), np.zeros(clean.shape, bool)
    match noise.split():
        case ["none"]:
            data = clean.copy()
        case ["Gaussian", level]:
            data = rng.normal(clean, float(level))
        case ["Poisson", peak]:
            data = rng.poisson(clean * float(peak) / 255) * 255 / float(peak)
        case ["Rician", level]:
            data = np.hypot(*rng.normal([clean, 0 * clean], float(level)))
        case ["impulses"]:
            hit = rng.random(clean.shape) < 0.1
            data = np.where(hit, rng.uniform(0, 255, hit.shape), rng.normal(clean, 15))
        case ["lines"]:
            chance = np.broadcast_to(rng.random(clean.shape[1:]), clean.shape)
            offsets, hit = rng.uniform(-80, 80, clean.shape[1:]), chance < 0.05
            data = np.where(chance < 0.01, 0, rng.normal(clean, 15) + hit * offsets)
    return data, hit


def blurred(data, good, width, axes):
    sums, counts = (ndimage.gaussian_filter(a, width, axes=axes) for a in (data * good, 1.0 * good))
    return sums / (counts + 1e-30)


def filters(data, deviation, channels):
    """For each peer, its estimates under a few settings."""
    options = {"channel_axis": -1 if channels else None}
    axes = tuple(range(data.ndim - channels))
    yield (blurred(data, np.ones(data.shape), w, axes) for w in (0.4, 0.6, 0.8, 1, 1.4, 2, 3))
    yield (denoise_tv_chambolle(data, k * deviation, **options) for k in (0.2, 0.4, 0.7, 1, 1.5))
    reach = 6 if len(axes) == 2 else 3
    options |= {"sigma": deviation, "preserve_range": True}
    yield (denoise_nl_means(data, 5, reach, k * deviation, **options) for k in (0.4, 0.6, 0.8))


def peers(clean, data, hit, kind):
    """The best PSNR of a blur, total variation, non-local means, PCA and block matching."""
    channels = kind in ("colour", "cube", "series")
    deviation = float(np.std((data - clean)[~hit]))
    data = np.where(hit, blurred(data, ~hit, 0.8, None), data)
    figures = [max(psnr(e, clean) for e in peer) for peer in filters(data, deviation, channels)]
    principal = matching = None
    if kind in ("cube", "series"):
        rows = data.reshape(-1, data.shape[-1])
        mean = rows.mean(axis=0)
        left, values, right = np.linalg.svd(rows - mean, full_matrices=False)
        fits = (mean + left[:, :r] * values[:r] @ right[:r] for r in range(1, 16))
        principal = max(psnr(fit.reshape(data.shape), clean) for fit in fits)
    elif not channels and find_spec(name := f"bm{data.ndim + 1}d"):
        matching = psnr(getattr(import_module(name), name)(data, deviation), clean)
    return *figures, principal, matching


def row(name, kind, clean, noise):
    data, hit = spoilt(clean, noise)
    figures = [psnr(pasd.restore(data, denoise=True).restored, clean)]
    if noise == "none":
        return name, noise, "∞", f"{figures[0]:.1f}", *"–" * 5
    figures += peers(clean, data, hit, kind)
    best = max(filter(None, figures))
    cells = ("–" if f is None else f"**{f:.1f}**" if f == best else f"{f:.1f}" for f in figures)
    return name, noise, f"{psnr(data, clean):.1f}", *cells


def rows(arguments):
    for name, *noises in PICTURES:
        clean = central(getattr(skimage.data, name)(), (400, 400))
        kind = "grey" if clean.ndim == 2 else "colour"
        yield from (row(f"{name} ({kind})", kind, clean, noise) for noise in noises)
    for kind, (sides, *noises) in KINDS.items():
        for path in vars(arguments)[kind]:
            name, clean = path.name.split(".")[0], central(loaded(path), sides)
            yield from (row(f"{name} ({kind})", kind, clean, noise) for noise in noises)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for kind in KINDS:
        parser.add_argument(f"--{kind}", type=Path, nargs="+", default=[], metavar="FILE")
    warnings.simplefilter("ignore", pasd.ConvergenceWarning)
    header = "data, noise, input, pasd, blur, TV, NL-means, PCA, BM3D or BM4D"
    table("Denoising: PSNR in dB", header.split(", "), rows(parser.parse_args()))


if __name__ == "__main__":
    main()
