"""Zarr outputs, read by the letter of the version 2 specification."""

import json

import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr

import pasd

VALUES = np.arange(48, dtype="i2").reshape(4, 3, 4) * np.int16([0, 0, 1, 1])[:, None, None]
DIMS = ["t", "y", "x"]
same = np.testing.assert_array_equal


def by_the_specification(folder):
    """An absent chunk holds the fill value; if that is null, its contents are undefined."""
    meta = json.loads((folder / ".zarray").read_text())
    chunks, separator = meta["chunks"], meta.get("dimension_separator", ".")
    grid = [-(-side // chunk) for side, chunk in zip(meta["shape"], chunks, strict=True)]
    values = np.empty(np.multiply(grid, chunks).astype(int), meta["dtype"])
    for index in np.ndindex(*grid):
        region = tuple(slice(n * c, (n + 1) * c) for n, c in zip(index, chunks, strict=True))
        if (file := folder / (separator.join(map(str, index)) or "0")).exists():
            raw = numcodecs.get_codec(meta["compressor"]).decode(file.read_bytes())
            values[region] = np.frombuffer(raw, meta["dtype"]).reshape(chunks)
        else:
            assert meta["fill_value"] is not None, f"{file} is undefined"
            values[region] = float(meta["fill_value"])
    return values[tuple(map(slice, meta["shape"]))]


def image(path, version, keys, named):
    pyramid = {"multiscales": [{"version": "0.4", "datasets": [{"path": "0"}]}]}
    root = zarr.create_group(path, zarr_format=version, attributes=pyramid)
    names = (
        {"attributes": {"_ARRAY_DIMENSIONS": DIMS}} if version == 2 else {"dimension_names": DIMS}
    )
    options = {"chunks": (2, 3, 2), "fill_value": None, "chunk_key_encoding": keys}
    level = root.create_array(
        "0", shape=VALUES.shape, dtype="i2", **options, **names if named else {}
    )
    level[:] = VALUES
    return path


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("separator", [".", "/"])
def test_every_chunk_is_defined_and_named_as_the_source_names_it(tmp_path, separator, named, lazy):
    path = image(tmp_path / "in.zarr", 2, {"name": "v2", "separator": separator}, named)
    source, out = pasd.read(path, lazy=lazy), tmp_path / "out.zarr"
    for array in (source.array, source.array > 30, source.array / 2):
        pasd.write(out, array, like=source)
        assert json.loads((out / "0/.zarray").read_text())["dimension_separator"] == separator
        same(by_the_specification(out / "0"), array)
        same(zarr.open_group(out)["0"][:], array)
        same(pasd.read(out).array, array)


@pytest.mark.parametrize("lazy", [False, True])
def test_coordinates_of_zeros_are_stored(tmp_path, lazy):
    data = xr.Dataset({"v": (DIMS, VALUES[:1], {"grid_mapping": "crs"}), "crs": 0}, {"t": [0]})
    data.to_zarr(tmp_path / "in.zarr", zarr_format=2)
    source = pasd.read(tmp_path / "in.zarr", lazy=lazy)
    pasd.write(tmp_path / "out.zarr", source.array, like=source)
    for name, variable in data.variables.items():
        same(by_the_specification(tmp_path / "out.zarr" / name), variable)


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize(("name", "separator"), [("default", "."), ("v2", "/")])
def test_version_3_keeps_its_chunk_keys(tmp_path, name, separator, named):
    source = pasd.read(
        image(tmp_path / "in.zarr", 3, {"name": name, "separator": separator}, named)
    )
    pasd.write(tmp_path / "out.zarr", source.array, like=source)
    given, found = (zarr.open_group(tmp_path / f"{end}.zarr")["0"] for end in ("in", "out"))
    assert found.metadata.chunk_key_encoding == given.metadata.chunk_key_encoding
    same(found[:], VALUES)
