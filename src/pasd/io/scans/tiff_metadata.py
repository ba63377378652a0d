"""What a TIFF says of its pixels, in the dialects of OME, ImageJ and GDAL."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

import numpy as np

from pasd._types import Array
from pasd.io.packing import Packing
from pasd.io.scans import georeferencing
from pasd.io.scans.nodata import RasterPacking
from pasd.io.scans.tiff_segments import has_lerc_masks

_GDAL_METADATA, _GDAL_NODATA = 42112, 42113
_COLOURS = {"rgb": 3, "separated": 4}
_ALPHAS = (1, 2)
_OME_SIZES = ("PhysicalSizeZ", "PhysicalSizeY", "PhysicalSizeX", "TimeIncrement")
_IMAGEJ_KEPT = (
    "spacing",
    "unit",
    "yunit",
    "zunit",
    "finterval",
    "tunit",
    "fps",
    "mode",
    "loop",
    "xorigin",
    "yorigin",
    "zorigin",
    "Labels",
    "LUTs",
    "Info",
)
_IMAGEJ_OF_STORED_VALUES = ("cf", "c0", "c1", "vunit", "min", "max", "Ranges")
_IMAGEJ_UNITS = {"micron": "µm", "microns": "µm", "um": "µm", "\\u00B5m": "µm", "sec": "s"}
_OME_UNITS = ("µm", "nm", "mm", "cm", "m", "pixel", "s", "ms", "min", "h")


@dataclass
class Description:
    """`ome` has the calibration in OME's terms, whichever dialect gave it.

    If `masked`, the source may have gaps that no stored number marks.
    """

    axes: str
    kind: str = "plain"
    photometric: str = "minisblack"
    ome: dict[str, Any] = field(default_factory=dict)
    imagej: dict[str, Any] = field(default_factory=dict)
    layout: dict[str, Any] = field(default_factory=dict)
    geo_tags: list[tuple[Any, ...]] = field(default_factory=list)
    gdal: str = "<GDALMetadata/>"
    nodata: float | None = None
    colormap: Array | None = None
    masked: bool = False
    by_position: bool = False  # joined from one OME image for each
    band_nodata: tuple[float | None, ...] = ()  # if these differ, `nodata` is None

    def facts(self) -> dict[str, str]:
        kinds = {"ome": "OME-TIFF", "imagej": "ImageJ", "plain": "GeoTIFF" * bool(self.geo_tags)}
        sizes = {
            key: f"{float(self.ome[key]):.4g} {self.ome.get(f'{key}Unit', default)}"
            for key, default in zip(_OME_SIZES, ("µm", "µm", "µm", "s"), strict=True)
            if key in self.ome
        }
        step = sizes.pop("TimeIncrement", "")
        voxel = ", ".join(f"{key[-1].lower()} {size}" for key, size in sizes.items())
        facts = {"kind": kinds[self.kind], "voxel size": voxel, "time step": step}
        return {key: fact for key, fact in facts.items() if fact}

    def labels(self) -> dict[str, list[str]]:
        """By axis code."""
        names = [channel.get("Name", "") for channel in self.ome.get("Channel", [])]
        labels = {"C": names, "S": list(self.gdal_items("description").values())}
        if len(stack := self.axes.removesuffix("S").removesuffix("YX")) == 1:
            labels[stack] = labels.get(stack) or list(self.imagej.get("Labels", []))
        return {code: names for code, names in labels.items() if any(names)}

    def gdal_items(self, role: str) -> dict[int, str]:
        """By band."""
        items = ElementTree.fromstring(self.gdal).iterfind(f"Item[@role='{role}']")
        return {int(item.get("sample", 0)): item.text or "" for item in items}

    def options(self, kind: str, fill: float | None, as_source: bool) -> dict[str, Any]:
        """For `tifffile.imwrite`. `as_source` keeps what holds only for the source's encoding."""
        kept = _IMAGEJ_KEPT + (_IMAGEJ_OF_STORED_VALUES if as_source else ())
        imagej = {key: value for key, value in self.imagej.items() if key in kept}
        for key in imagej.keys() & {"unit", "yunit", "zunit", "tunit", "vunit"}:
            imagej[key] = re.sub(r"[^ -~]", lambda m: f"\\u{ord(m[0]):04X}", str(imagej[key]))
        metadata = {"ome": self.ome, "imagej": imagej, "plain": {}}[kind]
        gdal = ElementTree.fromstring(self.gdal)
        for item in list(gdal):
            is_scale = item.get("role") in ("scale", "offset")
            if item.get("name", "").startswith("STATISTICS") or (is_scale and not as_source):
                gdal.remove(item)
        tags = list(self.geo_tags)
        if len(gdal):
            tags.append((_GDAL_METADATA, "s", 0, ElementTree.tostring(gdal), True))
        if fill is not None:
            tags.append((_GDAL_NODATA, "s", 0, f"{fill:.17g}", True))
        options = {"photometric": self.photometric, "extratags": tags, **self.layout}
        if as_source and self.colormap is not None:
            options |= {"photometric": "palette", "colormap": self.colormap}
        axes = re.sub("[IQ]", "Z", self.axes) if kind == "imagej" else self.axes
        return options | {"metadata": {**metadata, "axes": axes}}


