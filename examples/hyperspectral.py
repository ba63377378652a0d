"""Find hot pixels in a hyperspectral cube, and compress the rest: python examples/hyperspectral.py

The cube is a corner of Indian Pines (Baumgardner, Biehl and Landgrebe, Purdue University,
CC BY 3.0), which TensorLy ships.
"""

import numpy as np
from tensorly.datasets import load_indian_pines

import pasd

cube = np.array(load_indian_pines().tensor[:60, :60], np.float32)
hot = np.random.default_rng(0).random(cube.shape) < 0.02
cube[hot] = 2 * cube.max()

result = pasd.decompose(cube, modes=2)  # the spectra are low-rank, and the scene need not be
core, factors = result.tucker()
print(f"{result.ranks[2]} spectra describe {cube.shape[2]} bands, with a core of {core.shape}")
print(f"{result.outliers[hot].mean():.1%} of the hot pixels were found")
result.plot(axis=2).savefig("hyperspectral.png")
