"""Images with a geometry: NIfTI, DICOM, ENVI and TIFF."""