def describe(file: Any, series: Any, axes: str) -> Description:
    page, tags = series.keyframe, series.keyframe.tags
    if series.kind == "lsm":  # whose P is a position, and not a phase
        axes = axes.replace("P", "R").replace("XC", "XS")
    about = Description(axes, series.kind if series.kind in ("ome", "imagej") else "plain")
    photometric = getattr(page.photometric, "name", "").lower()
    if photometric in ("rgb", "ycbcr"):
        about.photometric = "rgb"
    elif photometric in ("miniswhite", "separated"):
        about.photometric = photometric
    elif photometric == "palette" and page.samplesperpixel == 1:
        about.colormap = page.colormap
    # An LSM's channels are samples in its file, and an axis like any other in its series.
    samples = 1 if series.kind == "lsm" and "S" not in axes else page.samplesperpixel
    if samples < _COLOURS.get(about.photometric, 1):
        about.photometric = "minisblack"
    if samples > 1:
        about.layout["planarconfig"] = page.planarconfig
    if page.extrasamples and (extra := samples - _COLOURS.get(about.photometric, 1)):
        # Writers miscount these, and invent kinds. Alpha comes last.
        kinds = [kind if kind in _ALPHAS else 0 for kind in page.extrasamples]
        about.layout["extrasamples"] = tuple(([0] * extra + kinds)[-extra:])
    resolution = tags.valueof("XResolution"), tags.valueof("YResolution")
    if all(isinstance(ratio, tuple) and all(ratio) for ratio in resolution):
        about.layout |= {"resolution": resolution, "resolutionunit": page.resolutionunit}
    for tag in filter(None, map(tags.get, georeferencing.TAGS)):
        value = tag.value.encode() if isinstance(tag.value, str) else tag.value
        about.geo_tags.append((tag.code, tag.dtype, tag.count, value, True))
    about.gdal = tags.valueof(_GDAL_METADATA) or about.gdal
    if nodata := str(tags.valueof(_GDAL_NODATA, "")).strip():
        about.nodata = float(nodata.replace(",", "."))
    about.band_nodata, about.masked = (about.nodata,) * page.samplesperpixel, has_lerc_masks(page)
    if about.kind == "ome":
        about.ome = _from_ome(file.ome_metadata, file.series.index(series))
    elif about.kind == "imagej":
        about.imagej = dict(file.imagej_metadata)
        about.ome = _from_imagej(about.imagej, about.layout.get("resolution"), axes, series.shape)
    elif series.kind == "lsm":
        about.ome = _from_lsm(file.lsm_metadata, axes, series.shape)
    elif series.kind == "mmstack" and file.is_ome:
        with suppress(ElementTree.ParseError, IndexError):  # only one file of a set need have it
            about.ome = _from_ome(file.ome_metadata, 0)
    return about


