"""What GDAL takes from beside a TIFF. An `.aux.xml` overrides the tags, and they a world file."""

import warnings
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from pasd.io.formats import beside
from pasd.io.scans import georeferencing
from pasd.io.scans.tiff_metadata import Description

_INCH = 2


def files(path: Path) -> list[Path]:
    ending = path.suffix.lower()
    world = beside(path, path.stem, [f"{ending[:2]}{ending[-1:]}w", f"{ending}w", ".wld"])
    return list(filter(None, [world, beside(path, path.name, [".aux.xml"])]))


def amended(about: Description, path: Path, rows: int) -> Description:
    for file in files(path):
        try:
            is_aux = file.suffix.lower() == ".xml"
            about = _with_aux(about, file, rows) if is_aux else _with_world_file(about, file)
        except (ElementTree.ParseError, ValueError) as error:
            message = f"{file} is damaged ({error}), so it is ignored; correct or remove it"
            warnings.warn(message, stacklevel=1)
    return about


def _with_world_file(about: Description, file: Path) -> Description:
    if georeferencing.affine_of(about.geo_tags) is not None:
        return about
    numbers = file.read_text("utf-8-sig", "replace").replace(",", ".").split()[:6]
    matrix = np.array(numbers, float).reshape(3, 2).T
    matrix[:, 2] -= matrix[:, :2].sum(1) / 2  # it gives the first pixel's centre
    return replace(about, geo_tags=georeferencing.with_transform(about.geo_tags, matrix))


def _with_aux(about: Description, file: Path, rows: int) -> Description:
    root = ElementTree.fromstring(file.read_text("utf-8-sig", "replace").strip())
    nodata, gdal = list(about.band_nodata), ElementTree.fromstring(about.gdal)
    for element in root.iterfind("PAMRasterBand"):
        if not 0 <= (band := int(element.get("band", 0)) - 1) < len(nodata):
            continue
        if text := element.findtext("NoDataValue"):
            nodata[band] = float(text.replace(",", "."))
        for role in ("description", "scale", "offset"):
            if text := element.findtext(role.title()):
                for old in gdal.findall(f"Item[@role='{role}'][@sample='{band}']"):
                    gdal.remove(old)
                item = {"name": role.upper(), "sample": str(band), "role": role}
                ElementTree.SubElement(gdal, "Item", item).text = text
    return replace(
        about,
        geo_tags=_placed(about, root, rows),
        gdal=ElementTree.tostring(gdal).decode(),
        nodata=nodata[0] if len(set(map(str, nodata))) == 1 else None,
        band_nodata=tuple(nodata),
    )


def _placed(about: Description, root: ElementTree.Element, rows: int) -> list[georeferencing.Tag]:
    tags, system = about.geo_tags, root.findtext("SRS")
    esri = "Metadata[@domain='xml:ESRI']/GeodataXform"
    source, target = (
        np.array([n.text for n in root.iterfind(f"{esri}/{end}GCPs/Double")], float).reshape(-1, 2)
        for end in ("Source", "Target")
    )
    if text := root.findtext("GeoTransform"):
        matrix = np.array(text.split(","), float).reshape(2, 3)[:, [1, 2, 0]]
        tags = georeferencing.with_transform(tags, matrix)
    elif points := root.findall("GCPList/GCP"):
        ties = [[p.get(key, 0) for key in ("Pixel", "Line", "", "X", "Y", "Z")] for p in points]
        tags = georeferencing.with_control_points(tags, np.array(ties, float))
        system = root.findall("GCPList")[0].get("Projection") or system
    elif source.size and about.layout.get("resolutionunit") == _INCH:
        # ArcGIS gives its control points in inches from the lower left corner.
        x, y = (source * np.divide(*np.transpose(about.layout["resolution"]))).T
        if georeferencing.affine_of(tags) is None:
            pairs = np.column_stack([x, rows - y, 0 * x, target, 0 * x])
            tags = georeferencing.with_control_points(tags, pairs)
            system = root.findtext(f"{esri}/SpatialReference/WKT") or system
    return georeferencing.with_system(tags, system.strip()) if system else tags
