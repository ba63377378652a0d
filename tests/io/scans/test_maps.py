"""GeoTIFFs with masks and in folders, and ENVI cubes under other endings and as TIFF."""

import numpy as np
import pytest
import tifffile
from spectral.io import envi

import pasd
from pasd.blocks import ondisk
from pasd.io.files import write_directly

CUBE = np.random.default_rng(0).integers(1, 200, (8, 10, 6)).astype(np.uint8)
VALID = CUBE[..., 0] > 50
same = np.testing.assert_array_equal


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(ondisk, "_CHUNK_BYTES", 200)


def geotiff(path, stored, east=500000, scale=None, nodata=None, **options):
    tags = [(33550, "d", 3, (30, 30, 0)), (33922, "d", 6, (0, 0, 0, east, 4e6, 0))]
    tags.append((34735, "H", 12, (1, 1, 0, 2, 1024, 0, 1, 1, 3072, 0, 1, 32633)))
    if scale:
        item = f'<Item name="SCALE" sample="0" role="scale">{scale}</Item>'
        tags.append((42112, "s", 0, f"<GDALMetadata>{item}</GDALMetadata>"))
    if nodata is not None:
        tags.append((42113, "s", 0, str(nodata)))
    options = {"photometric": "minisblack", "metadata": None} | options
    tifffile.imwrite(path, stored, extratags=tags, **options)


def place_of(path):
    with tifffile.TiffFile(path) as file:
        told = file.geotiff_metadata
    return told["ModelPixelScale"][:2], told["ModelTiepoint"][3:5], told["ProjectedCSTypeGeoKey"]


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("planar", ["contig", "separate"])
@pytest.mark.parametrize("where", ["inside", "beside", "alpha"])
def test_a_mask_marks_gaps(tmp_path, where, planar, lazy):
    path, stored = tmp_path / "in.tif", CUBE[..., :4].copy()
    stored[..., 3] = 255 * VALID
    expected = np.where(VALID[..., None], stored, np.nan)
    if planar == "separate":
        stored, expected = np.moveaxis(stored, 2, 0), np.moveaxis(expected, 2, 0)
    geotiff(path, stored, planarconfig=planar, extrasamples=[0, 0, 2 * (where == "alpha")])
    if where == "inside":
        tifffile.imwrite(path, VALID, append=True, subfiletype=4, photometric=4, metadata=None)
    elif where == "beside":
        tifffile.imwrite(tmp_path / "in.tif.msk", VALID * np.uint8(255))
    source = pasd.read(path, lazy=lazy)
    same(np.asarray(source.array), expected.astype("f4"), strict=True)
    filled = np.nan_to_num(expected, nan=7)
    for array, packed in ((expected, True), (filled, True), (expected > 99, False)):
        write_directly(tmp_path / "out.tif", array, source, packed)
        same(pasd.read(tmp_path / "out.tif").array, array)


@pytest.mark.parametrize("lazy", [False, True])
def test_each_file_of_a_folder_keeps_its_scale_gaps_and_place(tmp_path, lazy):
    (folder := tmp_path / "in").mkdir()
    stored, scales = np.moveaxis(CUBE, 2, 0)[:3].astype("i2"), np.array([1, 0.5, 0.25])
    stored[1, 2] = -9999
    for n in range(3):
        geotiff(folder / f"d{n}.tif", stored[n], scale=scales[n], nodata=-9999)
    source = pasd.read(folder, lazy=lazy)
    expected = np.where(stored < 0, np.nan, stored * scales[:, None, None])
    same(source.array, expected)
    for packed in (False, True):
        write_directly(out := tmp_path / f"{packed}", source.array, source, packed)
        same(pasd.read(out).array, expected)
        same(tifffile.imread(out / "d1.tif"), stored[1] if packed else expected[1])
        assert place_of(out / "d2.tif") == ([30, 30], [500000, 4e6], 32633)
    small = pasd.read(folder, scale=0.5, lazy=lazy)
    pasd.write(tmp_path / "small", small.array, like=small)
    assert place_of(tmp_path / "small" / "d2.tif") == ([60, 60], [500000, 4e6], 32633)


def test_a_folder_has_any_number_of_bands_however_they_are_stored(tmp_path):
    (folder := tmp_path / "in").mkdir()
    geotiff(folder / "a.tif", CUBE, planarconfig="contig", nodata=0)
    geotiff(folder / "b.tif", np.moveaxis(CUBE, 2, 0), east=400000, planarconfig="separate")
    with pytest.warns(UserWarning, match="b.tif and a.tif cover different ground"):
        source = pasd.read(folder)
    same(source.array, np.stack([CUBE, CUBE]), strict=True)
    pasd.write(tmp_path / "out", source.array / -2, like=source)
    same(tifffile.imread(tmp_path / "out" / "a.tif"), CUBE / -2)
    same(tifffile.imread(tmp_path / "out" / "b.tif"), np.moveaxis(CUBE / -2, 2, 0))
    assert place_of(tmp_path / "out" / "b.tif")[1] == [400000, 4e6]


@pytest.mark.parametrize("ending", [".tif", ".ome.tif"])
@pytest.mark.parametrize("bands", [1, 3, 6])
def test_a_cube_as_tiff_has_its_bands_as_bands(tmp_path, bands, ending):
    told = {"map info": "{UTM, 2, 3, 500030, 3999940, 30, 30, 33, South, WGS-84, units=Meters}"}
    told["band names"] = list("abcdef")[:bands]
    envi.save_image(tmp_path / "in.hdr", CUBE[..., :bands], metadata=told)
    source, out = pasd.read(tmp_path / "in.hdr"), tmp_path / f"out{ending}"
    pasd.write(out, source.array, like=source)
    with tifffile.TiffFile(out) as file:
        (page,) = file.pages
        assert (page.imagelength, page.imagewidth, page.samplesperpixel) == (8, 10, bands)
        same(np.atleast_3d(page.asarray()), source.array)
    assert place_of(out) == ([30, 30], [500000, 4e6], 32733)


def test_envi_data_under_any_ending(tmp_path):
    envi.save_image(tmp_path / "in.hdr", CUBE, ext=".cube")
    (tmp_path / "in.log").write_text("exposure 20 ms")
    for name in ("in.hdr", "in.cube"):
        same(pasd.read(tmp_path / name).array, CUBE)
    (tmp_path / "in.dark").write_bytes(bytes(CUBE.size))
    with pytest.raises(ValueError, match=r"in\.cube and in\.dark; name the data file"):
        pasd.read(tmp_path / "in.hdr")