def describe_cube(axes: str, bands: Sequence[Any], geo_tags: list[Any]) -> Description:
    """One image with a sample for each band, which is what GDAL takes for bands."""
    gdal = ElementTree.Element("GDALMetadata")
    for band, label in enumerate(bands):
        described = {"name": "DESCRIPTION", "sample": str(band), "role": "description"}
        ElementTree.SubElement(gdal, "Item", described).text = re.sub(
            r"[\x00-\x1f]", " ", str(label)
        )
    layout = {"planarconfig": 1 if axes == "YXS" else 2}
    return Description(
        axes, layout=layout, geo_tags=geo_tags, gdal=ElementTree.tostring(gdal).decode()
    )


def packing_of(dtype: np.dtype[Any], sides: tuple[int, ...], about: Description) -> Packing:
    fills = () if about.nodata is None else (about.nodata,)
    if about.imagej.get("cf") == 0:  # ImageJ's straight line, which also marks signed 16-bit data
        return Packing(dtype, about.imagej.get("c1", 1), about.imagej.get("c0", 0), fills)
    shape = [side if code == "S" else 1 for code, side in zip(about.axes, sides, strict=True)]
    slope, intercept = np.ones(shape), np.zeros(shape)
    for role, per_band in (("scale", slope), ("offset", intercept)):
        for band, text in about.gdal_items(role).items():
            per_band.flat[band] = float(text)
    return RasterPacking(dtype, slope, intercept, fills)


def _from_ome(xml: str, index: int) -> dict[str, Any]:
    image = ElementTree.fromstring(xml).findall("{*}Image")[index]
    pixels = image.findall("{*}Pixels")[0]
    ome: dict[str, Any] = {k: v for k, v in pixels.items() if k.startswith(_OME_SIZES)}
    if name := image.get("Name"):
        ome["Name"] = name
    channels = [
        {key: value for key, value in channel.items() if key not in ("ID", "SamplesPerPixel")}
        for channel in pixels.iterfind("{*}Channel")
    ]
    samples = sum(int(c.get("SamplesPerPixel", 1)) for c in pixels.iterfind("{*}Channel"))
    if samples == int(pixels.get("SizeC", 1)):
        ome["Channel"] = channels
    return ome


def _from_lsm(lsm: dict[str, Any], axes: str, shape: tuple[int, ...]) -> dict[str, Any]:
    sizes = {f"PhysicalSize{code}": 1e6 * lsm.get(f"VoxelSize{code}", 0) for code in "ZYX"}
    sizes["TimeIncrement"] = lsm.get("TimeIntervall", 0)  # OME's usual units are µm and s
    ome: dict[str, Any] = {key: float(size) for key, size in sizes.items() if size > 0}
    names = (lsm.get("ChannelColors") or {}).get("ColorNames", [])
    if "C" in axes and len(names) == shape[axes.index("C")]:
        ome["Channel"] = [{"Name": name} for name in names]
    return ome


def _from_imagej(
    imagej: dict[str, Any], resolution: Any, axes: str, shape: tuple[int, ...]
) -> dict[str, Any]:
    sizes = {"TimeIncrement": (imagej.get("finterval"), imagej.get("tunit", "s"))}
    if unit := imagej.get("unit"):
        sizes["PhysicalSizeZ"] = imagej.get("spacing"), imagej.get("zunit", unit)
        for axis, (pixels, length) in zip("XY", resolution or (), strict=False):
            sizes[f"PhysicalSize{axis}"] = length / pixels, imagej.get(f"{axis.lower()}unit", unit)
    ome: dict[str, Any] = {}
    for key, (size, spelling) in sizes.items():
        unit = _IMAGEJ_UNITS.get(spelling, spelling)
        if size and unit in _OME_UNITS:
            ome |= {key: abs(size), f"{key}Unit": unit}
    labels = imagej.get("Labels", [])
    if "C" in axes and len(labels) >= (channels := shape[axes.index("C")]):
        ome["Channel"] = [{"Name": label} for label in labels[:channels]]
    return ome
