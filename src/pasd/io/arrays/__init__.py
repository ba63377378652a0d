"""Containers of plain arrays: NumPy, MATLAB, HDF5, NetCDF and Zarr."""
