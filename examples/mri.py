"""Damage an MRI volume, repair it, and draw both: python examples/mri.py [VOLUME]

With no volume, this uses the small one that NiBabel ships for its tests.
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from nibabel.testing import data_path

import pasd

scan = pasd.read(sys.argv[1] if len(sys.argv) > 1 else data_path / "anatomical.nii")
clean, rng = scan.array.astype(np.float32), np.random.default_rng(0)
noise = rng.uniform(clean.min(), clean.max(), clean.shape).astype(np.float32)
damaged = np.where(rng.random(clean.shape) < 0.3, noise, clean)

result = pasd.restore(damaged)
pasd.write("restored.nii.gz", result.restored, like=scan)

figure = Figure(figsize=(7.5, 3.3), layout="constrained")
volumes = {"30% of voxels destroyed": damaged, "pasd.restore": result.restored, "original": clean}
for panel, (title, volume) in zip(figure.subplots(1, 3), volumes.items(), strict=True):
    panel.imshow(
        np.rot90(volume[:, :, clean.shape[2] // 2]), "gray", vmax=0.75 * clean.max(), vmin=0
    )
    panel.set_title(title)
    panel.set_axis_off()
    print(f"{title}: RMS error {np.sqrt(np.mean((volume - clean) ** 2)):.3g}")
figure.savefig("mri.png", dpi=90)
