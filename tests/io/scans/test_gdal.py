"""Gaps and georeferencing, against what GDAL makes of the same files."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

import pasd
from pasd.io.alignment import laid_on
from pasd.io.files import write_directly

rasterio = pytest.importorskip("rasterio")
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

BANDS = np.random.default_rng(0).uniform(1, 200, (3, 40, 36)).astype("f4")
NORTH_UP = rasterio.Affine(10, 0, 5e5, 0, -20, 4e6)
SOUTH_UP = rasterio.Affine(10, 0, 5e5, 0, 20, 4e6 - 800)
TURNED = rasterio.Affine(8, 3, 5e5, 2, -9, 4e6)
TILES = {"tiled": True, "blockxsize": 16, "blockysize": 16}
LEAST = float(np.finfo("f4").min)
same = np.testing.assert_array_equal


@pytest.fixture
def path(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in" / "map.tif"


def save(path, bands, driver="GTiff", **options):
    count, rows, columns = bands.shape
    with rasterio.open(path, "w", driver, columns, rows, count, dtype=bands.dtype, **options) as f:
        f.write(bands)
    return path


def aux(path, text):
    Path(f"{path}.aux.xml").write_text(f"<PAMDataset>{text}</PAMDataset>")


def aux_nodata(path, *fills):
    band = '<PAMRasterBand band="{}"><NoDataValue>{}</NoDataValue></PAMRasterBand>'
    aux(path, "".join(band.format(n, f) for n, f in enumerate(fills, 1) if f is not None))


def gdal_values(path):
    with rasterio.open(path) as file:
        values = file.read(masked=True).astype("f8").filled(np.nan)
        return values * np.reshape(file.scales, (-1, 1, 1)) + np.reshape(file.offsets, (-1, 1, 1))


def gdal_place(path):
    with rasterio.open(path) as file:
        points, system = file.gcps
        return file.transform[:6], file.crs, [(p.row, p.col, p.x, p.y) for p in points], system


def check(path, gaps=None):
    """Alone and in its folder, eager and lazy, it is read and written as GDAL sees it."""
    expected = gdal_values(path)
    assert gaps is None or np.isnan(expected).sum() == gaps
    for lazy in (False, True):
        for given in (path, path.parent):
            source = pasd.read(given, lazy=lazy)
            values = np.asarray(source.array)
            if source.axes[-1] in ("sample", "channel"):
                values = np.moveaxis(values, -1, -3)
            same(values.reshape(expected.shape), expected)
            for packed in (False, True):
                out = path.parent.with_name(f"{lazy}{packed}{given.suffix}")
                write_directly(out, source.array, source, packed)
                out = out if given.suffix else out / "map.tif"
                same(gdal_values(out), expected)
                assert gdal_place(out) == gdal_place(path)


@pytest.mark.parametrize("layout", [TILES, {"blockysize": 3}])
@pytest.mark.parametrize("interleave", ["band", "pixel"])
@pytest.mark.parametrize(
    ("compress", "dtype", "nodata"),
    [("lerc", "f4", np.nan), ("lerc_zstd", "f8", None), ("lerc_deflate", "f4", -9999)],
)
def test_gaps_under_lerc(path, compress, dtype, nodata, interleave, layout):
    bands = BANDS.astype(dtype)
    bands[:, :18, :17] = bands[:, 20:22] = np.nan
    if interleave == "pixel" and not rasterio.env.GDALVersion.runtime().at_least("3.10"):
        pytest.skip("older builds of GDAL cannot read back their own file")
    bands[1, 39, 35] = bands[0, 30, 2] = np.nan
    save(path, bands, compress=compress, nodata=nodata, interleave=interleave, **layout)
    check(path, np.isnan(bands).sum())


@pytest.mark.parametrize("layout", [{}, {"volumetric": True, "tile": (3, 16, 16)}])
def test_gaps_in_a_stack_under_lerc(path, layout):
    stack = np.where(BANDS[0] > 50, BANDS, np.nan)
    stack[1, 0] = np.nan
    tifffile.imwrite(path, stack, compression="lerc", photometric="minisblack", **layout)
    for lazy in (False, True):
        same(pasd.read(path, lazy=lazy).array, stack)


def test_alpha_under_lerc(path):
    bands = np.concatenate([BANDS, 255 * (BANDS[:1] > 50)]).astype("u1")
    bands[3, :16, :16], bands[3, -1, -1] = 255, 7
    save(path, bands, compress="lerc", photometric="rgb", alpha="yes", **TILES)
    with rasterio.open(path) as file:
        expected = np.moveaxis(file.read(), 0, -1)
    same(pasd.read(path).array, expected, strict=True)
    same(pasd.read(path.parent).array[0], expected, strict=True)


@pytest.mark.parametrize(
    "layout",
    [TILES | {"compress": "lerc"}, TILES | {"interleave": "band"}, {"blockysize": 8}],
)
@pytest.mark.parametrize(
    ("dtype", "nodata"),
    [("f4", LEAST), ("f4", np.nan), ("f8", -1e300), ("i2", -9999), ("i2", 255), ("u1", None)],
)
def test_absent_segments_hold_nodata_or_else_zero(path, dtype, nodata, layout):
    bands = BANDS.astype(dtype)
    bands[:, :16] = bands[:, 32:] = nodata or 0
    save(path, bands, nodata=nodata, sparse_ok=True, **layout)
    with tifffile.TiffFile(path) as file:
        assert 0 in file.pages.first.databytecounts
    check(path, 0 if nodata is None else 3 * 24 * 36)


def test_a_file_whose_only_strip_is_absent(path):
    save(path, np.full((1, 40, 36), -1, "f4"), nodata=-1, sparse_ok=True, blockysize=40)
    check(path, 40 * 36)


@pytest.mark.parametrize("interleave", ["band", "pixel"])
@pytest.mark.parametrize("dtype", ["i2", "f4"])
@pytest.mark.parametrize("fills", [(-1, -1, -1), (-1, -2, None)])
@pytest.mark.parametrize("tag", [None, -3])
def test_nodata_in_an_aux_file_overrides_the_tag(path, tag, fills, dtype, interleave):
    bands = BANDS.astype(dtype)
    bands[:, 0], bands[:, 1], bands[:, 2] = -1, -2, -3
    save(path, bands, nodata=tag, interleave=interleave)
    aux_nodata(path, *fills)
    check(path, 36 * (3 if tag or fills[2] else 2))


def test_absent_tiles_hold_the_nodata_of_an_aux_file(path):
    bands = BANDS[:1].copy()
    bands[:, :16] = 0
    aux_nodata(save(path, bands, sparse_ok=True, **TILES), -5)
    check(path, 16 * 36)


@pytest.mark.parametrize(
    ("dtype", "gap", "text"),
    [
        *(("f4", LEAST, text) for text in ("-3.402823e+38", "-3.40282e+38", "-3.4e+38")),
        ("f4", -LEAST, "3.40282e+38"),
        ("f4", -3.4e38, repr(LEAST)),
        ("f8", LEAST, "-3.402823e+38"),
        ("f8", np.finfo("f8").min, "-1.79769e+308"),
        ("f8", np.float32(-9999.9), "-9999.9"),
    ],
)
def test_nodata_with_few_digits(path, dtype, gap, text):
    band = BANDS[0].astype(dtype)
    band[0], band[1] = gap, -9999.91
    tifffile.imwrite(path, band, extratags=[(42113, "s", 0, text)])
    check(path, 36)
    cube = save(path.parent.with_name("cube.img"), band[None], "ENVI")
    with cube.with_suffix(".hdr").open("a") as header:
        header.write(f"data ignore value = {text}\n")
    same(pasd.read(cube).array[..., 0], gdal_values(path)[0])


def test_no_value_is_stored_so_near_nodata_that_it_is_a_gap(path):
    source = pasd.read(save(path, BANDS[:1], nodata=-9999.9))
    write_directly(out := path.with_name("out.tif"), np.full((40, 36), -9999.901), source, True)
    np.testing.assert_allclose(gdal_values(out), -9999.9, rtol=2e-6)


@pytest.mark.parametrize("transform", [NORTH_UP, SOUTH_UP, TURNED])
@pytest.mark.parametrize("ending", [".tfw", ".TFW", ".tifw", ".wld"])
def test_a_world_file_gives_the_place(path, ending, transform):
    save(path, BANDS, transform=transform, profile="baseline", tfw="yes")
    Path(f"{path}.aux.xml").unlink(missing_ok=True)
    path.with_suffix(".tfw").rename(path.with_suffix(ending))
    assert gdal_place(path)[0] == transform[:6]
    check(path)


@pytest.mark.parametrize(
    "system", ["EPSG:32632", "EPSG:4326", "+proj=laea +lat_0=50 +lon_0=9 +datum=WGS84"]
)
@pytest.mark.parametrize("by_points", [False, True])
def test_an_aux_file_gives_the_place_and_the_scale(path, system, by_points):
    points = [rasterio.control.GroundControlPoint(n, n * n, 5 + n, 9 - n) for n in range(3)]
    place = {"gcps": points} if by_points else {"transform": TURNED}
    options = {"dtype": "int16", "profile": "baseline", "crs": system} | place
    with rasterio.open(path, "w", "GTiff", 36, 40, 3, **options) as file:
        file.write(BANDS.astype("i2"))
        file.scales, file.offsets, file.descriptions = (1, 2, 0.5), (0, 0, 4), "abc"
    check(path)
    assert list(pasd.read(path).labels[2]) == ["a", "b", "c"]


def test_the_control_points_of_arcgis(path):
    def listed(end, numbers):
        return f"<{end}GCPs>{''.join(f'<Double>{n}</Double>' for n in numbers)}</{end}GCPs>"

    wkt = f"<SpatialReference><WKT>{rasterio.CRS.from_epsg(32632).wkt}</WKT></SpatialReference>"
    points = listed("Source", [1, 2, 3, 4, 5, 1]) + listed("Target", [7, 90, 60, 80, 9, 20])
    xform = f"<GeodataXform>{wkt}{points}</GeodataXform>"
    tifffile.imwrite(path, BANDS[0], resolution=(6, 8), resolutionunit=2)
    aux(path, f'<Metadata domain="xml:ESRI" format="xml">{xform}</Metadata>')
    assert len(gdal_place(path)[2]) == 3
    check(path)


@pytest.mark.parametrize("pixel", ["Area", "Point"])
@pytest.mark.parametrize(
    "told", ["", "<GeoTransform>5, 2, 0, 9, 0, -2</GeoTransform>", "<SRS>EPSG:3857</SRS>"]
)
def test_an_aux_file_overrides_the_tags_and_they_a_world_file(path, told, pixel):
    with rasterio.open(save(path, BANDS, transform=NORTH_UP, crs="EPSG:32632"), "r+") as file:
        file.update_tags(AREA_OR_POINT=pixel)
    path.with_suffix(".tfw").write_text("1\n0\n0\n-1\n7\n7\n")
    aux(path, told)
    check(path)


@pytest.mark.parametrize("name", ["map.tfw", "map.tif.aux.xml"])
def test_a_damaged_sidecar_is_named(path, name):
    save(path, BANDS[:1]).with_name(name).write_text("<PAM")
    with pytest.warns(UserWarning, match=f"{name} is damaged"):
        same(pasd.read(path).array, BANDS[0])


@pytest.mark.parametrize(
    "told",
    [
        "1, 1, 500000, 3999200, 10, 20, 32, North, WGS-84, rotation=180",
        "2, 3, 500010, 3999160, 10, 20, 32, North, WGS-84, rotation=-180.0",
        "1, 1, 500000, 3999200, 10, -20, 32, North, WGS-84",
    ],
)
def test_south_up_envi(path, told):
    cube = save(path.with_name("cube.img"), BANDS, "ENVI")
    with cube.with_suffix(".hdr").open("a") as header:
        header.write(f"map info = {{UTM, {told}}}\n")
    assert gdal_place(cube)[0] == SOUTH_UP[:6]
    source = pasd.read(cube)
    for name in ("out.tif", "out.img"):
        pasd.write(out := path.with_name(name), source.array, like=source)
        same(gdal_values(out), BANDS)
        assert gdal_place(out) == gdal_place(cube)
    marks = (BANDS[:1] > 99).astype("u1")
    save(path, marks, transform=NORTH_UP, profile="baseline", tfw="yes")
    same(laid_on(pasd.read(path), source, "mask")[..., 0], marks[0, ::-1])
