"""Files in and out: one module per format, behind the table in `formats.py`."""

from pasd._moved import register_stand_ins
from pasd.io.first_release import MOVED

register_stand_ins(__name__, MOVED)  # here, as a pickle may name one before any other module
