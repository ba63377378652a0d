"""Numerical primitives. Nothing here chooses a parameter or knows about slabs."""
