"""Single pictures, through imageio."""

from io import BytesIO
from pathlib import Path

import imagecodecs
import imageio.v3 as iio
import numpy as np
from PIL import Image

from pasd._types import Array
from pasd.io.pictures import rasters
from pasd.io.request import Refusal, Request, require_room
from pasd.io.source import Source

_COMMON = ("L", "RGB", "RGBA", "I", "I;16", "F")


def read(path: Path, request: Request) -> Source:
    array = rasters.shrunk(read_picture(path), request.scale)
    if array.ndim == 3 and array.shape[2] == 4 and np.all(array[..., 3] == array[0, 0, 3]):
        array = array[..., :3].copy()  # an even alpha channel says nothing
    return Source(array=array, path=path, format="image", axes=rasters.PICTURE_AXES[: array.ndim])


def read_picture(path: Path) -> Array:
    """Upright, grey or in RGB, and at its full depth."""
    with Image.open(path, formats=("PNG", "JPEG", "BMP", "PPM", "WEBP")) as header:
        require_room(path, (header.height, header.width, len(header.getbands())), np.uint16)
        if header.format != "MPO" and getattr(header, "n_frames", 1) > 1:
            raise Refusal(f"{path} is animated; convert it to a video or a folder of frames")
        mode, kind = header.mode, header.format
    content = path.read_bytes()
    if kind == "PNG" and content[24] == 16:  # Pillow would cut colours to 8 bits
        return np.asarray(imagecodecs.png_decode(content))
    if content[:2] == b"P6" and mode == "RGB" and len(content) > 6 * header.width * header.height:
        raise Refusal(f"{path} has 16-bit colours, which would be cut; convert it to PNG or TIFF")
    wanted = None if mode in _COMMON else "L" if mode in ("1", "LA") else "RGB"
    picture = iio.imread(content, plugin="pillow", index=0, mode=wanted, rotate=True)
    return picture.astype(np.uint16) if mode == "I" else np.asarray(picture)


def write(path: Path, array: Array, like: Source | None, packed: bool) -> None:
    suffix = path.suffix.lower()
    pixels = rasters.as_pixels(path, array, 16 if suffix in (".png", ".pgm") else 8)
    if suffix == ".png":
        path.write_bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels)))
    else:
        options = {"lossless": True} if suffix == ".webp" else {"quality": 95, "subsampling": 0}
        # Given a file, Pillow writes to its descriptor and takes a short write for a whole one.
        content = BytesIO()
        Image.fromarray(pixels).save(content, Image.registered_extensions()[suffix], **options)
        path.write_bytes(content.getbuffer())


def check_shape(path: Path, shape: tuple[int, ...]) -> None:
    channels = {".png": (1, 2, 3, 4), ".webp": (3, 4), ".pgm": ()}.get(path.suffix.lower(), (3,))
    rasters.check_pictures(path, shape, clip=False, channels=channels)
