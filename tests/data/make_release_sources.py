"""Made `release-sources.zip` here. Run it only with commit bdeae69 on the path.

The archive holds small files of each format and, as NAME.pickle, the `Source` read from each.
"""

import contextlib
import pickle
import tempfile
import zipfile
from pathlib import Path

import av
import h5py
import nibabel
import numpy as np
import pydicom
import scipy.io
import tifffile
import xarray as xr
import zarr
from PIL import Image
from spectral.io import envi

import pasd

ARCHIVE = Path(__file__).absolute().with_name("release-sources.zip")
CUBE = np.arange(1, 61, dtype=np.int16).reshape(3, 4, 5)
PIXELS = CUBE.astype(np.uint8)


def arrays():
    np.save("plain.npy", CUBE)
    np.savez_compressed("deflated.npz", counts=CUBE)
    scipy.io.savemat("struct.mat", {"scan": {"volume": CUBE}})
    with h5py.File("scaled.h5", "w") as file:
        counts = file.create_dataset("run/counts", data=CUBE, compression="gzip")
        counts.attrs.update(scale_factor=0.5, _FillValue=np.int16(7), units="K")
        file["run"].attrs["site"], file["depth"] = "north", [1.0, 2.0, 4.0]
        file["depth"].make_scale("depth")
        counts.dims[0].attach_scale(file["depth"])
    time = xr.Variable("time", [0, 31, 60], {"units": "days since 2000-01-01"})
    heat = xr.Variable(("time", "y", "x"), CUBE, {"scale_factor": 0.5, "_FillValue": 7})
    dataset = xr.Dataset({"heat": heat}, {"time": time}, {"title": "heat"})
    dataset.to_netcdf("classic.nc", format="NETCDF3_CLASSIC", unlimited_dims=["time"])
    dataset.to_zarr("labelled.zarr", zarr_format=2)
    zarr.create_array("plain.zarr", data=CUBE, chunks=(2, 4, 5), attributes={"add_offset": 3.0})


def scans():
    image = nibabel.Nifti1Image(CUBE, np.diag([-2.0, 3, 4, 1]))
    image.header.set_slope_inter(0.5, -7)
    image.to_filename("scaled.nii")
    tags = [(33550, "d", 3, (30.0, 30.0, 0.0), True), (42113, "s", 0, "7", True)]
    tifffile.imwrite("geo.tif", CUBE, photometric="minisblack", extratags=tags)
    header = {"wavelength": [4, 5, 6, 7, 8], "reflectance scale factor": 8, "data ignore value": 7}
    envi.save_image("cube.hdr", CUBE, interleave="bil", metadata=header)
    scan = pydicom.Dataset()
    scan.SOPClassUID, scan.SOPInstanceUID = pydicom.uid.MRImageStorage, "1.2.3"
    scan.ImageOrientationPatient, scan.ImagePositionPatient = [1, 0, 0, 0, 1, 0], [5, 6, 7]
    scan.PixelSpacing = [2, 3]
    scan.set_pixel_data(CUBE[0], "MONOCHROME2", 16, generate_instance_uid=False)
    scan.save_as("slice.dcm", enforce_file_format=True)


def pictures():
    first, *rest = frames = list(map(Image.fromarray, PIXELS))
    first.save("timed.gif", save_all=True, append_images=rest, duration=[40, 80, 120])
    first.save("still.gif")
    for ending in ("png", "tif"):
        Path(f"{ending}s").mkdir()
        for number, frame in enumerate(frames):
            frame.save(f"{ending}s/shot{number}.{ending}")
    with av.open("slow.mkv", "w") as container:
        stream = container.add_stream("ffv1", 7, width=5, height=4, pix_fmt="gray")
        for frame in PIXELS:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "gray")))
        container.mux(stream.encode())


def pickled(name):
    source = pasd.read(name)
    # xarray notes the absolute path of each variable's file.
    encodings = [variable.encoding for variable in source._metadata.get("companions", {}).values()]
    for encoding in [*encodings, source._metadata.get("encoding", {})]:
        encoding.pop("source", None)
    return pickle.dumps(source, 4)


with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    arrays(), scans(), pictures()
    Path("wide.csv").write_text("day;a;b\n01.02.2020;1,5;2\n02.02.2020;3;4,25\n")
    names = sorted(path.name for path in Path().iterdir() if path.suffix != ".img")
    with zipfile.ZipFile(ARCHIVE, "w", zipfile.ZIP_DEFLATED) as archive:
        for path in sorted(filter(Path.is_file, Path().rglob("*"))):
            archive.write(path)
        for name in names:
            archive.writestr(f"{name}.pickle", pickled(name))
        assert not any(folder.encode() in archive.read(name) for name in archive.namelist())
