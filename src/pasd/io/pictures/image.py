"""Single pictures, through Pillow."""

import zlib
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, PngImagePlugin

from pasd._types import Array
from pasd.io.pictures import netpbm, rasters
from pasd.io.request import Refusal, Request, require_room
from pasd.io.source import Source, metadata_of

_FORMATS = ("PNG", "JPEG", "BMP", "PPM", "WEBP")
_COMMON = ("L", "RGB", "RGBA", "F")
_PNG_HEADER_BYTES = 33  # the signature and IHDR
# For each EXIF orientation: whether to mirror left and right, and then the turns anticlockwise.
_UPRIGHT = {2: (1, 0), 3: (0, 2), 4: (1, 2), 5: (1, 1), 6: (0, 3), 7: (1, 3), 8: (0, 1)}


class Rendering(NamedTuple):
    """What a file says of how its values are to be shown."""

    profile: bytes | None = None  # ICC
    maxval: int | None = None  # of a PGM or PPM

    def facts(self) -> dict[str, str]:
        """The maxval, if it is not the largest value of a type."""
        return {} if self.maxval in (None, 255, 65535) else {"maxval": str(self.maxval)}

    def profile_for(self, pixels: Array) -> bytes | None:
        """The profile, if it is of the pixels' colour space (ICC.1, 7.2.6)."""
        space = b"RGB " if pixels.ndim == 3 and pixels.shape[2] > 2 else b"GRAY"
        return self.profile if self.profile and self.profile[16:20] == space else None


def read(path: Path, request: Request) -> Source:
    array = rasters.shrunk(read_picture(path), request.scale)
    if array.ndim == 3 and array.shape[2] == 4 and np.all(array[..., 3] == array[0, 0, 3]):
        array = array[..., :3].copy()  # an even alpha channel says nothing
    shown = rendering(path)
    return Source(
        array=array,
        path=path,
        format="image",
        axes=rasters.PICTURE_AXES[: array.ndim],
        _facts=shown.facts(),
        _metadata=(shown,) if any(shown) else (),
    )


def rendering(path: Path) -> Rendering:
    with Image.open(path, formats=_FORMATS) as picture:
        if picture.format != "PPM":
            return Rendering(picture.info.get("icc_profile"))
    with path.open("rb") as file:
        return Rendering(maxval=netpbm.maxval_of(file.read(netpbm.HEADER_BYTES)))


def read_picture(path: Path) -> Array:
    """Upright, grey or in RGB, and at its full depth."""
    with Image.open(path, formats=_FORMATS) as picture:
        require_room(path, (picture.height, picture.width, len(picture.getbands())), np.uint16)
        if picture.format != "MPO" and getattr(picture, "n_frames", 1) > 1:
            raise Refusal(f"{path} is animated; convert it to a video or a folder of frames")
        content, mode = path.read_bytes(), picture.mode
        if (pixels := netpbm.decode(path, content)) is not None:
            return pixels
        if picture.format == "PNG" and content[24] == 16:  # Pillow would cut colours to 8 bits
            pixels = np.asarray(imagecodecs.png_decode(content))
        else:
            picture.info.pop("transparency", None)  # Pillow warns as it drops that of a palette
            wanted = "L" if mode in ("1", "LA") else "RGB"
            pixels = np.array(picture if mode in _COMMON else picture.convert(wanted))
        mirrored, turns = _UPRIGHT.get(picture.getexif().get(ExifTags.Base.Orientation, 1), (0, 0))
    return np.ascontiguousarray(np.rot90(pixels[:, ::-1] if mirrored else pixels, turns))


def write(path: Path, array: Array, like: Source | None, packed: bool) -> None:
    own = metadata_of(like, Rendering) if array.dtype != bool else None
    save(path, array, own or Rendering())


def save(path: Path, array: Array, like: Rendering) -> None:
    suffix = path.suffix.lower()
    deep = suffix in (".png", ".pgm") or (suffix == ".ppm" and (like.maxval or 0) > 255)
    pixels = rasters.as_pixels(path, array, 16 if deep else 8)
    profile = like.profile_for(pixels)
    # Given a file, Pillow writes to its descriptor and takes a short write for a whole one.
    content = BytesIO()
    if suffix in (".pgm", ".ppm"):
        content.write(netpbm.encode(pixels, like.maxval))
    elif suffix == ".png":
        png = imagecodecs.png_encode(np.ascontiguousarray(pixels))
        content.write(png[:_PNG_HEADER_BYTES])
        if profile:
            PngImagePlugin.putchunk(content, b"iCCP", b"ICC profile\0\0" + zlib.compress(profile))
        content.write(png[_PNG_HEADER_BYTES:])
    else:
        options = {"lossless": True} if suffix == ".webp" else {"quality": 95, "subsampling": 0}
        if suffix == ".webp" and pixels.ndim == 2:
            profile = None  # WebP stores grey as RGB
        kind = Image.registered_extensions()[suffix]
        Image.fromarray(pixels).save(content, kind, icc_profile=profile, **options)
    path.write_bytes(content.getbuffer())


def check_shape(path: Path, shape: tuple[int, ...]) -> None:
    channels = {".png": (1, 2, 3, 4), ".webp": (3, 4), ".pgm": ()}.get(path.suffix.lower(), (3,))
    rasters.check_pictures(path, shape, clip=False, channels=channels)
