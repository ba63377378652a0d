"""NIfTI, TIFF and ENVI: each output is reopened by the format's own library."""

import gzip

import nibabel
import numpy as np
import pytest
import tifffile
from spectral.io import envi

import pasd
from pasd.io.files import write_directly

CUBE = np.random.default_rng(0).integers(1, 200, (5, 6, 7)).astype(np.uint16)
AFFINE = np.array([[0, -2, 0, 9], [1.5, 0, 0, -4], [0, 0, 3, 7], [0, 0, 0, 1]])
ENDINGS = [".nii", ".nii.gz", ".tif", ".ome.tif", ".hdr", ".bil"]
same = np.testing.assert_array_equal


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("dtype", ["?", "i1", ">i2", "i8", "f2", "f4", "f8", "c8"])
def test_values_survive_under_any_name(tmp_path, ending, dtype):
    array = ((CUBE - 100.0) / 3).astype(dtype)[..., :3]
    path = tmp_path / f"größe 脑{ending.upper()}"
    pasd.write(path, array)
    same(pasd.read(path).array, array)


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("origin", [".npy", ".nii", ".tif", ".hdr"])
def test_packing_rounds_and_clips_like_any_format(tmp_path, origin, ending):
    pasd.write(tmp_path / f"in{origin}", CUBE)
    values = CUBE + 0.3
    values[0, 0, :2] = -5, 1e9
    write_directly(tmp_path / f"out{ending}", values, pasd.read(tmp_path / f"in{origin}"), True)
    found = pasd.read(tmp_path / f"out{ending}").array
    assert found.dtype == np.uint16
    same(found, np.clip(np.rint(values), 0, 65535))


@pytest.mark.parametrize("ending", [".nii", ".nii.gz", ".tif", ".ome.tif", ".img"])
@pytest.mark.parametrize("kept", [0.1, 0.5, 0.8])
def test_truncated_files_are_named(tmp_path, ending, kept):
    path = tmp_path / f"cut{ending}"
    pasd.write(path, CUBE)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=r"cut.*truncated"):
        pasd.read(path)


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_nifti_keeps_its_geometry_and_scale(tmp_path, kind):
    stored = np.stack([CUBE, CUBE + 9], axis=-1).astype(">i2")
    image = kind(stored, None, kind.header_class(endianness=">"), dtype=">i2")
    image.set_sform(AFFINE, "mni")
    image.set_qform(np.diag([1.5, 2, 3, 1]), "scanner")
    image.header.set_zooms((1.5, 2, 3, 0.8))
    image.header.set_xyzt_units("mm", "sec")
    image.header.set_slope_inter(0.1, -7)
    image.to_filename(tmp_path / "in.nii")
    original, source = nibabel.load(tmp_path / "in.nii"), pasd.read(tmp_path / "in.nii")
    same(source.array, original.get_fdata())
    assert source.labels[3] == ["0 s", "0.8 s"]
    part = np.where(stored > 20, -source.array / 3, np.nan)
    for array, packed in ((part, False), (source.array, True)):
        write_directly(tmp_path / "out.nii.gz", array, source, packed)
        found = nibabel.load(tmp_path / "out.nii.gz")
        assert type(found) is kind
        same(found.get_fdata(), array)
        same(found.get_qform(), original.get_qform())
        for key in ("sform_code", "qform_code", "srow_x", "srow_y", "pixdim", "xyzt_units"):
            same(found.header[key], original.header[key])
    same(found.dataobj.get_unscaled(), stored)


def test_nifti_colour_is_a_last_axis(tmp_path):
    stored = np.zeros(CUBE.shape, [(name, "u1") for name in "RGB"])
    stored["G"] = CUBE
    nibabel.Nifti1Image(stored, AFFINE).to_filename(tmp_path / "in.nii")
    source = pasd.read(tmp_path / "in.nii")
    same(source.array[..., 1], CUBE)
    write_directly(tmp_path / "out.nii", source.array + 0.1, source, True)
    same(np.asarray(nibabel.load(tmp_path / "out.nii").dataobj), stored)


