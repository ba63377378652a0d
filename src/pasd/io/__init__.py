"""Files in and out: one module per format, behind the table in `formats.py`."""
