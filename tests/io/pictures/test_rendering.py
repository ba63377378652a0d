"""Maxval, ICC profiles and EXIF orientation, against Pillow and the Netpbm specification."""

import numpy as np
import pytest
from PIL import Image, ImageCms, ImageOps

import pasd

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
PIXELS = np.random.default_rng(0).integers(0, 256, (6, 10, 3), "u1")


def netpbm(values, maxval, plain=False, comment=""):
    kind = values.ndim + (0 if plain else 3)
    header = f"P{kind}\n{comment}{values.shape[1]} {values.shape[0]}\n{maxval}\n".encode()
    if plain:
        return header + "\n".join(map(str, values.flat)).encode()
    return header + values.astype(">u2" if maxval > 255 else "u1").tobytes()


@pytest.mark.parametrize("maxval", [1, 100, 255, 256, 4095, 65535])
@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize(("name", "shape"), [("a.pgm", (6, 10)), ("a.ppm", (6, 10, 3))])
def test_netpbm_keeps_its_values_and_maxval(name, shape, plain, maxval, tmp_path):
    values = np.random.default_rng(0).integers(0, maxval + 1, shape)
    values.flat[0] = min(maxval, 10)  # a byte that is also white space
    (tmp_path / name).write_bytes(netpbm(values, maxval, plain, "# 12 bits\n"))
    source = pasd.read(tmp_path / name)
    np.testing.assert_array_equal(source.array, values)
    assert source.array.dtype == ("u2" if maxval > 255 else "u1")
    pasd.write(tmp_path / f"out{name}", source.array, like=source)
    assert (tmp_path / f"out{name}").read_bytes() == netpbm(values, maxval)

    (tmp_path / name).write_bytes(netpbm(values, maxval, plain)[:-9])
    with pytest.raises(ValueError, match="truncated"):
        pasd.read(tmp_path / name)


def test_values_above_the_maxval_and_masks_are_written_exactly(tmp_path):
    (tmp_path / "a.pgm").write_bytes(netpbm(PIXELS[..., 0], 4095))
    source = pasd.read(tmp_path / "a.pgm")
    assert source._facts == {"maxval": "4095"}
    pasd.write(tmp_path / "b.pgm", source.array + 4000, like=source)
    assert (tmp_path / "b.pgm").read_bytes() == netpbm(source.array + 4000, 65535)
    pasd.write(tmp_path / "b.pgm", source.array > 99, like=source)
    assert (tmp_path / "b.pgm").read_bytes() == netpbm(255 * (source.array > 99), 255)


@pytest.mark.parametrize("lazy", [False, True])
def test_folder_keeps_each_maxval(lazy, tmp_path):
    (tmp_path / "in").mkdir()
    values = np.random.default_rng(0).integers(0, 1024, (2, 6, 10))
    for number, maxval in enumerate((1023, 4095)):
        (tmp_path / f"in/{number}.pgm").write_bytes(netpbm(values[number], maxval))
    source = pasd.read(tmp_path / "in", lazy=lazy)
    np.testing.assert_array_equal(source.array, values)
    pasd.write(tmp_path / "out", source.array, like=source)
    for file in (tmp_path / "in").iterdir():
        assert (tmp_path / "out" / file.name).read_bytes() == file.read_bytes()


def profile_of(path):
    with Image.open(path) as picture:
        picture.load()
        return picture.info.get("icc_profile")


@pytest.mark.parametrize("before", ["png", "jpg", "webp"])
@pytest.mark.parametrize("after", ["png", "jpg", "webp"])
def test_profile_is_kept_but_not_for_a_mask(before, after, tmp_path):
    Image.fromarray(PIXELS).save(tmp_path / f"in.{before}", icc_profile=PROFILE)
    source = pasd.read(tmp_path / f"in.{before}")
    pasd.write(tmp_path / f"out.{after}", source.array, like=source)
    assert profile_of(tmp_path / f"out.{after}") == PROFILE
    pasd.write(tmp_path / f"mask.{after}", source.array > 99, like=source)
    assert not profile_of(tmp_path / f"mask.{after}")


def test_profile_of_inks_is_not_put_on_rgb(tmp_path):
    inks = PROFILE[:16] + b"CMYK" + PROFILE[20:]
    Image.fromarray(PIXELS).convert("CMYK").save(tmp_path / "in.jpg", icc_profile=inks)
    source = pasd.read(tmp_path / "in.jpg")
    pasd.write(tmp_path / "out.jpg", source.array, like=source)
    assert not profile_of(tmp_path / "out.jpg")


@pytest.mark.parametrize(("before", "after"), [("jpg", "png"), ("tif", "tif")])
@pytest.mark.parametrize("lazy", [False, True])
def test_folder_keeps_each_profile(before, after, lazy, tmp_path):
    (tmp_path / "in").mkdir()
    for number, profile in enumerate([None, None, PROFILE]):
        Image.fromarray(PIXELS).save(tmp_path / f"in/{number}.{before}", icc_profile=profile)
    source = pasd.read(tmp_path / "in", lazy=lazy, frames=slice(1, None))
    pasd.write(tmp_path / "out", source.array, like=source)
    assert [profile_of(tmp_path / f"out/{n}.{after}") for n in (1, 2)] == [None, PROFILE]


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("mode", ["P", "1", "L", "LA", "RGB", "I;16"])
def test_png_is_turned_upright(mode, orientation, tmp_path):
    exif = Image.Exif()
    exif[0x0112] = orientation
    deep = Image.fromarray(PIXELS[..., 0].astype("u2") * 200)
    picture = deep if mode == "I;16" else Image.fromarray(PIXELS).convert(mode)
    picture.save(tmp_path / "a.png", exif=exif)
    with Image.open(tmp_path / "a.png") as saved:
        upright = ImageOps.exif_transpose(saved)
    expected = upright.convert({"P": "RGB", "1": "L", "LA": "L"}.get(mode))
    np.testing.assert_array_equal(pasd.read(tmp_path / "a.png").array, expected)
    np.testing.assert_array_equal(pasd.read(tmp_path, lazy=True).array[0], expected)