@pytest.mark.parametrize("kind", [nibabel.Nifti1Pair, nibabel.Spm2AnalyzeImage])
@pytest.mark.parametrize("given", ["in.hdr", "in.img"])
def test_a_pair_is_read_as_nifti(tmp_path, kind, given):
    kind(CUBE.astype("i2"), AFFINE).to_filename(tmp_path / "in.hdr")
    source = pasd.read(tmp_path / given)
    pasd.write(tmp_path / "out.nii", source.array, like=source)
    found = nibabel.load(tmp_path / "out.nii")
    same(found.get_fdata(), CUBE)
    np.testing.assert_allclose(found.affine, AFFINE, atol=1e-5)


def test_a_boastful_nifti_header_is_refused(tmp_path):
    header = nibabel.Nifti1Header()
    header.set_data_shape((30000,) * 3)
    (tmp_path / "big.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(99)))
    with pytest.raises(ValueError, match="promises"):
        pasd.read(tmp_path / "big.nii.gz")


def test_ome_keeps_sizes_and_channels(tmp_path):
    metadata = {"axes": "ZCYX", "PhysicalSizeX": 0.25, "Channel": {"Name": ["α <&>", "GFP"]}}
    tifffile.imwrite(tmp_path / "in.ome.tif", np.stack([CUBE, CUBE], 1), metadata=metadata)
    source = pasd.read(tmp_path / "in.ome.tif")
    assert source.axes == ("z", "channel", "y", "x")
    pasd.write(tmp_path / "out.tif", source.array / -3, like=source)
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        same(file.asarray(), source.array / -3)
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
    assert pixels["PhysicalSizeX"] == 0.25
    assert [channel["Name"] for channel in pixels["Channel"]] == source.labels[1]
    assert source.labels[1] == ["α <&>", "GFP"]


def test_imagej_stays_imagej_unless_values_would_be_lost(tmp_path):
    metadata = {"axes": "ZYX", "spacing": 2.5, "unit": "um", "Labels": list("abcde")}
    tifffile.imwrite(tmp_path / "in.tif", CUBE, imagej=True, resolution=(4, 4), metadata=metadata)
    source = pasd.read(tmp_path / "in.tif")
    assert source.labels == {0: list("abcde")}
    for array in (CUBE > 99, CUBE - 99.5, CUBE.astype("i2") - 99):
        pasd.write(tmp_path / "out.tif", array, like=source)
        with tifffile.TiffFile(tmp_path / "out.tif") as file:
            same(file.asarray(), array)
            assert file.imagej_metadata["spacing"] == 2.5
            assert file.pages[0].resolution == (4, 4)
    pasd.write(tmp_path / "out.tif", CUBE / 3, like=source)
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        same(file.asarray(), CUBE / 3)
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
    assert (pixels["PhysicalSizeZ"], pixels["PhysicalSizeX"]) == (2.5, 0.25)


@pytest.mark.parametrize("dialect", [{}, {"imagej": True}, {"ome": True}])
def test_tiff_colour_stays_colour(tmp_path, dialect):
    frames = np.stack([CUBE] * 3, -1).astype("u1")
    tifffile.imwrite(tmp_path / "in.tif", frames, photometric="rgb", **dialect)
    source = pasd.read(tmp_path / "in.tif")
    for array in (frames, frames / -3, frames > 9):
        pasd.write(tmp_path / "out.tif", array, like=source)
        with tifffile.TiffFile(tmp_path / "out.tif") as file:
            same(file.asarray(), array)
            assert file.pages[0].photometric == tifffile.PHOTOMETRIC.RGB


def test_tiff_series_are_listed_and_chosen(tmp_path):
    with tifffile.TiffWriter(tmp_path / "in.ome.tif") as file:
        file.write(CUBE, metadata={"Name": "left"})
        file.write(CUBE[:2], metadata={"Name": "right"})
    with pytest.raises(ValueError, match=r"left \(5, 6, 7\), right \(2, 6, 7\)"):
        pasd.read(tmp_path / "in.ome.tif")
    same(pasd.read(tmp_path / "in.ome.tif", variable="right").array, CUBE[:2])


@pytest.mark.parametrize("metadata", [None, {}])
def test_pages_saved_singly_are_a_stack_if_their_sizes_agree(tmp_path, metadata):
    for page in CUBE:
        tifffile.imwrite(tmp_path / "in.tif", page, append=True, metadata=metadata)
    same(pasd.read(tmp_path / "in.tif").array, CUBE)
    tifffile.imwrite(tmp_path / "in.tif", CUBE[0, :4], append=True, metadata=metadata)
    with pytest.raises(ValueError, match=r"page 6 .*\(4, 7\)"):
        pasd.read(tmp_path / "in.tif")


def test_one_odd_page_deep_in_a_stack_is_named(tmp_path):
    with tifffile.TiffWriter(tmp_path / "in.tif") as file:
        for n in range(20):
            file.write(CUBE[0].T if n == 4 else CUBE[0], metadata=None)
    with pytest.raises(ValueError, match=r"page 5 .*\(7, 6\)"):
        pasd.read(tmp_path / "in.tif")


def test_geotiff_keeps_its_place_scale_and_gaps(tmp_path):
    stored = np.where(CUBE < 30, 0, CUBE)
    gdal = '<GDALMetadata><Item name="SCALE" sample="1" role="scale">0.5</Item></GDALMetadata>'
    tags = [
        (33550, "d", 3, (30, 30, 0)),
        (34735, "H", 8, (1, 1, 0, 1, 3072, 0, 1, 32633)),
        (34737, "s", 0, "WGS 84|"),
        (42112, "s", 0, gdal),
        (42113, "s", 0, "0"),
    ]
    tifffile.imwrite(tmp_path / "in.tif", stored, planarconfig="separate", extratags=tags)
    source = pasd.read(tmp_path / "in.tif")
    expected = np.where(stored, stored, np.nan)
    expected[1] /= 2
    same(source.array, expected)
    for packed in (False, True):
        write_directly(tmp_path / "out.tif", expected, source, packed)
        same(pasd.read(tmp_path / "out.tif").array, expected)
        with tifffile.TiffFile(tmp_path / "out.tif") as file:
            same(file.asarray(), stored if packed else expected)
            assert file.geotiff_metadata["ProjectedCSTypeGeoKey"] == 32633
    write_directly(tmp_path / "out.tif", np.zeros(CUBE.shape), source, True)
    assert not np.isnan(pasd.read(tmp_path / "out.tif").array).any()


@pytest.mark.parametrize("interleave", ["bil", "bip", "bsq"])
@pytest.mark.parametrize("given", ["in.hdr", "in.img"])
def test_envi_keeps_its_bands_map_and_scale(tmp_path, interleave, given):
    kept = {
        "wavelength": [str(400 + n) for n in range(7)],
        "band names": list("abcdefg"),
        "map info": ["UTM", "1", "1", "500000", "4000000", "30", "30", "33", "North"],
    }
    ignored = CUBE[0, 0, 0]
    metadata = {**kept, "reflectance scale factor": 1000, "data ignore value": ignored}
    envi.save_image(
        tmp_path / "in.hdr", CUBE, interleave=interleave, byteorder=1, metadata=metadata
    )
    source = pasd.read(tmp_path / given)
    np.testing.assert_allclose(source.array, np.where(ignored == CUBE, np.nan, CUBE / 1000))
    assert source.labels[2] == list(range(400, 407))
    for packed in (False, True):
        write_directly(tmp_path / "out.hdr", source.array, source, packed)
        found = envi.open(tmp_path / "out.hdr")
        same(found.open_memmap(), CUBE if packed else source.array)
        assert found.scale_factor == (1000 if packed else 1)
        assert found.metadata.items() >= {**kept, "interleave": interleave}.items()


def test_envi_headers_as_cameras_write_them(tmp_path):
    header = "ENVI\r\nLines = 5\r\nsamples = 6\r\nbands = 7\r\ndata type = 12\r\n"
    header += "interleave = BIP\r\nwavelength units = µm\r\ndata gain values = {1,2,3,4,5,6,7}\r\n"
    (tmp_path / "in.hdr").write_bytes(header.encode("latin-1"))
    with pytest.raises(ValueError, match="only a header"):
        pasd.read(tmp_path / "in.hdr")
    CUBE.astype("<u2").tofile(tmp_path / "in")
    same(pasd.read(tmp_path / "in").array, CUBE * np.arange(1, 8))


GREYS = np.tile(np.arange(256, dtype="u2") * 257, (3, 1))
FOUR = np.stack([CUBE] * 4, -1).astype("u1")


@pytest.mark.parametrize("ending", [".tif", ".ome.tif"])
@pytest.mark.parametrize(
    ("stored", "options"),
    [
        (CUBE, {"imagej": True, "metadata": {"cf": 0, "c0": -32768, "c1": 1}}),
        (CUBE.astype("u1"), {"imagej": True, "colormap": GREYS}),
        (CUBE.astype("u1"), {"colormap": GREYS}),
        (CUBE, {"byteorder": ">", "bigtiff": True, "compression": "lzw", "tile": (16, 16)}),
        (CUBE, {"ome": True, "metadata": {"axes": "EYX"}}),
        (CUBE, {"imagej": True, "truncate": True}),
        (CUBE, {"photometric": "minisblack", "planarconfig": "contig"}),
        (CUBE > 99, {}),
        (FOUR[..., :3], {"photometric": "rgb", "metadata": {"axes": "TYXC"}}),
        (FOUR, {"photometric": "rgb"}),
        (FOUR[..., :3], {"ome": True, "metadata": {"axes": "CYXS"}}),
        (FOUR, {"photometric": "minisblack", "metadata": {"axes": "YXZT"}}),
    ],
)
def test_every_kind_of_tiff_takes_every_kind_of_result(tmp_path, stored, options, ending):
    tifffile.imwrite(tmp_path / "in.tif", stored, **options)
    source, path = pasd.read(tmp_path / "in.tif"), tmp_path / f"out{ending}"
    same(source.array, stored.astype(int) + options.get("metadata", {}).get("c0", 0))
    for array in (source.array, source.array / -3, source.array / np.float32(-3), stored > 9):
        write_directly(path, array, source, packed=array is source.array)
        same(pasd.read(path).array, array)


@pytest.mark.parametrize("name", ["in.tif", "in.hdr"])
@pytest.mark.parametrize("dtype", ["f4", "f8", "c8"])
@pytest.mark.parametrize("marker", [0, -9999])
def test_a_restored_float_is_never_stored_as_no_data(tmp_path, name, dtype, marker):
    stored = CUBE.astype(dtype)
    stored[0, 0, :2] = marker
    if name == "in.tif":
        tifffile.imwrite(tmp_path / name, stored, extratags=[(42113, "s", 0, str(marker), True)])
    else:
        envi.save_image(str(tmp_path / name), stored, metadata={"data ignore value": marker})
    source, out = pasd.read(tmp_path / name), tmp_path / name.replace("in", "out")
    restored = source.array.copy()
    restored[0, 0, 0] = marker  # and the entry beside it stays a gap
    write_directly(out, restored, source, packed=True)
    found = pasd.read(out).array
    np.testing.assert_allclose(found, restored, rtol=2e-7, atol=1e-40)
    same(found[1:], stored[1:])
