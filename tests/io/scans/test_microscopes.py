"""Micro-Manager's and Zeiss' TIFFs, built by their layouts, and samples of unusual kinds."""

import json
import struct

import dask.array as da
import numpy as np
import pytest
import tifffile

import pasd
from pasd.blocks import ondisk

STACK = np.random.default_rng(0).integers(1, 999, (2, 3, 4, 6, 7)).astype(np.uint16)
same = np.testing.assert_array_equal


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(ondisk, "_CHUNK_BYTES", 200)


def micro_manager(path, time_first):
    """STACK as positions and times, in either order, and then channels."""
    positions, times = STACK.shape[:2][:: -1 if time_first else 1]
    summary = {"MicroManagerVersion": "2.0", "TimeFirst": time_first, "Channels": 4}
    text = json.dumps(summary | {"Frames": times, "Positions": positions}).encode().ljust(200)
    places, body, start = [], b"", 40 + len(text)
    for first, second, channel in np.ndindex(STACK.shape[:3]):
        here, pixels = start + len(body), STACK[first, second, channel].tobytes()
        time, position = (first, second) if time_first else (second, first)
        places += [channel, 0, time, position, here]
        tags = {256: 7, 257: 6, 258: 16, 259: 1, 262: 1, 273: here + 162, 274: 1, 277: 1, 278: 6}
        tags |= {279: len(pixels), 284: 1, 296: 1}
        body += struct.pack("<H", 13)
        body += b"".join(struct.pack("<HHII", code, 4, 1, value) for code, value in tags.items())
        body += struct.pack("<HHII", 51123, 2, len(text), 40)
        is_last = len(places) == 5 * STACK[..., 0, 0].size
        body += struct.pack("<I", 0 if is_last else here + 162 + len(pixels)) + pixels
    marks = (start, 54773648, start + len(body), 483765892, 0, 99384722, 0, 2355492, len(text))
    index = struct.pack(f"<{2 + len(places)}I", 3453623, len(places) // 5, *places)
    path.write_bytes(b"II*\0" + struct.pack("<9I", *marks) + text + body + index)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("time_first", [False, True])
def test_each_position_is_an_image_of_its_own(tmp_path, time_first, lazy):
    micro_manager(tmp_path / "run_MMStack.ome.tif", time_first)
    source = first = pasd.read(tmp_path / "run_MMStack.ome.tif", lazy=lazy)
    same(source.array, STACK)
    for name in ("once.ome.tif", "twice.ome.tif"):
        pasd.write(tmp_path / name, da.from_array(STACK, 2) if lazy else STACK, like=source)
        with tifffile.TiffFile(tmp_path / name) as file:
            assert {series.axes for series in file.series} == {"TCYX"}
            same(np.stack([series.asarray() for series in file.series], int(time_first)), STACK)
        source = pasd.read(tmp_path / name, lazy=lazy)
        same(source.array, STACK)
        assert source.axes == first.axes
    same(pasd.read(tmp_path / name, variable="Position 1").array, STACK.take(1, int(time_first)))


@pytest.mark.parametrize("positions", [1, 2])
def test_lsm_becomes_ome_with_its_calibration(tmp_path, positions):
    info = np.zeros((), tifffile.TIFF.CZ_LSMINFO)
    told = {"MagicNumber": 67127628, "StructureSize": info.nbytes, "DimensionP": positions}
    told |= {"DimensionX": 7, "DimensionY": 6, "DimensionZ": 3, "DimensionChannels": 4}
    for key, value in (told | {"VoxelSizeX": 2.5e-7, "VoxelSizeZ": 2e-6}).items():
        info[key] = value
    options = {"planarconfig": "separate", "photometric": "minisblack", "metadata": None}
    with tifffile.TiffWriter(tmp_path / "in.lsm") as file:
        for plane in STACK[:positions].reshape(-1, 4, 6, 7):
            file.write(plane, extratags=[(34412, "B", info.nbytes, info.tobytes())], **options)
            file.write(np.zeros((3, 2, 2), "u1"), subfiletype=1, **options)
    for lazy in (False, True):
        source = pasd.read(tmp_path / "in.lsm", lazy=lazy)
        same(source.array, STACK[:positions].squeeze())
        pasd.write(tmp_path / "out.ome.tif", source.array, like=source)
        found = pasd.read(tmp_path / "out.ome.tif")
        same(found.array, source.array)
        assert found.axes == source.axes
        assert found.axes[-4:] == ("z", "channel", "y", "x")
        assert found._facts["voxel size"] == "z 2 µm, x 0.25 µm"


@pytest.mark.parametrize("ending", [".tif", ".ome.tif"])
@pytest.mark.parametrize(
    ("photometric", "samples", "extras"),
    [
        *((1, 5, (0,)), (1, 2, (0, 0, 0)), (1, 2, (999,)), (2, 3, (2,)), (2, 6, (1,))),
        *((2, 2, (0,)), (3, 2, (2,)), (5, 5, (2,)), (8, 4, (2,))),
    ],
)
def test_unusual_extra_samples_are_written_back(tmp_path, photometric, samples, extras, ending):
    stored, path = STACK[0, 0, ..., :samples].astype("u1"), tmp_path / "in.tif"
    tifffile.imwrite(path, stored, photometric=1, planarconfig="contig", metadata=None)
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages[0].tags[262].overwrite(photometric)
        file.pages[0].tags[338].overwrite(extras)
    source = pasd.read(path)
    for array in (stored, stored / -3, stored > 99):
        pasd.write(tmp_path / f"out{ending}", array, like=source)
        same(tifffile.imread(tmp_path / f"out{ending}"), array)
